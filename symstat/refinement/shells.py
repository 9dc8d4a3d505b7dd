"""Shell sums and filters of the real FFTs of cubic maps. Shell k lies at k cycles per field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from symstat.compiled import fast_kernel


class Products(NamedTuple):
    """(size / 2,) sums by shell of the cross power of two maps, and of the power of each."""

    cross: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def power(self) -> np.ndarray:
        return np.sqrt(self.first * self.second)

    @property
    def correlation(self) -> np.ndarray:
        return self.cross / np.maximum(self.power, 1e-300)


def transform(volume: np.ndarray) -> np.ndarray:
    return fft.rfftn(volume.astype(np.float32, copy=False))


def products(first: np.ndarray, second: np.ndarray) -> Products:
    """Of two transforms."""
    return Products(*_shell_sums(first, second))


def filtered(spectrum: np.ndarray, factors: np.ndarray, size: int | None = None) -> np.ndarray:
    """The map of a transform whose shells are scaled by the factors, and zero beyond them.

    On a smaller `size` its Fourier coefficients stay as they are, like those of images that are cut to a band.
    """
    size = size or len(spectrum)
    scaled = _scaled(spectrum, factors[: size // 2].astype(np.float32), size)
    return fft.irfftn(scaled, (size,) * 3, overwrite_x=True)


def voxel_counts(shells: int) -> np.ndarray:
    """How many Fourier voxels each shell has."""
    return 4 * np.pi * np.arange(shells) ** 2 + 1


@fast_kernel
def _shell_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size = len(first)
    sums = np.zeros((3, size // 2))
    for k, j in np.ndindex(size, size):
        square = min(k, size - k) ** 2 + min(j, size - j) ** 2
        for i in range(size // 2):
            shell = int(np.sqrt(square + i * i) + 0.5)
            if shell >= size // 2:
                break
            a, b, both_signs = first[k, j, i], second[k, j, i], 2.0 if i else 1.0
            sums[0, shell] += both_signs * (a.real * b.real + a.imag * b.imag)
            sums[1, shell] += both_signs * (a.real * a.real + a.imag * a.imag)
            sums[2, shell] += both_signs * (b.real * b.real + b.imag * b.imag)
    return sums


@fast_kernel
def _scaled(spectrum: np.ndarray, factors: np.ndarray, size: int) -> np.ndarray:
    out, half = np.zeros((size, size, size // 2 + 1), np.complex64), size // 2
    for z in range(1 - half, half):
        for y in range(1 - half, half):
            for x in range(half):
                shell = int(np.sqrt(z * z + y * y + x * x) + 0.5)
                if shell >= len(factors):
                    break
                out[z, y, x] = spectrum[z, y, x] * factors[shell]
    return out
