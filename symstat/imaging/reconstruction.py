"""Maps from images: back-projection, symmetrising and shell correlation."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.lanes import LOOK_AHEAD, prefetch4, read4, spread4
from symstat.imaging.projection import (
    PADDING,
    fourier_cell,
    fourier_indices,
    fourier_shape,
    from_fourier,
    interpolation_envelope,
    reach_of,
    slice_cells,
)
from symstat.workers import thread_map

FSC_CUTOFF = 0.143  # between half maps


@fast_kernel
def _insert(
    flat: np.ndarray, reach: int, poses: np.ndarray, indices: np.ndarray, data: np.ndarray, weights: np.ndarray
) -> None:
    dy, dz = 4 * (reach + 2), 4 * (reach + 2) * (2 * reach + 3)
    cells, positions = np.empty(indices.shape[1], np.int32), np.empty((7, indices.shape[1]), np.float32)
    for n in range(len(poses)):
        slice_cells(poses[n], indices, reach, cells, positions)
        for m in range(len(cells)):
            prefetch4(flat, 4 * cells[min(m + LOOK_AHEAD, len(cells) - 1)], dy, dz)
            x, y, z = positions[0, m], positions[1, m], positions[2, m]
            values = (data[n, 2 * m], positions[3, m] * data[n, 2 * m + 1], weights[n, m], np.float32(0))
            spread4(flat, 4 * cells[m], dy, dz, x, y, z, values)


@fast_kernel
def sum_over_copies(sums: np.ndarray, operators: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(P, 3) back-projection sums at Fourier volume frequencies (x, y, z), added over the copies of each."""
    reach, flat = sums.shape[2] - 2, sums.ravel()
    dy, dz = 4 * (reach + 2), 4 * (reach + 2) * (2 * reach + 3)
    out = np.zeros((len(points), 3), np.float32)
    for start in range(0, len(points), 4096):  # blocks keep one operator's reads in the cache
        for g in operators:
            for p in range(start, min(start + 4096, len(points))):
                u, v, w = points[p, 0], points[p, 1], points[p, 2]
                cell, x, y, z, sign = fourier_cell(
                    g[0, 0] * u + g[0, 1] * v + g[0, 2] * w,
                    g[1, 0] * u + g[1, 1] * v + g[1, 2] * w,
                    g[2, 0] * u + g[2, 1] * v + g[2, 2] * w,
                    reach,
                )
                real, imaginary, weight, _ = read4(flat, 4 * cell, dy, dz, x, y, z)
                out[p, 0] += real
                out[p, 1] += sign * imaginary
                out[p, 2] += weight
    return out


@lru_cache(maxsize=4)
def fourier_ball(size: int, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Fourier volume's cells below Nyquist: flat indices, frequencies (x, y, z) in cells, and shell numbers."""
    z, y, x = np.ogrid[-reach - 1 : reach + 2, -reach - 1 : reach + 2, : reach + 2]
    squares = x * x + y * y + z * z
    inside = squares < reach**2
    points = np.stack([np.broadcast_to(own.astype(np.float32), inside.shape)[inside] for own in (x, y, z)], axis=1)
    shells = np.minimum(np.rint(np.sqrt(np.arange(reach**2)) * (size / (2 * reach))), size // 2 - 1).astype(np.int16)
    return np.flatnonzero(inside), points, shells[squares[inside]]


def empty_sums(grid: Grid, padding: float = PADDING) -> np.ndarray:
    """A Fourier volume of back-projection sums: real part, imaginary part, weight, and a spare lane."""
    # Unlike `zeros`, this gets huge pages, and faults in no page twice.
    return np.full((*fourier_shape(reach_of(grid.size, padding)), 4), 0, np.float32)


def back_project(sums: np.ndarray, grid: Grid, poses: np.ndarray, data: np.ndarray, weights: np.ndarray) -> None:
    """Add (N, M) complex spectra, already times their CTF, and their (N, M) weights, the squared CTF, at (N, 3, 3)
    poses to `sums` from `empty_sums`.
    """
    reach = sums.shape[2] - 2
    _insert(
        sums.ravel(),
        reach,
        np.ascontiguousarray(poses, np.float32),
        fourier_indices(grid, reach),
        np.ascontiguousarray(data, np.complex64).view(np.float32),
        np.ascontiguousarray(weights, np.float32),
    )


def with_friedel_plane(sums: np.ndarray) -> np.ndarray:
    """A copy in which the plane x = 0 also holds what its mirror image received."""
    whole = sums.copy()
    whole[:, :, 0] += sums[::-1, ::-1, 0] * np.array([1, -1, 1, 0], np.float32)
    return whole


def solve_map(
    sums: np.ndarray,
    grid: Grid,
    operators: np.ndarray | None = None,
    damping: float | np.ndarray = 0.01,
    threads: int = 1,
) -> np.ndarray:
    """The map behind back-projection sums, with the symmetry of `operators` if given, masked to the inscribed ball.

    `damping`, one value or one per shell, is added to the weights in units of their mean in the shell.
    """
    reach = sums.shape[2] - 2
    cells, points, shells = fourier_ball(grid.size, reach)
    envelope = interpolation_envelope(grid.size, reach)

    def summed_over(chosen: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, threads)
        return np.concatenate(thread_map(lambda part: sum_over_copies(whole, chosen, part), parts, threads))

    if operators is None or len(operators) == 1:
        values = _in_ball(sums, cells)
    else:
        whole, (subgroup, cosets) = with_friedel_plane(sums), _grid_subgroup(operators)
        values = summed_over(subgroup)
        if len(cosets) > 1:
            whole.reshape(-1, 4)[cells, :3] = values
            values = summed_over(cosets)
            envelope = envelope * (1 + (len(cosets) - 1) * envelope) / len(cosets)
    mean_weights = _mean_weights(values, shells, grid.size // 2)
    added = (damping * mean_weights + 1e-9 * mean_weights.max() + 1e-30).astype(np.float32)
    fourier_volume = np.zeros(sums.shape[:3], np.complex64)
    _divide(values, cells, shells, added, fourier_volume.ravel())
    return from_fourier(fourier_volume, grid.size) / envelope * ball_mask(grid)


@fast_kernel
def _in_ball(sums: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(P, 3) the sums of those cells, with what the plane x = 0 received at its mirror image."""
    flat, width, out = sums.reshape(-1, 4), sums.shape[2], np.empty((len(cells), 3), np.float32)
    for p in range(len(cells)):
        cell = cells[p]
        out[p, 0], out[p, 1], out[p, 2] = flat[cell, 0], flat[cell, 1], flat[cell, 2]
        if p == 0 or cell != cells[p - 1] + 1:  # each row of the ball starts on that plane
            mirror = len(flat) - width - cell
            out[p, 0] += flat[mirror, 0]
            out[p, 1] -= flat[mirror, 1]
            out[p, 2] += flat[mirror, 2]
    return out


@fast_kernel
def _mean_weights(values: np.ndarray, shells: np.ndarray, count: int) -> np.ndarray:
    totals, sizes = np.zeros(count), np.zeros(count)
    for p in range(len(shells)):
        totals[shells[p]] += values[p, 2]
        sizes[shells[p]] += 1
    return totals / sizes


@fast_kernel
def _divide(values: np.ndarray, cells: np.ndarray, shells: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(cells)):
        weight = values[p, 2] + added[shells[p]]
        out[cells[p]] = complex(values[p, 0] / weight, values[p, 1] / weight)


def _grid_subgroup(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The operators that map the grid onto itself, and one from each of their cosets.

    Summing over the two in turn takes 12 + 5 passes in place of 60, and no more interpolation.
    """
    subgroup = np.rint(operators[np.abs(operators - np.rint(operators)).max(axis=(1, 2)) < 1e-6])
    covered, cosets = np.zeros(len(operators), bool), []
    for number, operator in enumerate(operators):
        if not covered[number]:
            cosets.append(operator)
            covered |= np.abs(operators[:, None] - subgroup @ operator).max(axis=(2, 3)).min(axis=1) < 1e-6
    return subgroup.astype(np.float32), np.array(cosets, np.float32)


@lru_cache(maxsize=4)
def ball_mask(grid: Grid) -> np.ndarray:
    """(size, size, size) soft mask that keeps all that stays inside the box in every view."""
    mask = soft_edge(grid.distances_angstrom(3), grid.field_angstrom / 2 + grid.pixel_angstrom, 2 * grid.pixel_angstrom)
    mask.flags.writeable = False
    return mask


def shell_numbers(size: int) -> np.ndarray:
    """The shell of each coefficient of a map's real FFT."""
    axis = fft.fftfreq(size, 1 / size)
    return np.rint(np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis[: size // 2 + 1] ** 2)).astype(int)


def shell_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(3, size / 2) sums per shell of the cross power of two maps, and of the power of each."""
    size, a, b = len(first), fft.rfftn(first), fft.rfftn(second)
    twice = np.where(np.arange(size // 2 + 1) == 0, 1.0, 2.0)
    shells = shell_numbers(size).ravel()
    return np.array(
        [np.bincount(shells, ((p * q.conj()).real * twice).ravel())[: size // 2] for p, q in ((a, b), (a, a), (b, b))]
    )


def shell_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(size / 2,) Fourier shell correlation of two cubic maps. Shell k is at k cycles per field."""
    cross, power_first, power_second = shell_products(first, second)
    return cross / np.maximum(np.sqrt(power_first * power_second), 1e-300)


def filter_map(volume: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The map with each shell below Nyquist scaled by its factor, and the rest removed."""
    shells = np.minimum(shell_numbers(len(volume)), len(factors))
    return fft.irfftn(fft.rfftn(volume) * np.append(factors, 0).astype(np.float32)[shells], volume.shape)
