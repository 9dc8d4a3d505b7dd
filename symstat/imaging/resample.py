"""Fourier cropping, in-plane rotation and other linear warps."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Grid


@lru_cache(maxsize=64)
def _fourier_rows(grid: Grid, box: int, pixel_angstrom: float) -> np.ndarray:
    """(size - 1, box) Fourier sums from a row of pixels to the grid's frequencies 1 - size / 2 ... size / 2 - 1."""
    positions = (np.arange(box) - box // 2) * pixel_angstrom / grid.field_angstrom
    inside = (positions > -0.5 - 1e-6) & (positions < 0.5 - 1e-6)
    frequencies = np.arange(1 - grid.size // 2, grid.size // 2)
    rows = np.exp(-2j * np.pi * np.outer(frequencies, positions)) * inside * pixel_angstrom / grid.pixel_angstrom
    return rows.astype(np.complex64)


def crop_to_spectra(images: np.ndarray, pixel_angstrom: float, grid: Grid) -> np.ndarray:
    """Spectra on the working grid of (N, box, box) float32 images whose origin is at index box // 2.

    Two matrix products give only the wanted frequencies. That is quicker than a whole FFT, and exact for odd boxes
    and for a field that differs from the grid's.
    """
    count, box, half = len(images), images.shape[-1], grid.size // 2
    rows = _fourier_rows(grid, box, pixel_angstrom)[half - 1 :]
    real_rows = np.concatenate([rows.real, rows.imag])
    along_x = images.reshape(-1, box) @ np.ascontiguousarray(rows.T).view(np.float32)
    both = np.matmul(real_rows, along_x.reshape(count, box, 2 * half)).view(np.complex64).reshape(count, -1)
    x, y = grid.indices.T
    cosines, sines = both.take(abs(y) * half + x, axis=1), both.take((abs(y) + half) * half + x, axis=1)
    return cosines + sines * (1j * np.sign(y)).astype(np.complex64)


def crop_map(volume: np.ndarray, pixel_angstrom: float, grid: Grid) -> np.ndarray:
    """A cubic map resampled on the working grid."""
    forward = _fourier_rows(grid, len(volume), pixel_angstrom)
    frequencies = np.arange(1 - grid.size // 2, grid.size // 2)
    resolved = np.abs(frequencies) / grid.field_angstrom < 0.5 / pixel_angstrom
    backward = _fourier_rows(grid, grid.size, grid.pixel_angstrom).conj().T * resolved / grid.size
    matrix = (backward @ forward).real.astype(np.float32)
    for _ in range(3):
        volume = np.tensordot(volume, matrix, axes=(0, 1))
    return volume


@fast_kernel
def sample_images(images: np.ndarray, matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(N, P) bilinear values of each image at `matrices[n] @ points[p]`, in its pixels from the origin; 0 outside."""
    size = images.shape[1]
    values = np.zeros((len(images), len(points)), np.float32)
    for n in range(len(images)):
        image, matrix = images[n], matrices[n]
        for p in range(len(points)):
            x = matrix[0, 0] * points[p, 0] + matrix[0, 1] * points[p, 1] + size // 2
            y = matrix[1, 0] * points[p, 0] + matrix[1, 1] * points[p, 1] + size // 2
            if x >= 0 and y >= 0 and x < size - 1 and y < size - 1:
                i, j = np.uint32(y), np.uint32(x)
                below, right = np.uint32(i + 1), np.uint32(j + 1)
                upper = image[i, j] + (x - j) * (image[i, right] - image[i, j])
                lower = image[below, j] + (x - j) * (image[below, right] - image[below, j])
                values[n, p] = upper + (y - i) * (lower - upper)
    return values


def pixel_points(size: int) -> np.ndarray:
    """(size * size, 2) coordinates (x, y) of all pixels, from the origin."""
    y, x = np.mgrid[:size, :size] - size // 2
    return np.stack([x.ravel(), y.ravel()], axis=1).astype(np.float64)


def warped_values(spectra: np.ndarray, grid: Grid, matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(N, P) values of each image at `matrices[n] @ points[p]`, with points in working pixels."""
    chunks = [
        sample_images(grid.to_images(spectra[start : start + 32], 2), 2.0 * matrices[start : start + 32], points)
        for start in range(0, len(spectra), 32)
    ]
    return np.concatenate(chunks)


def in_plane_rotations(poses: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(N, 2, 2) rotations that take a point of a frame's image to the same point of the particle's image."""
    relative = poses @ np.swapaxes(frames, -1, -2)
    angle = np.arctan2(relative[:, 1, 0] - relative[:, 0, 1], relative[:, 0, 0] + relative[:, 1, 1])
    return np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], axis=1).reshape(-1, 2, 2)


def frames_of_directions(directions: np.ndarray) -> np.ndarray:
    """(N, 3, 3) poses that look along the directions, with the Euler angle psi at zero."""
    rot = np.arctan2(directions[:, 1], directions[:, 0])
    second = np.stack([-np.sin(rot), np.cos(rot), np.zeros_like(rot)], axis=1)
    return np.stack([np.cross(second, directions), second, directions], axis=1)


def spiral_directions(count: int) -> np.ndarray:
    """(count, 3) unit vectors spread evenly over the sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)
