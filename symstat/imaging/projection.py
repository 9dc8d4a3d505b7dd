"""Projections of a map as central slices of its Fourier transform.

The Fourier volume is that transform on a grid which is finer by the padding. Its `reach` is the number of cells out to
Nyquist, and it is indexed [z + C, y + C, x] with C = reach + 1 and x >= 0.
"""

from __future__ import annotations

import threading
from functools import lru_cache
from typing import Any, Callable

import numpy as np
from scipy import fft

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Grid
from symstat.imaging.lanes import LOOK_AHEAD, prefetch2, prefetch8, read2, read8
from symstat.workers import thread_map

PADDING = 2.0


def reach_of(size: int, padding: float) -> int:
    return int(np.ceil(padding * size / 2))


def fourier_shape(reach: int) -> tuple[int, int, int]:
    return 2 * reach + 3, 2 * reach + 3, reach + 2


def interpolation_envelope(size: int, reach: int) -> np.ndarray:
    """What trilinear interpolation of the Fourier volume does to the map."""
    along = np.sinc((np.arange(size) - size // 2) / (2 * reach)).astype(np.float32) ** 2
    return along[:, None, None] * along[:, None] * along


def _centring(frequencies: np.ndarray, size: int, reach: int) -> np.ndarray:
    """The phases that move the origin to index size / 2."""
    return np.exp(1j * np.pi * frequencies * (size // 2) / reach).astype(np.complex64)


def _to_fourier(volume: np.ndarray, reach: int) -> np.ndarray:
    rows = np.arange(-reach - 1, reach + 2)
    centring = _centring(rows, len(volume), reach)
    fourier_volume = fft.rfft(volume, 2 * reach, axis=2).take(np.minimum(np.arange(reach + 2), reach), axis=2)
    fourier_volume *= centring[reach + 1 :]
    fourier_volume = fft.fft(fourier_volume, 2 * reach, axis=1).take(rows, axis=1, mode="wrap")
    fourier_volume *= centring[:, None]
    fourier_volume = fft.fft(fourier_volume, 2 * reach, axis=0).take(rows, axis=0, mode="wrap")
    fourier_volume *= centring[:, None, None]
    return fourier_volume


def from_fourier(fourier_volume: np.ndarray, size: int) -> np.ndarray:
    """The map whose padded transform is the Fourier volume."""
    reach = fourier_volume.shape[2] - 2
    rows = fft.ifftshift(np.arange(-reach, reach))
    centring = _centring(-rows, size, reach)
    volume = fourier_volume[rows + reach + 1, :, :reach] * centring[:, None, None]
    volume = fft.ifft(volume, axis=0, overwrite_x=True)[:size]
    volume = fft.ifft(volume[:, rows + reach + 1] * centring[:, None], axis=1, overwrite_x=True)[:, :size]
    return fft.irfft(volume * centring[:reach], 2 * reach, axis=2)[:, :, :size].copy()


@fast_kernel
def fourier_cell(x: Any, y: Any, z: Any, reach: int) -> tuple:
    """Flat index of the cell that holds a frequency, its position in that cell, and -1 if it was mirrored."""
    sign = np.float32(-1.0) if x < 0 else np.float32(1.0)
    centre = np.float32(reach + 1)
    x, y, z = sign * np.float32(x), sign * np.float32(y) + centre, sign * np.float32(z) + centre
    i, j, k = np.int32(x), np.int32(y), np.int32(z)
    return (k * (2 * reach + 3) + j) * (reach + 2) + i, x - np.float32(i), y - np.float32(j), z - np.float32(k), sign


@fast_kernel
def slice_cells(pose: np.ndarray, indices: np.ndarray, reach: int, cells: np.ndarray, positions: np.ndarray) -> None:
    """For one slice: the cells, and in `positions` the rest of `fourier_cell` and the frequency (x, y, z)."""
    ux, uy, uz, vx, vy, vz = pose[0, 0], pose[0, 1], pose[0, 2], pose[1, 0], pose[1, 1], pose[1, 2]
    for m in range(len(cells)):
        u, v = indices[0, m], indices[1, m]
        positions[4, m], positions[5, m], positions[6, m] = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz
    for m in range(len(cells)):
        cells[m], positions[0, m], positions[1, m], positions[2, m], positions[3, m] = fourier_cell(
            positions[4, m], positions[5, m], positions[6, m], reach
        )


@fast_kernel
def fill_slices(flat: np.ndarray, reach: int, poses: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    dy, dz = 2 * (reach + 2), 2 * (reach + 2) * (2 * reach + 3)
    cells, positions = np.empty(indices.shape[1], np.int32), np.empty((7, indices.shape[1]), np.float32)
    for n in range(len(poses)):
        slice_cells(poses[n], indices, reach, cells, positions)
        for m in range(len(cells)):
            prefetch2(flat, 2 * cells[min(m + LOOK_AHEAD, len(cells) - 1)], dy, dz)
            real, imaginary = read2(flat, 2 * cells[m], dy, dz, positions[0, m], positions[1, m], positions[2, m])
            out[n, 2 * m], out[n, 2 * m + 1] = real, positions[3, m] * imaginary


@fast_kernel
def _slices_and_derivatives(
    flat: np.ndarray, reach: int, poses: np.ndarray, indices: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    dy, dz = 8 * (reach + 2), 8 * (reach + 2) * (2 * reach + 3)
    count = indices.shape[1]
    cells, positions = np.empty(count, np.int32), np.empty((7, count), np.float32)
    values = np.empty((count, 8), np.float32)
    per_cell = np.float32(np.pi / reach)
    for n in range(len(poses)):
        slice_cells(poses[n], indices, reach, cells, positions)
        for m in range(count):
            prefetch8(flat, 8 * cells[min(m + LOOK_AHEAD, count - 1)], dy, dz)
            read = read8(flat, 8 * cells[m], dy, dz, positions[0, m], positions[1, m], positions[2, m])
            for channel in range(8):
                values[m, channel] = read[channel]
        rows = out[n]
        for m in range(count):
            weight, sign, kx, ky, kz = weights[n, m], positions[3, m], positions[4, m], positions[5, m], positions[6, m]
            rows[0, 2 * m], rows[0, 2 * m + 1] = weight * values[m, 0], weight * sign * values[m, 1]
            for part in range(2):  # a derivative is -i times a transform, which swaps the two parts
                column, other = 2 * m + part, 1 - part
                factor = weight * per_cell * sign if part == 0 else -weight * per_cell
                value = factor * values[m, other]
                gx, gy, gz = factor * values[m, 2 + other], factor * values[m, 4 + other], factor * values[m, 6 + other]
                rows[1, column], rows[2, column] = indices[0, m] * value, indices[1, m] * value
                rows[3, column], rows[4, column] = ky * gz - kz * gy, kz * gx - kx * gz
                rows[5, column], rows[6, column] = kx * gy - ky * gx, kx * gx + ky * gy + kz * gz


@fast_kernel
def _add_in_band(spectra: np.ndarray, values: np.ndarray, weights: np.ndarray, band: np.ndarray) -> None:
    for n in range(len(spectra)):
        for m in range(len(band)):
            spectra[n, np.uint64(band[m])] += weights[n, np.uint64(band[m])] * values[n, m]


def fourier_indices(grid: Grid, reach: int) -> np.ndarray:
    """(2, M) frequencies of a spectrum, in cells of the Fourier volume."""
    return np.ascontiguousarray(2 * reach / grid.size * grid.indices.T, np.float32)


class Projector:
    """Projects a (size, size, size) map. Its Fourier volumes are made on first use, and left out of pickles."""

    def __init__(self, volume: np.ndarray, grid: Grid, padding: float = PADDING) -> None:
        self.volume, self.grid = volume.astype(np.float32, copy=False), grid
        self.padding, self._reach = padding, reach_of(grid.size, padding)
        self._indices = fourier_indices(grid, self._reach)
        self._fourier_volumes: dict[bool, np.ndarray] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Callable[..., Projector], tuple[bytes, Grid, float]]:
        return _received_projector, (self.volume.tobytes(), self.grid, self.padding)

    def fourier_volume(self, with_gradient: bool, threads: int = 1) -> np.ndarray:
        """Ask for it before tasks start, or all but one of them wait for it."""
        with self._lock:
            if with_gradient not in self._fourier_volumes and True in self._fourier_volumes:
                first_channel = self._fourier_volumes[True].view(np.complex64)[::4]
                self._fourier_volumes[False] = first_channel.copy().view(np.float32)
            elif with_gradient not in self._fourier_volumes:
                size = self.grid.size
                volume = self.volume / interpolation_envelope(size, self._reach)
                axis = np.arange(size, dtype=np.float32) - size // 2
                factors = [np.float32(1), axis, axis[:, None], axis[:, None, None]][: 4 if with_gradient else 1]
                fourier_volume = np.empty((*fourier_shape(self._reach), len(factors)), np.complex64)

                def fill(channel: int) -> None:
                    fourier_volume[..., channel] = _to_fourier(volume * factors[channel], self._reach)

                thread_map(fill, range(len(factors)), threads)
                self._fourier_volumes[with_gradient] = fourier_volume.view(np.float32).ravel()
            return self._fourier_volumes[with_gradient]

    def project(self, poses: np.ndarray, band: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """(N, M) spectra of the projections at (N, 3, 3) poses, or their coefficients `band`."""
        poses, indices = np.ascontiguousarray(poses, np.float32), np.ascontiguousarray(self._indices[:, band])
        out = np.empty((len(poses), indices.shape[1]), np.complex64)
        fill_slices(self.fourier_volume(False), self._reach, poses, indices, out.view(np.float32))
        return out

    def add_to(self, spectra: np.ndarray, poses: np.ndarray, weights: np.ndarray, band: np.ndarray) -> None:
        """Add the projections, times (N, M) weights, to the coefficients `band` of (N, M) spectra."""
        _add_in_band(spectra, self.project(poses, band), weights, band)

    def project_with_derivatives(
        self, poses: np.ndarray, weights: np.ndarray, out: np.ndarray, band: np.ndarray | slice = np.s_[:]
    ) -> None:
        """Fill `out[:, :7]`, of shape (N, >= 7, M), with `weights` times each projection and its derivatives.

        In order: the projection; its derivative per pixel of shift in x and y; per radian of the map's rotation about
        -x, -y and -z; and per unit of relative shrinking. `band` picks the coefficients that `weights` and `out` hold.
        """
        self.derivatives_in(band)(poses, weights, out)

    def derivatives_in(self, band: np.ndarray | slice) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
        """`project_with_derivatives` for many calls with one band."""
        flat, indices = self.fourier_volume(True), np.ascontiguousarray(self._indices[:, band])

        def project(poses: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
            poses, weights = np.ascontiguousarray(poses, np.float32), np.ascontiguousarray(weights)
            _slices_and_derivatives(flat, self._reach, poses, indices, weights, out.view(np.float32))

        return project


@lru_cache(maxsize=4)
def _received_projector(volume: bytes, grid: Grid, padding: float) -> Projector:
    """Lets a worker's tasks share the Fourier volumes."""
    return Projector(np.frombuffer(volume, np.float32).reshape((grid.size,) * 3), grid, padding)
