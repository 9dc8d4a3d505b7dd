"""The one filter: a Wiener filter by frequency and by position, from the agreement of two estimates of one map."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import shell_numbers

DOMAIN_ANGSTROM = 6.0  # the blur of a map's local power
_BANDS = 5
_OUTSIDE = 0.05  # of a support's peak; resampling leaves ripples below this
_ENVELOPE_FLOOR = 0.02  # of its mean, so that a place which was missed can still grow


@lru_cache(maxsize=8)
def _bands(size: int) -> np.ndarray:
    """(bands, ...) overlapping weights on a real FFT, which add up to 1 below Nyquist."""
    centres, shells = np.linspace(1.5, size / 2 - 1, _BANDS), shell_numbers(size)
    return np.array([np.interp(shells, centres, own) * (shells < size // 2) for own in np.eye(len(centres))], "f4")


def _split(maps: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
    """Return the (2, bands, ...) parts of two maps within a box. Each axis is cut as soon as it is transformed."""
    size, spectra = maps.shape[-1], fft.rfftn(maps.astype(np.float32), axes=(1, 2, 3))
    parts = np.empty((2, _BANDS, *maps[0][box].shape), np.float32)
    for number, band in enumerate(_bands(size)):
        reach = np.flatnonzero(band[0, 0]).max() + 1
        part = fft.ifft(spectra[..., :reach] * band[..., :reach], axis=1, overwrite_x=True)[:, box[0]]
        part = fft.ifft(part, axis=2, overwrite_x=True)[:, :, box[1]]
        parts[:, number] = fft.irfft(part, size, axis=3)[..., box[2]]
    return parts


class Agreement:
    """The signal's power is taken as a spectrum times an envelope, which is 0 outside the (size,) * 3 `support`.

    All work is done in the box round the support, which halves the time of a site's filter.
    """

    def __init__(self, pair: np.ndarray, support: np.ndarray, grid: Grid) -> None:
        self._size, self._box = len(support), ndimage.find_objects(np.uint8(support >= _OUTSIDE * support.max()))[0]
        self._support = support = support[self._box]
        self._parts = _split(pair, self._box)
        first, second = self._parts.reshape(2, _BANDS, -1) / np.float32(pair.std() + 1e-30)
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
        ratios = np.multiply.outer(
            np.float32(2 * self._signal / self._noise), envelope.reshape(support.shape) * support
        )
        self._gains = ratios / (1 + ratios) * support

    def mean(self) -> np.ndarray:
        """Return the filtered mean of the two estimates."""
        return self._placed(np.einsum("bzyx,bzyx->zyx", self._gains, self._parts[0] + self._parts[1]) / 2)

    def each(self) -> np.ndarray:
        """Return both estimates, each filtered for its own noise, which is twice that of their mean."""
        gains = self._gains / (2 - self._gains)
        return np.stack([self._placed(np.einsum("bzyx,bzyx->zyx", gains, parts)) for parts in self._parts])

    def _placed(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros((self._size,) * 3, np.float32)
        volume[self._box] = values
        return volume

    @property
    def degrees_of_freedom(self) -> float:
        """How many independent values the filter lets through."""
        twice = np.where(np.arange(self._size // 2 + 1) == 0, 1, 2)
        return float(self._gains.sum(axis=(1, 2, 3)) @ (_bands(self._size) @ twice).sum(axis=(1, 2))) / self._size**3
