"""What `refine` makes maps of: the structures, conformations and arrangements that an earlier result has found."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Iterator

import numpy as np

from symstat.errors import InputError
from symstat.io import Particles, read_particles, symbol_for_source
from symstat.options import REFINABLE_JOBS, RefineOptions, Source
from symstat.results.folder import StoredResult
from symstat.results.populations import label_of
from symstat.symmetry import PointGroup
from symstat.symmetry.frames import frame_change
from symstat.symmetry.representations import multiplication_table
from symstat.symmetry.subgroups import as_point_group, cosets_of, numbers_within, relaxed_subgroup

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Structure:
    """The particles of one map. `rotation` takes the input's coordinates to those in which it has the `group`.

    There the (C, 3, 3) `mates` lead to the poses that the symmetry `relaxed_from` made equal. The identity is first.
    """

    label: str
    rows: np.ndarray
    group: PointGroup
    mates: np.ndarray = field(default_factory=lambda: np.eye(3)[None])
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    relaxed_from: str | None = None


def given_structure(particles: Particles, group: PointGroup, relax: str | None) -> tuple[Structure, PointGroup]:
    """All particles in their own frame; and the largest group that they have, at least roughly."""
    whole = Structure("all particles", np.arange(len(particles)), group)
    if relax is None:
        return whole, group
    larger = PointGroup.parse(symbol_for_source(relax, particles.source))
    subgroup = relaxed_subgroup(larger, group)
    return replace(whole, mates=larger.matrices[cosets_of(larger, subgroup)[:, 0]], relaxed_from=larger.symbol), larger


def particles_of(earlier: StoredResult, options: RefineOptions, source: Source) -> Particles:
    """Those of a result, with the mates that it chose."""
    if earlier.job not in REFINABLE_JOBS:
        raise InputError(
            f"{earlier.folder} is a result of {earlier.job}. Give one of {', '.join(REFINABLE_JOBS)}, or a particle "
            "file."
        )
    if options.sym or options.relax:
        raise InputError(
            f"{earlier.folder} has its own symmetry. Leave out --sym and --relax, or give its particles.star."
        )
    if source.passthrough:
        raise InputError("A result holds all fields of its particles. Leave out --passthrough.")
    if earlier.summary.get("fitting_symmetry"):
        raise InputError(
            f"The symmetry of {earlier.folder} did not fit its particles. Follow that result's remedy first."
        )
    pixel = source.pixel_size_angstrom or earlier.summary["parameters"].get("pixel_size_angstrom")
    star = read_particles(
        earlier.folder / "particles.star",
        pixel_size_angstrom=pixel,
        stacks_folder=source.stacks_folder,
        phase_flipped=source.phase_flipped,
    )
    if "particles.cs" not in earlier.summary["files"]:
        return star
    flipped = "yes" if star.ctf is not None and star.ctf.phase_flipped.all() else "no"
    records = read_particles(earlier.folder / "particles.cs", pixel_size_angstrom=pixel, phase_flipped=flipped)
    return replace(records, source=star.source, table=star.table, optics=star.optics, stack_search=star.stack_search)


def found_structures(earlier: StoredResult, particles: Particles) -> list[Structure]:
    """The largest first. Particles that were unfit are in none."""
    conformations = earlier.arrays.get("conformations", np.ones(len(particles), int))
    if len(conformations) != len(particles):
        raise InputError(
            f"{particles.path} no longer has the rows of its result. Give it as a particle file, with --sym."
        )
    found, several = [], conformations.max() > 1
    for label, chosen, subgroup in _kinds(earlier, len(particles)):
        for number in range(1, conformations.max() + 1):
            rows = np.flatnonzero(chosen & (conformations == number))
            names = [own for own in (label, f"conformation {number}" if several else "") if own]
            found.append(
                _in_subgroup(", ".join(names) or "all particles", rows, earlier.group, subgroup, particles.source)
            )
    return sorted((own for own in found if len(own.rows)), key=lambda own: -len(own.rows))


def _kinds(earlier: StoredResult, count: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind of particle that the search told apart: its name, which have it, and the operators that it keeps."""
    summary, arrays, group = earlier.summary, earlier.arrays, earlier.group
    every = np.arange(group.order)
    if "arrangements" in arrays:
        table = multiplication_table(group)
        for entry in summary["arrangements"]:
            chosen = arrays["arrangements"] == entry["number"]
            first = chosen.argmax()
            states = arrays["states"][first, table[arrays["operators"][first]]]
            yield (
                f"arrangement {entry['number']} ({label_of(entry)})",
                chosen,
                every[(states[table] == states).all(axis=1)],
            )
    elif summary["parameters"].get("keep_mates"):
        yield "", np.ones(count, bool), every[:1]
    elif summary.get("structures"):
        rotation = np.array(summary["standard_rotation"])
        subgroup = numbers_within(group, rotation.T @ PointGroup.parse(summary["true_symmetry"]).matrices @ rotation)
        assert subgroup is not None
        for entry in summary["structures"]:
            yield f"structure {entry['number']}", arrays["structures"] == entry["number"], subgroup
        yield "symmetric particles", arrays["structures"] == 0, every
    elif summary.get("sites"):
        yield "with the feature", arrays["feature_probability"] >= 0.5, every[:1]
        yield "without the feature", arrays["feature_probability"] < 0.5, every
    else:
        if summary.get("states"):
            log.warning(
                "The subunits have too many arrangements for a map of each, so the map is the symmetric one. For a map "
                "of one state, run subunits with --extract, and refine those sub-particles in C1."
            )
        yield "", np.ones(count, bool), every


def _in_subgroup(label: str, rows: np.ndarray, group: PointGroup, subgroup: np.ndarray, source: str) -> Structure:
    """On the axes that the particles' own program expects of the subgroup."""
    if len(subgroup) == group.order:
        return Structure(label, rows, group)
    standard, rotation = as_point_group(group, subgroup)
    true = PointGroup.parse(symbol_for_source(standard.symbol, source))
    in_place = np.array_equal(numbers_within(group, true.matrices), subgroup)  # type: ignore[arg-type]
    rotation = np.eye(3) if in_place else frame_change(standard, true) @ rotation
    mates = rotation @ group.matrices[cosets_of(group, subgroup)[:, 0]] @ rotation.T
    return Structure(label, rows, true, mates, rotation, group.symbol)
