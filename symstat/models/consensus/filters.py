"""Tells from the noise whether the images were filtered.

Noise in a micrograph falls from the ice's own structure to a floor of shot noise. A filter changes that shape, and
changes the signal alike. A protein that is planted to measure a detection limit would lack that change.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid

BLURRED, SHARPENED = "blurred", "sharpened"
_COARSEST_ANGSTROM = 60.0  # extraction programs often remove what is coarser, and small features do not need it
_FLOOR_ANGSTROM = 14.0  # the ice adds next to nothing at finer detail
_MOST_FALL, _MOST_FALL_OF_FLOOR = 15.0, 2.0  # in power; the experimental sets have up to 7 and 1.3
_MOST_RISE = 1.6


def image_filter(noise: np.ndarray, grid: Grid) -> str | None:
    """BLURRED, SHARPENED or None, from the (M,) noise amplitudes."""
    power = np.exp(ndimage.uniform_filter1d(np.log(grid.shell_means(noise.astype(float) ** 2)), 3, mode="nearest"))

    def beyond(angstrom: float) -> np.ndarray:
        return power[min(int(np.ceil(grid.field_angstrom / angstrom)), len(power) - 1) :]

    whole, floor = beyond(_COARSEST_ANGSTROM), beyond(_FLOOR_ANGSTROM)
    if (whole / np.minimum.accumulate(whole)).max() > _MOST_RISE:
        return SHARPENED
    if whole.max() > _MOST_FALL * whole.min() or floor.max() > _MOST_FALL_OF_FLOOR * floor.min():
        return BLURRED
    return None
