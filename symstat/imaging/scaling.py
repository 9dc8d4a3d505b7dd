"""Scales images and spectra in one pass, where NumPy would take several and fill the cache that threads share."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel

_LEAST_CONTRAST = 1e-5  # of an image's mean; less is rounding error


def weighted(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, M) complex spectra times (N, M) or (M,) real weights."""
    parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    return _weighted(parts, np.ascontiguousarray(np.atleast_2d(weights), np.float32)).view(np.complex64)


@fast_kernel
def _weighted(parts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.empty_like(parts)
    for n in range(len(parts)):
        row, own, scaled = parts[n], weights[n % len(weights)], out[n]
        for m in range(len(own)):
            scaled[2 * m], scaled[2 * m + 1] = own[m] * row[2 * m], own[m] * row[2 * m + 1]
    return out


@fast_kernel
def standardise(images: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Give (N, box, box) float32 images a mean of 0 and (N,) standard deviations, in place.

    Returns which are usable. Blank ones and those that are not finite become 0.
    """
    usable = np.empty(len(images), np.bool_)
    for n in range(len(images)):
        pixels, total, squares = images[n].ravel(), 0.0, 0.0
        for p in range(len(pixels)):
            total += pixels[p]
        mean = np.float32(total / len(pixels))
        for p in range(len(pixels)):
            squares += (pixels[p] - mean) * (pixels[p] - mean)
        spread = np.sqrt(squares / len(pixels))
        usable[n] = np.isfinite(spread) and spread > _LEAST_CONTRAST * abs(mean)
        if usable[n]:
            factor = np.float32(spreads[n] / spread)
            for p in range(len(pixels)):
                pixels[p] = (pixels[p] - mean) * factor
        else:
            pixels[:] = 0
    return usable
