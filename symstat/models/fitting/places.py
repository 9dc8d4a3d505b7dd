"""Where a map's power lies, and maps under a symmetry."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.resample import warped_map
from symstat.models.fitting.model import Model
from symstat.models.fitting.wiener import DOMAIN_ANGSTROM

_BODY_LEVEL = 0.15  # of the highest local power, above which a difference counts for its centre
HOLE_MERIT = 0.85  # under a 2-fold, a blob on one mate is also a hole on the other, and is the likelier reading


def symmetrised(volume: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Return the mean of a cubic map's copies under (G, 3, 3) operators."""
    centre, volume = np.full(3, len(volume) // 2), np.ascontiguousarray(volume, np.float32)
    copies = (warped_map(volume, np.ascontiguousarray(g), centre - g @ centre, len(volume)) for g in operators)
    return sum(copies, np.zeros_like(volume)) / len(operators)


def smoothed(volume: np.ndarray, grid: Grid, blur_angstrom: float = DOMAIN_ANGSTROM) -> np.ndarray:
    """Return the map under a Gaussian blur of at least one voxel."""
    return ndimage.gaussian_filter(volume, max(blur_angstrom / grid.pixel_angstrom, 1))


def local_rms(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the rms of a map within about a domain of each voxel."""
    return np.sqrt(np.maximum(smoothed(volume**2, grid), 0))


def peak_pixels(volume: np.ndarray) -> np.ndarray:
    """Return (x, y, z) of the highest voxel, from the centre."""
    return np.array(np.unravel_index(volume.argmax(), volume.shape))[::-1] - len(volume) // 2


def centre_of(weights: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the centre of mass (x, y, z) of a map, in angstroms."""
    return (np.array(ndimage.center_of_mass(weights + 1e-30))[::-1] - grid.size // 2) * grid.pixel_angstrom


def strongest_place(model: Model) -> np.ndarray:
    """Return (x, y, z) in angstroms where the first map has most power."""
    grid = model.band.inner
    merit = np.where(smoothed(model.maps[0], grid) < 0, HOLE_MERIT, 1)
    return peak_pixels(local_rms(model.maps[0], grid) * merit) * grid.pixel_angstrom


def centre_of_change(model: Model) -> np.ndarray:
    """Return the centre (x, y, z) of the power of compact maps, in angstroms."""
    power = smoothed((model.maps**2).sum(axis=0), model.band.inner)
    return centre_of(np.maximum(power - _BODY_LEVEL * power.max(), 0), model.band.inner)
