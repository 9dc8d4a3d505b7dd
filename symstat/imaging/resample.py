"""Fourier cropping, in-plane rotation and other linear warps."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import ndimage

from symstat.compiled import fast_kernel
from symstat.imaging.grid import (
    OVERSAMPLING,
    Grid,
    analysed_images,
    analysis_waves,
    synthesis_waves,
    synthesised_images,
)

_CACHED_IMAGES = 16
_WARPED_IMAGES = 8  # at once; they are oversampled


def crop_map(volume: np.ndarray, pixel_angstrom: float, grid: Grid) -> np.ndarray:
    """A cubic [z, y, x] map with that pixel size, Fourier-cropped or padded to the (size, size, size) working grid."""
    return placed_map(volume, np.full(3, pixel_angstrom), np.full(3, -(len(volume) // 2) * pixel_angstrom), grid)


def placed_map(volume: np.ndarray, voxel_angstrom: np.ndarray, corner_angstrom: np.ndarray, grid: Grid) -> np.ndarray:
    """A [z, y, x] map of any shape on the grid, and zero where it does not reach.

    Its voxels have the size (x, y, z), and the first lies at `corner_angstrom` from the grid's centre.
    """
    for count, voxel, corner in zip(volume.shape, voxel_angstrom[::-1], corner_angstrom[::-1]):
        volume = np.tensordot(volume, _resampling_matrix(grid, count, float(voxel), float(corner)), axes=(0, 1))
    return volume


@lru_cache(maxsize=64)
def _resampling_matrix(grid: Grid, count: int, voxel_angstrom: float, first_angstrom: float) -> np.ndarray:
    positions = (first_angstrom + np.arange(count) * voxel_angstrom) / grid.field_angstrom
    inside = (positions > -0.5 - 1e-6) & (positions < 0.5 - 1e-6)
    frequencies = np.arange(1 - grid.size // 2, grid.size // 2)
    frequencies = frequencies[np.abs(frequencies) / grid.field_angstrom < 0.5 / voxel_angstrom]
    forward = np.exp(-2j * np.pi * np.outer(frequencies, positions)) * inside * voxel_angstrom / grid.field_angstrom
    backward = np.exp(2j * np.pi * np.outer(np.arange(grid.size) / grid.size - 0.5, frequencies))
    return (backward @ forward).real.astype(np.float32)


@fast_kernel
def sample_image(image: np.ndarray, affine: tuple, points: np.ndarray, scratch: tuple, out: np.ndarray) -> None:
    """Bilinear values of one image at (2, P) float32 points, and 0 outside it.

    `placing` is (xx, xy, x0, yx, yy, y0): a point (u, v) is read at (xx u + xy v + x0, ...) pixels from the origin.
    """
    size, flat = len(image), image.ravel()
    xx, xy, x0, yx, yy, y0 = affine
    xx, xy, yx, yy = np.float32(xx), np.float32(xy), np.float32(yx), np.float32(yy)
    x0, y0, last = np.float32(x0 + size // 2), np.float32(y0 + size // 2), np.float32(size - 1)
    cells, fractions = scratch
    for p in range(len(out)):  # this loop runs on vectors; the next one cannot
        x, y = xx * points[0, p] + xy * points[1, p] + x0, yx * points[0, p] + yy * points[1, p] + y0
        inside = (x >= 0) & (y >= 0) & (x < last) & (y < last)
        i, j = np.int32(y), np.int32(x)
        cells[p] = i * size + j if inside else 0
        fractions[0, p], fractions[1, p], out[p] = x - np.float32(j), y - np.float32(i), np.float32(inside)
    one = np.uint64(1)
    for p in range(len(out)):
        at = np.uint64(cells[p])
        below = at + np.uint64(size)
        upper = flat[at] + fractions[0, p] * (flat[at + one] - flat[at])
        lower = flat[below] + fractions[0, p] * (flat[below + one] - flat[below])
        out[p] *= upper + fractions[1, p] * (lower - upper)


@fast_kernel
def sampling_scratch(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(count, np.int32), np.empty((2, count), np.float32)


@fast_kernel
def _sample_images(images: np.ndarray, matrices: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    scratch = sampling_scratch(points.shape[1])
    for n in range(len(images)):
        m = matrices[n]
        sample_image(images[n], (m[0, 0], m[0, 1], 0.0, m[1, 0], m[1, 1], 0.0), points, scratch, out[n])


def pixel_points(size: int) -> np.ndarray:
    """(size * size, 2) coordinates (x, y) of all pixels, from the origin."""
    y, x = np.mgrid[:size, :size] - size // 2
    return np.stack([x.ravel(), y.ravel()], axis=1).astype(np.float64)


def warped_spectra(spectra: np.ndarray, grid: Grid, matrices: np.ndarray) -> np.ndarray:
    """Of images whose pixel p has the value at `matrices[n] @ p`."""
    pixels = np.ascontiguousarray(pixel_points(grid.size).T, np.float32)
    waves = *synthesis_waves(grid.size, grid.size, True), analysis_waves(grid, grid.size, grid.pixel_angstrom)
    spectra = np.ascontiguousarray(spectra, np.complex64)
    return _warped_spectra(spectra, np.ascontiguousarray(OVERSAMPLING * matrices), pixels, *waves, grid.by_x)


@fast_kernel
def _warped_spectra(
    spectra: np.ndarray,
    matrices: np.ndarray,
    pixels: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    waves: np.ndarray,
    by_x: np.ndarray,
) -> np.ndarray:
    """One compiled loop, as threads would fight for the interpreter between such short steps."""
    warped, size = np.empty_like(spectra), len(waves)
    for start in range(0, len(spectra), _WARPED_IMAGES):
        stop = min(start + _WARPED_IMAGES, len(spectra))
        images = synthesised_images(spectra[start:stop], along_y, along_x, by_x)
        values = np.empty((stop - start, size * size), np.float32)
        _sample_images(images, matrices[start:stop], pixels, values)
        warped[start:stop] = analysed_images(values.reshape(stop - start, size, size), waves, by_x)
    return warped


@fast_kernel
def warped_map(volume: np.ndarray, matrix: np.ndarray, offset: np.ndarray, size: int) -> np.ndarray:
    """A cube whose voxel (x, y, z) is the map's trilinear value at `matrix @ (x, y, z) + offset`, and 0 outside it.

    SciPy's affine_transform takes five times as long, which shows with 60 copies in each round of a fit.
    """
    out, last = np.zeros((size, size, size), np.float32), len(volume) - 1
    for z, y, x in np.ndindex(out.shape):
        u = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + offset[0]
        v = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + offset[1]
        w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + offset[2]
        if 0 <= u < last and 0 <= v < last and 0 <= w < last:
            i, j, k = int(u), int(v), int(w)
            total = 0.0
            for c in range(2):
                for b in range(2):
                    left, right = volume[k + c, j + b, i], volume[k + c, j + b, i + 1]
                    fraction = (w - k if c else k + 1 - w) * (v - j if b else j + 1 - v)
                    total += fraction * (left + (u - i) * (right - left))
            out[z, y, x] = total
    return out


def cache_sized(count: int) -> list[slice]:
    """Slices of so few images that their intermediate arrays stay in the cache."""
    return [slice(start, start + _CACHED_IMAGES) for start in range(0, count, _CACHED_IMAGES)]


def in_plane_rotations(poses: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(N, 2, 2) rotations that take a point of a frame's image to the same point of the particle's image."""
    relative = poses @ np.swapaxes(frames, -1, -2)
    angle = np.arctan2(relative[:, 1, 0] - relative[:, 0, 1], relative[:, 0, 0] + relative[:, 1, 1])
    return np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], axis=1).reshape(-1, 2, 2)


def frames_of_directions(directions: np.ndarray) -> np.ndarray:
    """(N, 3, 3) poses that look along the directions, with the Euler angle psi at zero."""
    x, y, _ = directions.T.copy()  # on strided input, the last digit of arctan2 depends on where the arrays lie
    rot = np.arctan2(y, x)
    second = np.stack([-np.sin(rot), np.cos(rot), np.zeros_like(rot)], axis=1)
    return np.stack([np.cross(second, directions), second, directions], axis=1)


def spiral_directions(count: int) -> np.ndarray:
    """(count, 3) unit vectors spread evenly over the sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)


def rotated_map(volume: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """A cubic [z, y, x] map in which what was at r is at `rotation @ r`, about the voxel size / 2. By cubic splines."""
    if np.array_equal(rotation, np.eye(3)):
        return volume
    matrix, centre = rotation.T[::-1, ::-1], np.full(3, len(volume) // 2)
    return ndimage.affine_transform(volume, matrix, centre - matrix @ centre, mode="grid-constant")


def sum_of_copies(volume: np.ndarray, rotations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of a map's rotated copies. For more than one, this is quicker than `rotated_map`."""
    size, centre = len(volume), np.full(3, len(volume) // 2)
    frequencies = np.arange(1 - size // 2, size // 2)
    offsets = np.arange(2 * size)[:, None] / 2 - np.arange(size)
    sharpened = np.cos(2 * np.pi * offsets[..., None] * frequencies / size) @ np.sinc(frequencies / (2 * size)) ** -2.0
    fine, total = volume, np.zeros_like(volume)
    for _ in range(3):
        fine = np.tensordot(fine, (sharpened / size).astype(np.float32), axes=(0, 1))
    for rotation, weight in zip(rotations, weights.astype(np.float32)):
        inverse = np.ascontiguousarray(2 * rotation.T)
        same = np.allclose(rotation, np.eye(3))
        total += weight * (volume if same else warped_map(fine, inverse, 2 * centre - inverse @ centre, size))
    return total
