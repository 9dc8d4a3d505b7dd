"""Images rotated in plane into the nearest of a few hundred views, so that many share one pose.

A view from behind is the mirror image of that from the front, so the two share a pose as well.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.spatial import cKDTree

from symstat.imaging.averaging import align
from symstat.imaging.grid import Band
from symstat.imaging.resample import frames_of_directions, spiral_directions
from symstat.models.evidence.projections import Chunk, weighted_chunks
from symstat.models.evidence.residuals import Residuals
from symstat.models.scheduling import Scheduler
from symstat.symmetry import PointGroup

_MOST_VIEWS = 20000
_FINE_PER_COARSE, _COARSE_BAND = 2.5, 0.75  # maps up to this fraction of the working size take the coarse views
_FROM_BEHIND = np.diag([1.0, -1.0, -1.0])


@dataclass(frozen=True)
class ViewBins:
    """(V, 3, 3) poses, and for each the coarse one that stands in for it. Those of one coarse view are together."""

    fine: np.ndarray
    coarse: np.ndarray
    group: PointGroup

    @staticmethod
    def suited(source: Residuals) -> ViewBins:
        """Choose views so dense that the particle's rim moves by at most two thirds of a working pixel."""
        reach, group = source.surroundings.outline.reach(spiral_directions(50)).mean(), source.group
        count = min(4 * np.pi * max(reach, 8) ** 2, _MOST_VIEWS)
        parents = frames_of_directions(_distinct_directions(count / _FINE_PER_COARSE, group))
        directions = _distinct_directions(count, group)
        parent, operator, sign = _NearestView(parents[:, 2], group).of(directions)
        order = np.argsort(parent, kind="stable")
        directions = (sign[:, None] * np.einsum("ni,nij->nj", directions, group.matrices[operator]))[order]
        coarse = parents[parent[order]]
        second = np.cross(directions, coarse[:, 0])
        second /= np.linalg.norm(second, axis=1, keepdims=True)
        return ViewBins(np.stack([np.cross(second, directions), second, directions], axis=1), coarse, group)

    @cached_property
    def nearest(self) -> _NearestView:
        return _NearestView(self.fine[:, 2], self.group)


def _distinct_directions(count: float, group: PointGroup) -> np.ndarray:
    """Those of so many even directions that neither the group nor a look from behind makes equal."""
    directions, centre = spiral_directions(int(count)), group.unit_centre + np.array([0.011, 0.007, 0.013])
    copies = np.concatenate([group.matrices @ centre, -group.matrices @ centre])
    inside = (directions @ copies.T).argmax(axis=1) == 0
    return directions[inside] if inside.any() else directions[:1]


class _NearestView:
    def __init__(self, views: np.ndarray, group: PointGroup) -> None:
        copies = views @ group.matrices.swapaxes(1, 2)
        self._tree, self._shape = cKDTree(np.concatenate([copies, -copies]).reshape(-1, 3)), (2, *copies.shape[:2])

    def of(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each direction: the nearest view, and the operator and the sign that bring the direction to it."""
        behind, operator, view = np.unravel_index(self._tree.query(directions)[1], self._shape)
        return view, operator, 1 - 2 * behind


@dataclass(frozen=True)
class BinnedImages:
    """For the sorted `rows`: (N, M) residuals times their CTF, the (N, shells) squared CTFs, and (N,) numbers of their
    fine views and of the operators that took their poses there."""

    rows: np.ndarray
    data: np.ndarray
    ctf_powers: np.ndarray
    views: np.ndarray
    operators: np.ndarray
    bins: ViewBins

    def in_two_sets(self, rows: np.ndarray) -> np.ndarray:
        """Order the rows with every other coarse view first. Neither half then repeats the other's projections."""
        first = np.append(True, (self.bins.coarse[1:] != self.bins.coarse[:-1]).any(axis=(1, 2)))
        return rows[np.lexsort([self.views[rows], np.cumsum(first)[self.views[rows]] % 2])]

    @staticmethod
    def of(run: Scheduler, source: Residuals, rows: np.ndarray, known: BinnedImages | None = None) -> BinnedImages:
        """Bin the images of the rows, and keep them in file order. Those that are `known` are only copied."""
        bins, grid, rows = known.bins if known else ViewBins.suited(source), source.grid, np.sort(rows)
        data = np.empty((len(rows), len(grid.indices)), np.complex64)
        powers = np.empty((len(rows), grid.size // 2), np.float32)
        columns, fresh = (data, powers, *np.empty((2, len(rows)), int)), rows
        if known is not None:
            for batch in source.batches(np.intersect1d(rows, known.rows)):
                for column, old in zip(columns, (known.data, known.ctf_powers, known.views, known.operators)):
                    column[np.searchsorted(rows, batch)] = old[np.searchsorted(known.rows, batch)]
            fresh = np.setdiff1d(rows, known.rows)
        batches = source.batches(fresh)
        for part, batch in zip(run.map(partial(_bin_batch, source, bins), batches, "Binning the views"), batches):
            for column, values in zip(columns, part):
                column[np.searchsorted(rows, batch)] = values
        return BinnedImages(rows, columns[0], columns[1], columns[2], columns[3], bins)


def _bin_batch(source: Residuals, bins: ViewBins, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    (residuals, ctfs, poses), grid = source.read(rows), source.grid
    views, operators, signs = bins.nearest.of(poses[:, 2])
    poses, behind = poses @ bins.group.matrices[operators], signs < 0
    poses[behind] = _FROM_BEHIND @ poses[behind]
    residuals[behind], ctfs[behind] = grid.mirrored(residuals[behind]), grid.mirrored(ctfs[behind])
    spectra, weights, _ = align(residuals, ctfs, poses, bins.fine[views], grid)
    return spectra, grid.shell_means(weights), views, operators


@dataclass(frozen=True)
class BandReader:
    """Binned images cut to a band, for rows in order of view. They are kept, as each round asks for the same ones."""

    images: BinnedImages
    band: Band
    _kept: dict[bytes, list[Chunk]] = field(default_factory=dict)

    def read_batches(self, rows: np.ndarray) -> list[Chunk]:
        if rows.tobytes() not in self._kept:
            images, band = self.images, self.band
            poses = images.bins.coarse if band.inner.size <= _COARSE_BAND * band.grid.size else images.bins.fine
            data, kept = images.data, rows
            if band.inner != band.grid:
                data, kept = band.cut(data, rows), np.arange(len(rows))
            powers = np.ascontiguousarray(images.ctf_powers[rows, : band.inner.size // 2])
            found = weighted_chunks(data, kept, powers, poses[images.views[rows]], band, images.bins.group)
            self._kept[rows.tobytes()] = list(found)
        return self._kept[rows.tobytes()]
