"""Rough masses. The symmetric map is mostly protein, so its own density sets the scale."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.maps import protein_body, smoothed_to_domains

_CUBIC_ANGSTROM_PER_KDA = 1210.0
_SOLVENT_ANGSTROM = (4.0, 20.0)  # from the protein; further out, neighbours raise the level
_LEAST_DENSITY = 0.1  # of a feature's peak; below it, noise adds more than the feature does
_BLUR_ANGSTROM = 2.5  # of the envelope and of pose errors
_LOOSENESS = 1.05  # a domain's radius of gyration, over that of a ball of its volume


def density_per_kda(symmetric: np.ndarray, grid: Grid) -> float:
    """Return what one kDa of protein adds to the sum over the voxels, on the scale of the symmetric map."""
    body, smooth = protein_body(symmetric, grid), smoothed_to_domains(symmetric, grid)
    gaps = ndimage.distance_transform_edt(~body) * grid.pixel_angstrom
    solvent = smooth[(gaps > _SOLVENT_ANGSTROM[0]) & (gaps <= max(_SOLVENT_ANGSTROM[1], 2 * grid.pixel_angstrom))]
    peaks = smooth[body & (smooth == ndimage.maximum_filter(np.where(body, smooth, -np.inf), 3))]
    protein = np.median(peaks) - (np.median(solvent) if len(solvent) else 0)
    return max(float(protein), 1e-30) * _CUBIC_ANGSTROM_PER_KDA / grid.pixel_angstrom**3


def mass_kda(density: np.ndarray, grid: Grid, per_kda: float) -> float:
    """Return the mass of the highest piece of positive density in a map with the grid's pixels."""
    smooth = smoothed_to_domains(density, grid)
    pieces = ndimage.label(smooth > _LEAST_DENSITY * smooth.max())[0]
    return max(float(smooth[pieces == pieces.flat[smooth.argmax()]].sum()), 0) / per_kda


def protein_spectrum(mass: float, grid: Grid, per_kda: float) -> np.ndarray:
    """Return the (M,) spectrum of a ball of protein of `mass` kDa at the origin."""
    radius = _LOOSENESS * np.cbrt(3 * mass * _CUBIC_ANGSTROM_PER_KDA / (4 * np.pi))
    phase = 2 * np.pi * radius * grid.radii / grid.field_angstrom
    ball = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    return (mass * per_kda * ball * grid.gaussian(max(_BLUR_ANGSTROM, grid.pixel_angstrom / 2))).astype(np.float32)
