"""What else the images hold, and so which false findings a test has to guard against."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from symstat.imaging.grid import Grid
from symstat.imaging.outline import Outline
from symstat.imaging.projection import Projector
from symstat.models.evidence.blobs import BLOB_BAND, blob_values, blob_widths_pixels, equalised
from symstat.workers import thread_map

SURVEYED_IMAGES = 1000
_CROWDED_VARIANCE_RATIO = 1.12  # without neighbours, the rings beside the particle are within a few percent of the rest
_LARGEST_VALUE = 6.0  # standard deviations; one hot pixel must not outweigh many particles
_LARGEST_DEFOCUS_WEIGHT = 1.5  # nor may a few images far from focus


@dataclass(frozen=True)
class Surroundings:
    """`crowded` images hold something beside the particle: neighbours, contaminants, edges, or a very clear feature.
    `excess` is the variance that this adds, in units of the noise.

    For each blob width, `ring_noise` is the standard deviation of filtered images by distance from the centre, and
    `blob_heights` the usual height of a blob of unit mass. `typical_radius` is the outline's, in working pixels.
    """

    grid: Grid
    outline: Outline
    crowded: bool
    excess: float
    poses_fit_noise: bool
    ring_noise: np.ndarray
    blob_heights: np.ndarray
    typical_radius: float

    @property
    def plain(self) -> bool:
        """Whether the noise knows nothing of the pose, as far as the images tell."""
        return not (self.crowded or self.poses_fit_noise)

    @property
    def guarding_outline(self) -> Outline | None:
        """The outline, if a feature has to show within it."""
        return self.outline if self.crowded else None

    @property
    def ring_weights(self) -> np.ndarray | None:
        """The inverse of the noise variance by ring, where neighbours raise it."""
        return np.minimum(1 / self.ring_noise[1] ** 2, 1) if self.crowded else None

    def blob_scores(self, residuals: np.ndarray, ctfs: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return flat images of the correlation with a blob of usual height 1, and their (N,) standard deviations."""
        band, sigma = self.grid.band(BLOB_BAND), blob_widths_pixels(self.grid)[width]
        values, heights = blob_values(residuals, ctfs, band, sigma)
        weights = np.minimum(heights / self.blob_heights[width], np.float32(_LARGEST_DEFOCUS_WEIGHT))
        values *= weights[:, None]
        values /= self.ring_noise[width][_rings(self.grid)]
        return values, weights


@lru_cache(maxsize=4)
def _rings(grid: Grid) -> np.ndarray:
    """Each pixel's ring. The corners, which no part of the particle reaches, are the last."""
    return np.minimum(np.rint(grid.distances_angstrom(2) / grid.pixel_angstrom), grid.size // 2 + 2).astype(int).ravel()


def capped(values: np.ndarray) -> np.ndarray:
    """Return filtered pixel values without their extremes."""
    return np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)


def survey(
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    symmetric: Projector,
    poses_fit_noise: bool,
    threads: int = 1,
) -> Surroundings:
    """Survey the (N, M) whitened residuals and CTFs of a few hundred images. The quietest quarter of the rings stands
    for noise alone."""
    grid = symmetric.grid
    band, rings = grid.band(BLOB_BAND), _rings(grid)
    residuals, ctfs = equalised(band.cut(residuals)), band.cut(ctfs)

    def noise_and_height(sigma_pixels: float) -> tuple[np.ndarray, float]:
        values, heights = blob_values(residuals, ctfs, band, sigma_pixels)
        by_pixel = np.minimum(values**2, _LARGEST_VALUE**2).mean(axis=0)
        return np.bincount(rings, by_pixel) / np.bincount(rings), np.sqrt(np.mean(heights**2))

    variances, usual_heights = map(np.array, zip(*thread_map(noise_and_height, blob_widths_pixels(grid), threads)))
    outline = Outline.of(symmetric.volume, grid)
    variances[:, :4] = np.average(variances[:, :4], axis=1, weights=np.bincount(rings)[:4])[:, None]
    quiet = np.quantile(variances[:, : grid.size // 2], 0.25, axis=1, keepdims=True) + 1e-9
    typical = float(np.median(outline.radii(poses)))
    beside = (variances / quiet).mean(axis=0)[min(int(typical), grid.size // 2) :]
    limit = max(_CROWDED_VARIANCE_RATIO, 1 + 2 / np.sqrt(len(poses)))  # chance has more room in a small set
    crowded = bool(beside.max() > limit or beside.min() < 1 / limit)
    ring_noise = np.sqrt(np.maximum(variances, quiet / 2)) if crowded else np.ones_like(variances)
    excess = float(beside.max() - 1)
    return Surroundings(
        grid, outline, crowded, excess, poses_fit_noise, ring_noise.astype(np.float32), usual_heights, typical
    )
