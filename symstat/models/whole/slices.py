"""Compares images with the projections of whole maps at every mate, and back-projects them there.

Images that follow each other with the same pose share their projections. That makes rounds on `binned` images cheap.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Iterator, Sequence, Union

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Band, Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import back_project
from symstat.imaging.resample import crop_map
from symstat.imaging.spectra import Whitened
from symstat.models.whole.thresholds import LEAST_WEIGHT, PADDING
from symstat.symmetry import PointGroup

_CHUNK_COEFFICIENTS = 150_000  # of all projections at once; keeps them in the cache


@dataclass(frozen=True)
class Chunk:
    """The (n,) `rows` of (N, B) residuals times their CTF, and their (n, shells) squared CTFs. Image i has the
    (G, 3, 3) `mates[views[i]]`."""

    data: np.ndarray
    rows: np.ndarray
    ctf_powers: np.ndarray
    views: np.ndarray
    mates: np.ndarray
    band: Band

    def project(self, maps: Sequence[Projector], cosets: np.ndarray) -> np.ndarray:
        """(views, maps * C, B) projections, averaged within each row of the (C, H) mates `cosets`."""
        poses = self.mates[:, cosets].reshape(-1, 3, 3)
        slices = [own.project(poses).reshape(len(self.mates), *cosets.shape, -1) for own in maps]
        slices = [own[:, :, 0] if cosets.shape[1] == 1 else own.mean(axis=2) for own in slices]
        return slices[0] if len(slices) == 1 else np.concatenate(slices, axis=1)

    def correlate(self, slices: np.ndarray) -> np.ndarray:
        """(n, S) with (views, S, B) projections."""
        return 2 * _dots(self.data.view(np.float32), self.rows, self.views, _parts(slices))

    def norms(self, slices: np.ndarray) -> np.ndarray:
        """(n, S) squared norms of the projections under each image's CTF."""
        powers, grid, each = _powers(_parts(slices)), self.band.inner, np.arange(len(self.rows))
        if len(each) <= len(slices) * slices.shape[1] // 2:  # so few images do not repay the sums by shell
            return 2 * _dots(grid.by_coefficient(self.ctf_powers), each, self.views, powers)
        by_shell = powers.reshape(-1, len(grid.shells)) @ grid.shell_members
        return 2 * _dots(self.ctf_powers, each, self.views, by_shell.reshape(*slices.shape[:2], -1))

    def log_likelihoods(self, slices: np.ndarray) -> np.ndarray:
        """(n, S) of the projections, over that of a blank one."""
        return self.correlate(slices) - self.norms(slices) / 2

    def sum_by_view(self, factors: np.ndarray) -> np.ndarray:
        """(views, S, B) sums of the images times (n, S) factors."""
        sums = _sums(factors.astype(np.float32), self.data.view(np.float32), self.rows, self.views, len(self.mates))
        return sums.view(np.complex64)

    def weights_by_view(self, factors: np.ndarray) -> np.ndarray:
        """The same of the squared CTFs."""
        sums = _sums(factors.astype(np.float32), self.ctf_powers, np.arange(len(factors)), self.views, len(self.mates))
        return self.band.inner.by_coefficient(sums)

    def insert(self, sums: np.ndarray, cosets: np.ndarray, data: np.ndarray, weights: np.ndarray) -> None:
        """Back-project (views, C, B) sums and their weights, at all mates of each coset."""
        used, mates = (weights[:, :, 0] != 0) | (data[:, :, 0] != 0), self.mates[:, cosets]
        data, weights = data[used], weights[used]
        for poses in mates[used].swapaxes(0, 1):
            back_project(sums, self.band.inner, poses, data, weights)


Batch = Union[Whitened, Chunk]


def chunks(batch: Batch, band: Band, group: PointGroup) -> Iterator[Chunk]:
    """The batch's frequencies within the band, in order."""
    if isinstance(batch, Chunk):
        return iter([batch])
    residuals, ctfs = (values if band.inner == band.grid else band.cut(values) for values in batch[:2])
    rows, powers = np.arange(len(ctfs)), band.inner.shell_means(ctfs**2)
    return weighted_chunks(residuals * ctfs, rows, powers, batch.poses, band, group)


def weighted_chunks(
    data: np.ndarray, rows: np.ndarray, ctf_powers: np.ndarray, poses: np.ndarray, band: Band, group: PointGroup
) -> Iterator[Chunk]:
    fresh = np.append(True, (poses[1:] != poses[:-1]).any(axis=(1, 2)))
    starts, views = np.append(np.flatnonzero(fresh), len(poses)), np.cumsum(fresh) - 1
    step = max(_CHUNK_COEFFICIENTS // (group.order * len(band.kept)), 1)
    mates = poses[fresh, None] @ group.matrices
    for first in range(0, len(mates), step):
        part = slice(starts[first], starts[min(first + step, len(mates))])
        yield Chunk(data, rows[part], ctf_powers[part], views[part] - first, mates[first : first + step], band)


class CoarseMaps:
    """For a dataclass with (K, size, size, size) `maps`, which may be coarser than the `grid` of their `support`."""

    maps: np.ndarray
    support: np.ndarray
    grid: Grid

    def __getstate__(self: Any) -> dict[str, object]:
        return {item.name: self.__dict__[item.name] for item in fields(self)}  # leaves the cached volumes behind

    @property
    def size(self) -> int:
        return self.maps.shape[-1]

    @property
    def band(self) -> Band:
        return self.grid.band((self.size - 0.5) / self.grid.size)

    @cached_property
    def projectors(self) -> list[Projector]:
        return [Projector(volume, self.band.inner, PADDING) for volume in self.maps]

    @cached_property
    def own_support(self) -> np.ndarray:
        return resized_support(self.support, self.grid, self.size)


def resized_support(support: np.ndarray, grid: Grid, size: int) -> np.ndarray:
    return np.clip(crop_map(support, grid.pixel_angstrom, Grid(size, grid.field_angstrom)), 0, 1)


def resized_maps(maps: np.ndarray, grid: Grid, size: int) -> np.ndarray:
    """Maps of the grid's field on another number of voxels, whose projections have the same spectra."""
    old, target = maps.shape[-1], Grid(size, grid.field_angstrom)
    resized = np.array([crop_map(volume, grid.field_angstrom / old, target) for volume in maps])
    return resized * np.float32((old / size) ** 3)


def _parts(spectra: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(spectra).view(np.float32)


@fast_kernel
def _dots(data: np.ndarray, rows: np.ndarray, views: np.ndarray, others: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), others.shape[1]), np.float32)
    for n in range(len(rows)):
        for k in range(others.shape[1]):
            row, other, total = data[rows[n]], others[views[n], k], np.float32(0)
            for m in range(len(row)):
                total += row[m] * other[m]
            out[n, k] = total
    return out


@fast_kernel
def _powers(parts: np.ndarray) -> np.ndarray:
    out = np.empty((parts.shape[0], parts.shape[1], parts.shape[2] // 2), np.float32)
    flat, values = out.ravel(), parts.ravel()
    for m in range(len(flat)):
        flat[m] = values[2 * m] ** 2 + values[2 * m + 1] ** 2
    return out


@fast_kernel
def _sums(weights: np.ndarray, data: np.ndarray, rows: np.ndarray, views: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros((count, weights.shape[1], data.shape[1]), np.float32)
    for n in range(len(rows)):
        for k in range(weights.shape[1]):
            row, total, weight = data[rows[n]], out[views[n], k], weights[n, k]
            if abs(weight) > LEAST_WEIGHT:
                for m in range(len(row)):
                    total[m] += weight * row[m]
    return out


@fast_kernel
def less_average(slices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(views, S + 1, B) real (views, S, B) projections and then a blank one, all less their sum with (S,) weights."""
    out = np.empty((len(slices), len(weights) + 1, slices.shape[2]), np.float32)
    for view in range(len(slices)):
        blank = out[view, -1]
        blank[:] = 0
        for k in range(len(weights)):
            for m in range(len(blank)):
                blank[m] -= weights[k] * slices[view, k, m]
        for k in range(len(weights)):
            for m in range(len(blank)):
                out[view, k, m] = slices[view, k, m] + blank[m]
    return out
