"""Gaussian blobs, which stand in for a feature until its shape is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.grid import Band, Grid

BLOB_BAND = 0.6  # of Nyquist; the blobs have next to no power beyond
FINEST_PIXELS = 1.7
_WIDTH_STEP = 2.6 / 1.7
_FINEST_ANGSTROM, _WIDE_ENOUGH_ANGSTROM = 7.0, 14.0  # a small domain, and a protein of 50 kDa


@dataclass(frozen=True)
class Blob:
    """A position in working pixels, the number of a width, and a height in standard deviations of one filtered image,
    which is negative for a hole. `z_score` is that of the scan which found it, and so is inflated."""

    position: np.ndarray
    width: int
    height: float
    z_score: float = 0.0


def blob_widths_pixels(grid: Grid) -> list[float]:
    """Return two or more standard deviations, from a domain's to a protein's, as far as the grid resolves them."""
    widths = [max(FINEST_PIXELS, min(_FINEST_ANGSTROM / grid.pixel_angstrom, grid.size / 16))]
    while len(widths) < 2 or widths[-1] < min(_WIDE_ENOUGH_ANGSTROM / grid.pixel_angstrom, grid.size / 12):
        widths.append(widths[-1] * _WIDTH_STEP)
    return widths


def amplitudes(residuals: np.ndarray) -> np.ndarray:
    """Return the (N,) rms of (N, M) whitened residuals."""
    parts = np.ascontiguousarray(residuals).view(np.float32)
    return np.sqrt(np.einsum("nm,nm->n", parts, parts) / residuals.shape[1] + np.float32(1e-20))


def equalised(residuals: np.ndarray) -> np.ndarray:
    """Scale (N, M) whitened residuals to unit power, so that no image counts for more by being noisier."""
    return residuals / amplitudes(residuals)[:, None]


def blob_values(
    residuals: np.ndarray, ctfs: np.ndarray, band: Band, sigma_pixels: float
) -> tuple[np.ndarray, np.ndarray]:
    """Turn spectra that are cut to the band into flat matched-filter images with unit noise. Also return the (N,)
    height that a blob of unit mass has in each, which depends on the defocus."""
    filters = ctfs * band.inner.gaussian(sigma_pixels * band.grid.pixel_angstrom)
    heights = np.sqrt(2 * np.einsum("nm,nm->n", filters, filters) + 1e-30)
    return band.to_images(residuals * filters).reshape(len(residuals), -1) * (
        band.grid.size**2 / heights[:, None]
    ), heights
