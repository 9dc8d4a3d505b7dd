"""Plain measurements of a map."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import ball_mask

_DOMAIN_BLUR_ANGSTROM = 5.0


def above_solvent(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """A map masked to the inscribed ball, shifted so that the solvent at the ball's rim is zero."""
    distance = grid.distances_angstrom(3) / (grid.field_angstrom / 2)
    rim = (distance > 0.85) & (distance < 0.95)
    return volume - np.float32(np.median(volume[rim])) * ball_mask(grid)


def contrast_sign(volume: np.ndarray, grid: Grid) -> int:
    """1 if the particle is brighter than the solvent, else -1."""
    return 1 if (ndimage.gaussian_filter(above_solvent(volume, grid), 1.0) ** 3).sum() >= 0 else -1


def particle_radius_angstrom(volume: np.ndarray, grid: Grid) -> float:
    """How far from the centre the clear density of a (size, size, size) map reaches."""
    smooth = ndimage.gaussian_filter(above_solvent(volume, grid), 1.0)
    return float(np.percentile(grid.distances_angstrom(3)[smooth >= min(0.3 * smooth.max(), smooth.max())], 99.5))


def smoothed_to_domains(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """Blurred until helices and sheets merge, so that the inside of a protein has one density."""
    own_blur = 0.6 * grid.pixel_angstrom
    return ndimage.gaussian_filter(
        volume, np.sqrt(max(_DOMAIN_BLUR_ANGSTROM**2 - own_blur**2, 0)) / grid.pixel_angstrom
    )


def protein_body(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """Which voxels hold clear density, without the specks that noise leaves."""
    smooth = ndimage.gaussian_filter(above_solvent(volume, grid), max(1, _DOMAIN_BLUR_ANGSTROM / grid.pixel_angstrom))
    pieces = ndimage.label(smooth >= min(0.3 * smooth.max(), smooth.max()))[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return (sizes >= 0.2 * sizes.max())[pieces]
