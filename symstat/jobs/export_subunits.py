"""What `subunits` gives the user for any site: a row for each subunit, and their images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Iterator

import numpy as np

from symstat.batches import split
from symstat.io import Particles, labels
from symstat.jobs.analysis import Analysis
from symstat.jobs.extraction import Subparticles, extract
from symstat.models.evidence.copies import Copies
from symstat.models.final.linkage import Trait
from symstat.options import SubunitsOptions
from symstat.results.folder import Result, Table
from symstat.symmetry import PointGroup

_ROWS_AT_ONCE = 100_000
ARRAY_OF_COLUMN = {
    "rlnClassNumber": "states",
    "symstatStateProbability": "state_probability",
    "symstatMotion": "motion",
    "symstatMotionError": "motion_error",
    "symstatMotion2": "motion2",
    "symstatMotion2Error": "motion2_error",
}


@dataclass(frozen=True)
class Labelled:
    """(N, M) `columns` for each copy of a site in each particle that fits, and what they measure."""

    columns: dict[str, np.ndarray]
    trait: Trait


def add_subunits(analysis: Analysis, result: Result, copies: Copies, columns: dict[str, np.ndarray]) -> None:
    """Add the table with a row for each mate. The subunits of unfit particles are listed too, with zeros."""
    images, found = analysis.prepared.images, analysis.prepared.sorted
    by_mate = {label: values[:, copies.copy_of_mate] for label, values in columns.items()}
    result.arrays.update({ARRAY_OF_COLUMN[label]: values for label, values in by_mate.items()})
    result.arrays["half_sets"] = images.half_sets[images.rows]
    everyone = {label: found.spread(values) for label, values in by_mate.items()}
    particles, half_sets = analysis.particles.take(found.rows), images.half_sets[found.rows]
    result.long_tables["subunits.star"] = partial(_expanded, particles, copies.group, half_sets, everyone)


def extract_subunits(
    analysis: Analysis, result: Result, copies: Copies, columns: dict[str, np.ndarray], options: SubunitsOptions
) -> None:
    """Crop the subunits that the user wants from their images."""
    images, classes = analysis.prepared.images, columns["rlnClassNumber"]
    wanted = np.isin(classes, options.extract_states or np.unique(classes))
    owners, own = np.nonzero(wanted)
    if len(owners) == 0:
        result.warn("No subunit is in a state of --extract-states, so there are no sub-particles to write.")
        return
    written = {
        **_flat({label: values[wanted] for label, values in columns.items()}),
        labels.HALF_SET: images.half_sets[images.rows[owners]],
    }
    chosen = Subparticles(images.rows[owners], copies.group.matrices, copies.cosets[own, 0], written)
    extract(analysis, result, chosen, copies.centre_angstrom, options)


def _flat(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        label: own.ravel().astype(float).round(4) if own.dtype.kind == "f" else own.ravel()
        for label, own in columns.items()
    }


def _expanded(
    particles: Particles, group: PointGroup, half_sets: np.ndarray, columns: dict[str, np.ndarray]
) -> Iterator[Table]:
    for rows in split(np.arange(len(particles)), _ROWS_AT_ONCE // group.order):
        own = _flat({label: values[rows] for label, values in columns.items()})
        poses = (particles.poses[rows, None] @ group.matrices).reshape(-1, 3, 3)
        yield Table(
            particles.take(rows.repeat(group.order)),
            poses,
            {**own, labels.HALF_SET: half_sets[rows].repeat(group.order)},
        )
