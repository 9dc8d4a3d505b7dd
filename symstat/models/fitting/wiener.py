"""The one filter: a Wiener filter by frequency and by position, from the agreement of two estimates of one map."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import shell_numbers

DOMAIN_ANGSTROM = 6.0  # the blur of a map's local power
_BANDS = 5
_ENVELOPE_FLOOR = 0.02  # of its mean, so that a place which was missed can still grow


@lru_cache(maxsize=8)
def _bands(size: int) -> np.ndarray:
    """(bands, ...) overlapping weights on a real FFT, which add up to 1 below Nyquist."""
    centres, shells = np.linspace(1.5, size / 2 - 1, _BANDS), shell_numbers(size)
    return np.array([np.interp(shells, centres, own) * (shells < size // 2) for own in np.eye(len(centres))], "f4")


class Agreement:
    """The signal's power is taken as a spectrum times an envelope, which is 0 outside the (size,) * 3 `support`."""

    def __init__(self, pair: np.ndarray, support: np.ndarray, grid: Grid) -> None:
        self._support, self._parts = support, self._split(pair)
        first, second = self._parts.reshape(2, len(self._parts[0]), -1) / np.float32(pair.std() + 1e-30)
        inside = (support / support.sum()).ravel()
        self._noise = (first - second) ** 2 @ inside / 2 + np.float32(1e-9)
        products, envelope = first * second, support.ravel()
        blur = max(DOMAIN_ANGSTROM / grid.pixel_angstrom, 1.5)
        for last in (False, False, True):
            self._signal = np.maximum(products @ (envelope * inside) / (envelope**2 @ inside), 1e-3 * self._noise)
            if not last:
                worth = self._signal / (self._noise + self._signal) ** 2
                local = ndimage.gaussian_filter((worth @ products).reshape(support.shape), blur, truncate=3).ravel()
                envelope = np.maximum(local / np.float32(worth @ self._signal), 0) * support.ravel()
                envelope = envelope / (envelope @ inside + 1e-30) + np.float32(_ENVELOPE_FLOOR)
        self.envelope = envelope.reshape(support.shape) * support

    @staticmethod
    def _split(maps: np.ndarray) -> np.ndarray:
        spectra = fft.rfftn(maps.astype(np.float32), axes=(1, 2, 3))[:, None] * _bands(maps.shape[-1])
        return fft.irfftn(spectra, maps.shape[1:], axes=(2, 3, 4), overwrite_x=True)

    @cached_property
    def _gains(self) -> np.ndarray:
        ratios = np.multiply.outer(np.float32(2 * self._signal / self._noise), self.envelope)
        return ratios / (1 + ratios) * self._support

    def mean(self) -> np.ndarray:
        """Return the filtered mean of the two estimates."""
        return np.einsum("bzyx,bzyx->zyx", self._gains, self._parts[0] + self._parts[1]) / 2

    def each(self) -> np.ndarray:
        """Return both estimates, each filtered for its own noise, which is twice that of their mean."""
        return np.einsum("bzyx,hbzyx->hzyx", self._gains / (2 - self._gains), self._parts)

    @property
    def degrees_of_freedom(self) -> float:
        """How many independent values the filter lets through."""
        size = len(self._support)
        twice = np.where(np.arange(size // 2 + 1) == 0, 1, 2)
        return float(self._gains.sum(axis=(1, 2, 3)) @ (_bands(size) @ twice).sum(axis=(1, 2))) / size**3
