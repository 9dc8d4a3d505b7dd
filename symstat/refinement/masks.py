"""Soft masks round a map's density, or round the places where it has power."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.maps import above_solvent
from symstat.imaging.resample import crop_map
from symstat.refinement import thresholds

_LARGEST_COARSE = 128
_SPECK = 0.01  # of the largest piece's volume


def coarse_grid(grid: Grid) -> Grid:
    """Masks are worked out on this, as they hold no detail."""
    size = 2 * int(grid.field_angstrom / thresholds.MASK_PIXEL_ANGSTROM / 2)
    return Grid(min(max(size, 32), grid.size, _LARGEST_COARSE), grid.field_angstrom)


def blurred(volume: np.ndarray, grid: Grid, sigma_angstrom: float = thresholds.MASK_BLUR_ANGSTROM) -> np.ndarray:
    """On the coarse grid."""
    coarse = coarse_grid(grid)
    cropped = volume if coarse == grid else crop_map(volume, grid.pixel_angstrom, coarse)
    return ndimage.gaussian_filter(cropped, max(sigma_angstrom / coarse.pixel_angstrom, 0.8), truncate=3)


def noise_sigma(first: np.ndarray, second: np.ndarray) -> float:
    """Of either of two half maps, from the middle of their box."""
    middle = (np.s_[len(first) // 4 : -len(first) // 4],) * 3
    return float((first - second)[middle].std() / np.sqrt(2))


def body(smooth: np.ndarray, sigma: float, grid: Grid) -> np.ndarray:
    """Which voxels of a `blurred` map hold density that its noise, of that sigma, cannot give."""
    density = above_solvent(smooth, coarse_grid(grid))
    level = max(thresholds.MASK_LEVEL * np.quantile(density, 0.999), thresholds.MASK_NOISE_SIGMAS * sigma)
    pieces = ndimage.label(density > level)[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return (sizes > _SPECK * sizes.max())[pieces]


def softened(inside: np.ndarray, grid: Grid) -> np.ndarray:
    """A mask on the grid, with a margin and a cosine edge round coarse voxels. Without any, it is a wide ball."""
    coarse = coarse_grid(grid)
    if not inside.any():
        inside = coarse.distances_angstrom(3) < 0.35 * grid.field_angstrom
    gaps = enlarged(ndimage.distance_transform_edt(~inside) * coarse.pixel_angstrom, grid.size)
    edge = max(thresholds.MASK_EDGE_ANGSTROM, 4 * grid.pixel_angstrom)
    return soft_edge(gaps, thresholds.MASK_MARGIN_ANGSTROM + edge, edge)


def enlarged(volume: np.ndarray, size: int) -> np.ndarray:
    """Linear interpolation of a cube onto more voxels across the same field."""
    places = (np.arange(size) * len(volume) / size).clip(max=len(volume) - 1)
    weights = np.clip(1 - np.abs(places[:, None] - np.arange(len(volume))), 0, None).astype(np.float32)
    volume = volume.astype(np.float32)
    for _ in range(3 * (size != len(volume))):
        volume = np.tensordot(volume, weights, axes=(0, 1))
    return volume


def local_power(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean square of a map within about a domain's width, on the coarse grid."""
    return blurred(volume**2, grid, 2 * thresholds.MASK_BLUR_ANGSTROM)


def reach_angstrom(mask: np.ndarray, grid: Grid) -> float:
    """The radius of the ball whose voxels lie as far from the centre as the mask's do, by their root mean square."""
    return float(np.sqrt(5 / 3 * np.average(grid.distances_angstrom(3) ** 2, weights=mask**4 + np.float32(1e-20))))
