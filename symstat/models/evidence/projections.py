"""Compares images with the projections of whole maps at every mate, and back-projects them there.

Images that follow each other with the same pose share their projections. That makes rounds on `binned` images cheap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterator, Sequence

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Band, Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import back_project
from symstat.imaging.resample import crop_map
from symstat.imaging.spectra import Whitened
from symstat.models.evidence.interface import Evidence
from symstat.symmetry import PointGroup

PADDING = 1.5  # of the maps' transforms, which then fit the cache; it costs under 1% of a projection's power
_LEAST_WEIGHT = 1e-3  # a mate of less probability is not worth back-projecting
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
        """Return the (views, K * M, B) projections of K maps, averaged within each row of the (M, H) mates `cosets`."""
        poses = self.mates[:, cosets].reshape(-1, 3, 3)
        slices = [own.project(poses).reshape(len(self.mates), *cosets.shape, -1) for own in maps]
        slices = [own[:, :, 0] if cosets.shape[1] == 1 else own.mean(axis=2) for own in slices]
        return slices[0] if len(slices) == 1 else np.concatenate(slices, axis=1)

    def correlate(self, slices: np.ndarray) -> np.ndarray:
        """Return the (n, F) correlations with (views, F, B) projections."""
        if self._is_crowded(slices.shape[1]):
            return 2 * np.concatenate([images @ own.T for images, own in zip(self._by_view(), _parts(slices))])
        return 2 * _dots(self.data.view(np.float32), self.rows, self.views, _parts(slices))

    def _is_crowded(self, terms: int) -> bool:
        """Under a large group a view has many images and many terms, and matrix products are then quicker."""
        return min(len(self.rows) / len(self.mates), terms) >= 10

    def _by_view(self, values: np.ndarray | None = None) -> list[np.ndarray]:
        values = self.data.view(np.float32)[self.rows] if values is None else values.astype(np.float32)
        return np.split(values, np.flatnonzero(np.diff(self.views)) + 1)

    def norms(self, slices: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the (n, F) squared norms of the projections under each image's CTF, or their overlaps with one other
        (views, 1, B) projection of each view."""
        grid, each = self.band.inner, np.arange(len(self.rows))
        products = _products(_parts(slices), _parts(slices if others is None else others))
        if len(each) <= len(slices) * slices.shape[1] // 2:  # so few images do not repay the sums by shell
            return 2 * _dots(grid.by_coefficient(self.ctf_powers), each, self.views, products)
        by_shell = products.reshape(-1, len(grid.shells)) @ grid.shell_members
        return 2 * _dots(self.ctf_powers, each, self.views, by_shell.reshape(*slices.shape[:2], -1))

    def overlaps_by_view(self, slices: np.ndarray, step: int = 1) -> np.ndarray:
        """Return the (views, F, F) overlaps of the projections, summed over the images of every `step`-th view."""
        parts = (slices[::step] * np.sqrt(self.ctf_sums[::step])).view(np.float32)
        return 2 * (parts @ parts.swapaxes(1, 2))

    def evidence(self, slices: np.ndarray, maps: int, pairs: bool) -> Evidence:
        """Return the evidence for the projections of so many maps. With `pairs` it holds all their overlaps, whose
        shape the images of one view share."""
        scores, norms = self.correlate(slices), self.norms(slices)
        if pairs:
            by_view = self.overlaps_by_view(slices)
            scales = np.sqrt(norms / (np.einsum("vff->vf", by_view)[self.views] + np.float32(1e-30)))
            return Evidence.of_pairs(scores, by_view[self.views] * scales[:, None] * scales[:, :, None])
        averages = [own.mean(axis=1, keepdims=True) for own in np.split(slices, maps, axis=1)]
        return Evidence.of_single_terms(scores, norms, np.stack([self.norms(slices, own) for own in averages], axis=2))

    def less(self, amounts: np.ndarray, slices: np.ndarray) -> Chunk:
        """Return the images less (n, F) amounts of the projections."""
        expected = np.concatenate([own @ parts for own, parts in zip(self._by_view(amounts), _parts(slices))]).view(
            np.complex64
        )
        data = self.data[self.rows] - expected * self.band.inner.by_coefficient(self.ctf_powers)
        return replace(self, data=data, rows=np.arange(len(data)))

    def sum_by_view(self, factors: np.ndarray) -> np.ndarray:
        """Return the (views, S, B) sums of the images times (n, S) factors."""
        if self._is_crowded(factors.shape[1]):
            return np.stack([own.T @ images for own, images in zip(self._by_view(factors), self._by_view())]).view(
                np.complex64
            )
        sums = _sums(factors.astype(np.float32), self.data.view(np.float32), self.rows, self.views, len(self.mates))
        return sums.view(np.complex64)

    def mean_by_view(self, values: np.ndarray) -> np.ndarray:
        """Return the (views, ...) means of (n, ...) values."""
        starts = np.flatnonzero(np.diff(self.views, prepend=-1))
        return (np.add.reduceat(values, starts).T / np.bincount(self.views)).T.astype(np.float32)

    def weights_by_view(self, factors: np.ndarray) -> np.ndarray:
        """Return the (views, S, B) sums of the squared CTFs times (n, S) factors."""
        sums = _sums(factors.astype(np.float32), self.ctf_powers, np.arange(len(factors)), self.views, len(self.mates))
        return self.band.inner.by_coefficient(sums)

    @property
    def ctf_sums(self) -> np.ndarray:
        """The (views, 1, B) sums of the squared CTFs."""
        return self.weights_by_view(np.ones((len(self.rows), 1)))

    def insert(self, sums: np.ndarray, cosets: np.ndarray, data: np.ndarray, weights: np.ndarray) -> None:
        """Back-project (views, C, B) sums and their weights, at all mates of each coset."""
        data, weights = data.reshape(-1, data.shape[2]), weights.reshape(-1, data.shape[2])
        for poses in self.mates[:, cosets].reshape(len(data), -1, 3, 3).swapaxes(0, 1):
            back_project(sums, self.band.inner, poses, data, weights)


def chunks(batch: Whitened, band: Band, group: PointGroup) -> Iterator[Chunk]:
    """Yield the batch's frequencies within the band, in order."""
    residuals, ctfs = (values if band.inner == band.grid else band.cut(values) for values in batch[:2])
    rows, powers = np.arange(len(ctfs)), band.inner.shell_means(ctfs**2)
    return weighted_chunks(residuals * ctfs, rows, powers, batch.poses, band, group)


def weighted_chunks(
    data: np.ndarray, rows: np.ndarray, ctf_powers: np.ndarray, poses: np.ndarray, band: Band, group: PointGroup
) -> Iterator[Chunk]:
    """Yield the rows of data that are already cut to the band and multiplied by their CTF."""
    fresh = np.append(True, (poses[1:] != poses[:-1]).any(axis=(1, 2)))
    starts, views = np.append(np.flatnonzero(fresh), len(poses)), np.cumsum(fresh) - 1
    step = max(_CHUNK_COEFFICIENTS // (group.order * len(band.kept)), 1)
    mates = poses[fresh, None] @ group.matrices
    for first in range(0, len(mates), step):
        part = slice(starts[first], starts[min(first + step, len(mates))])
        yield Chunk(data, rows[part], ctf_powers[part], views[part] - first, mates[first : first + step], band)


def resized_maps(maps: np.ndarray, grid: Grid, size: int) -> np.ndarray:
    """Put (K, ...) maps of the grid's field on another number of voxels, keeping the spectra of their projections."""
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
def _products(parts: np.ndarray, others: np.ndarray) -> np.ndarray:
    out = np.empty((parts.shape[0], parts.shape[1], parts.shape[2] // 2), np.float32)
    for view in range(len(parts)):
        for k in range(parts.shape[1]):
            own, other, products = parts[view, k], others[view, k % others.shape[1]], out[view, k]
            for m in range(len(products)):
                products[m] = own[2 * m] * other[2 * m] + own[2 * m + 1] * other[2 * m + 1]
    return out


@fast_kernel
def _sums(weights: np.ndarray, data: np.ndarray, rows: np.ndarray, views: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros((count, weights.shape[1], data.shape[1]), np.float32)
    for n in range(len(rows)):
        for k in range(weights.shape[1]):
            row, total, weight = data[rows[n]], out[views[n], k], weights[n, k]
            if abs(weight) > _LEAST_WEIGHT:
                for m in range(len(row)):
                    total[m] += weight * row[m]
    return out
