"""Gives each particle its symmetric conformation or sets it aside, and puts those set aside back into a result."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.batches import sample_of
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Band
from symstat.imaging.spectra import Raw, Reader
from symstat.io import Particles
from symstat.jobs.images import ImageSet
from symstat.models.consensus import thresholds
from symstat.models.consensus.sorting import UNFIT, Sorter, Sorting
from symstat.results.folder import FIT, Result, Table
from symstat.symmetry import PointGroup

_LEAST_PER_HALF = 20
_OF_EACH_PARTICLE = (
    *("operators", "classes", "clusters", "structures", "states", "counts", "arrangements", "half_sets"),
    *("feature_probability", "site_probability", "mate_probability", "copy_probabilities"),
    *("state_probability", "arrangement_probability", "motion", "motion_error", "motion2", "motion2_error"),
)


@dataclass(frozen=True)
class Sorted:
    """For each of the usable `rows`, its conformation from 1, or UNFIT; and whether those are `distinct`."""

    rows: np.ndarray
    labels: np.ndarray
    distinct: bool = False

    @property
    def fit(self) -> np.ndarray:
        return self.labels != UNFIT

    def rows_of(self, label: int) -> np.ndarray:
        return self.rows[self.labels == label]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The values of the particles that fit, among zeros for the others."""
        whole = np.full((len(self.rows), *values.shape[1:]), 0, values.dtype)
        whole[self.fit] = values
        return whole


@dataclass(frozen=True)
class _Learnt:
    sorter: Sorter
    labels: list[np.ndarray]


def sort_particles(work: Workspace, images: ImageSet, group: PointGroup, seed: int) -> Sorted:
    if min(map(len, images.halves)) < _LEAST_PER_HALF:
        return unsorted(images.rows)
    grid, sample = images.grid, [sample_of(rows, thresholds.SORTING_PARTICLES // 2, seed) for rows in images.halves]
    band = grid.band_of(min(thresholds.SORTING_SIZE, grid.size))

    def learn() -> _Learnt:
        parts = [zip(*(_coarse(images.raw, band, own) for own in images.batches(rows))) for rows in sample]
        halves = [Raw(*map(np.concatenate, own)) for own in parts]
        return _Learnt(*Sorting(halves, band.inner, group, seed, work.threads).learn())

    learnt, labels = work.checkpoint("sorter", learn), np.zeros(len(images.half_sets), np.int8)
    tasks = [
        (rows, half) for half in (0, 1) for rows in images.batches(np.setdiff1d(images.halves[half], sample[half]))
    ]
    found = work.map_with_checkpoints("sorted", partial(_sort, images.raw, band, learnt.sorter), tasks, "Sorting")
    for rows, own in zip([*sample, *(rows for rows, _ in tasks)], [*learnt.labels, *found]):
        labels[rows] = own
    if min((labels[rows] == 1).sum() for rows in images.halves) < _LEAST_PER_HALF // 2:
        return unsorted(images.rows)
    sizes = np.bincount(labels, minlength=2)[1:]  # the sample's order need not be the whole set's
    numbers = np.append(UNFIT, np.argsort(np.argsort(-sizes, kind="stable")) + 1).astype(np.int8)
    return Sorted(images.rows, numbers[labels[images.rows]], learnt.sorter.distinct)


def unsorted(rows: np.ndarray) -> Sorted:
    return Sorted(rows, np.ones(len(rows), np.int8))


def _coarse(images: Reader[Raw], band: Band, rows: np.ndarray) -> Raw:
    spectra, ctfs, poses = images.read(rows)
    return Raw(band.cut(spectra), band.cut(ctfs), poses)


def _sort(images: Reader[Raw], band: Band, sorter: Sorter, task: tuple[np.ndarray, int]) -> np.ndarray:
    return sorter.sort(_coarse(images, band, task[0]), task[1])


def add_sorted(result: Result, particles: Particles, found: Sorted) -> None:
    """To a result of the particles that fit. The others join its main table with zeros, and keep their poses."""
    table, kept, everyone = result.tables["particles.star"], result.arrays["rows"], result.arrays["rows"]
    labels = np.ones(len(particles), np.int8)  # `classify` may leave some unread
    labels[found.rows] = found.labels
    if found.distinct:
        table = Table(table.particles, table.poses, {**table.columns, "symstatConformation": labels[kept].astype(int)})
        for number in range(1, labels.max() + 1):
            if len(own := np.flatnonzero(np.isin(kept, found.rows_of(number)))):
                result.tables[f"conformation{number}.star"] = table.take(own)
    if len(unfit := found.rows_of(UNFIT)):
        everyone = np.union1d(kept, unfit)
        whole, usable = Sorted(everyone, labels[everyone]), particles.take(everyone)
        poses = usable.poses.copy()
        poses[whole.fit] = table.poses
        columns = {label: whole.spread(values) for label, values in table.columns.items()}
        result.tables[FIT], table = table, Table(usable, poses, {**columns, "symstatUnfit": (~whole.fit).astype(int)})
        result.tables["unfit.star"] = Table(usable.take(~whole.fit), poses[~whole.fit])
        result.arrays.update(
            {
                name: whole.spread(result.arrays[name])
                for name in result.arrays
                if re.sub(r"^site\d+_", "", name) in _OF_EACH_PARTICLE
            }
        )
    result.tables["particles.star"] = table
    result.arrays.update(
        rows=everyone, conformations=labels[everyone] if found.distinct else labels[everyone].clip(0, 1)
    )
    result.arrays["directions"] = table.poses[:, 2].astype(np.float32)
