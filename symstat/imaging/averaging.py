"""Residual images rotated into a common frame, filtered for blobs, and averaged by class."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.resample import in_plane_rotations, pixel_points, warped_spectra
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Aligned


def align(residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, frames: np.ndarray, grid: Grid) -> Aligned:
    """Rotate (N, M) whitened residuals in plane, from their (N, 3, 3) poses into (N, 3, 3) frames.

    That spreads astigmatism round each shell, so the squared CTFs are shell means.
    """
    rotations, powers = in_plane_rotations(poses, frames), grid.shell_means(ctfs**2)
    amplitudes = grid.by_coefficient(np.sqrt(powers) + np.float32(1e-20))
    # Rotating cuts the image at the box's edge. Only white noise survives that without false peaks along the cut.
    spectra = warped_spectra(weighted(residuals, ctfs / amplitudes), grid, rotations)
    aligned = Aligned(weighted(spectra, amplitudes), grid.by_coefficient(powers), poses.copy())
    aligned.poses[:, :2] = rotations.transpose(0, 2, 1) @ poses[:, :2]
    return aligned


def wiener_average(sums: np.ndarray, weights: np.ndarray, sizes: np.ndarray, grid: Grid) -> np.ndarray:
    """CTF-corrected (K, size, size) means, from (K, M) sums of aligned spectra and of their weights, and (K,) sizes."""
    damping = 0.25 * weights.mean(axis=1) / np.maximum(sizes, 1) + 1e-30
    images = grid.to_images(sums / (weights + damping[:, None]).astype(np.float32))
    distance = grid.distances_angstrom(2) / (grid.field_angstrom / 2)
    solvent = np.median(images[:, (distance > 0.85) & (distance < 1)], axis=1)
    return (images - solvent[:, None, None]) * soft_edge(distance, 1.03, 0.08)


class BlobFilter:
    """Matched filters for Gaussian blobs, read on a coarser grid inside a circular mask."""

    def __init__(self, grid: Grid, mask_radius_angstrom: float) -> None:
        self.grid, self._band = grid, grid.band(9 / 16)
        self.coarse = self._band.inner
        self.inside = self.coarse.distances_angstrom(2) <= mask_radius_angstrom

    @cached_property
    def points(self) -> np.ndarray:
        """(P, 2) positions in working pixels from the origin."""
        return pixel_points(self.coarse.size)[self.inside.ravel()] * self.grid.size / self.coarse.size

    def __call__(self, spectra: np.ndarray, weights: np.ndarray, sigma_pixels: float) -> np.ndarray:
        """(N, P) filtered values of aligned spectra, in standard deviations of each image's noise."""
        blob = self.coarse.gaussian(sigma_pixels * self.grid.pixel_angstrom)
        noise = np.sqrt(2 * self._band.cut(weights) @ blob**2 + 1e-30) / self.coarse.size**2
        images = self.coarse.to_images(self._band.cut(spectra) * blob).reshape(len(spectra), -1)
        return images.take(np.flatnonzero(self.inside), axis=1) / noise[:, None]

    def as_images(self, values: np.ndarray) -> np.ndarray:
        """(..., P) values as images on the coarse grid."""
        images = np.zeros((*values.shape[:-1], *self.inside.shape), values.dtype)
        images[..., self.inside] = values
        return images
