"""The working grid: images as their independent Fourier coefficients inside the Nyquist circle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from symstat.compiled import fast_kernel

OVERSAMPLING = 1.5  # of images that are interpolated


@dataclass(frozen=True)
class Grid:
    """An even number of pixels across a field. The origin is at index size / 2, and arrays run [z, y, x].

    A spectrum is a row of M complex values: half of the plane, without the constant term.
    """

    size: int
    field_angstrom: float

    def __reduce__(self) -> tuple[type, tuple[int, float]]:
        return Grid, (self.size, self.field_angstrom)  # leaves the cached tables behind

    @property
    def pixel_angstrom(self) -> float:
        return self.field_angstrom / self.size

    @cached_property
    def indices(self) -> np.ndarray:
        """(M, 2) integer frequencies (x, y), in cycles per field."""
        half = self.size // 2
        y, x = np.mgrid[1 - half : half, 0:half]
        keep = (np.hypot(x, y) < half - 0.5) & ((x > 0) | (y > 0))
        return np.stack([x[keep], y[keep]], axis=1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """(M, 2) frequencies in 1/angstrom."""
        return self.indices / self.field_angstrom

    @cached_property
    def radii(self) -> np.ndarray:
        """(M,) lengths of `indices`."""
        return np.hypot(*self.indices.T)

    @cached_property
    def shells(self) -> np.ndarray:
        """(M,) shell numbers, from 1 to size / 2 - 1."""
        return np.rint(self.radii).astype(int)

    @cached_property
    def shell_members(self) -> np.ndarray:
        """(M, size / 2) indicator of each coefficient's shell."""
        return np.eye(self.size // 2, dtype=np.float32)[self.shells]

    @cached_property
    def _cells(self) -> np.ndarray:
        """(M,) flat places in a half plane of size - 1 rows and size / 2 columns."""
        x, y = self.indices.T
        return (y + self.size // 2 - 1) * (self.size // 2) + x

    @cached_property
    def _shell_averaging(self) -> np.ndarray:
        matrix = self.shell_members / np.maximum(self.shell_members.sum(axis=0), 1)
        matrix[:, 0] = matrix[:, 1]
        return matrix

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """(..., M) real values averaged by shell. The empty shell 0 repeats shell 1."""
        return values @ self._shell_averaging

    def gaussian(self, sigma_angstrom: float) -> np.ndarray:
        """(M,) spectrum of a Gaussian blob of unit mass."""
        return np.exp(-2 * (np.pi * sigma_angstrom * self.radii / self.field_angstrom) ** 2).astype(np.float32)

    def band(self, share: float) -> Band:
        """The shells below a share of Nyquist."""
        return _band(self, 2 * int(np.ceil(share * self.size / 2)))

    def to_images(self, spectra: np.ndarray, oversampled: bool = False) -> np.ndarray:
        """(N, M) spectra to float32 images. Oversampled ones are sharpened for later bilinear interpolation."""
        return self.band(1).to_images(spectra, oversampled)

    def to_spectra(self, images: np.ndarray) -> np.ndarray:
        """(N, size, size) images to spectra."""
        along_y, along_x = _synthesis(self.size, self.size, self.size)
        rows = images.astype(np.float32, copy=False).reshape(-1, self.size) @ along_x.T
        rows = rows.view(np.complex64).reshape(len(images), self.size, -1)
        plane = np.matmul(along_y.conj().T * np.float32(self.size**2 / 2), rows)
        return plane.reshape(len(images), -1).take(self._cells, axis=1)

    def shifted(self, spectra: np.ndarray, shifts_angstrom: np.ndarray) -> np.ndarray:
        """Spectra of the images moved by (N, 2) shifts (x, y)."""
        half = self.size // 2
        turns = -2j * np.pi * shifts_angstrom[:, :, None] * np.arange(-half, half) / self.field_angstrom
        ramps = np.exp(turns).astype(np.complex64)
        return _ramped(spectra.astype(np.complex64, copy=False), ramps, self.indices + half)

    def distances_angstrom(self, dimensions: int, centre_angstrom: np.ndarray | None = None) -> np.ndarray:
        """Distance of each pixel or voxel from the origin, or from a centre (x, y[, z])."""
        centre = np.zeros(dimensions) if centre_angstrom is None else centre_angstrom
        axis = (np.arange(self.size) - self.size // 2) * self.pixel_angstrom
        offsets = np.meshgrid(*(axis - value for value in centre[::-1]), indexing="ij", sparse=True)
        return np.sqrt(sum(offset**2 for offset in offsets)).astype(np.float32)


@dataclass(frozen=True)
class Band:
    """The low frequencies of a grid: those of the smaller grid `inner`, found at the places `kept` of a spectrum."""

    grid: Grid
    inner: Grid
    kept: np.ndarray

    def cut(self, spectra: np.ndarray) -> np.ndarray:
        return spectra.take(self.kept, axis=-1)

    def to_images(self, spectra: np.ndarray, oversampled: bool = False) -> np.ndarray:
        """Like the whole grid's, for spectra that are cut to the band."""
        size, width = self.grid.size, self.inner.size
        along_y, along_x = _synthesis(size, width, int(size * OVERSAMPLING) if oversampled else size)
        plane = np.zeros((len(spectra), width - 1, width // 2), np.complex64)
        _scatter(spectra.astype(np.complex64, copy=False), self.inner._cells, plane.reshape(len(spectra), -1))
        rows = np.matmul(along_y, plane).view(np.float32).reshape(-1, width)
        return (rows @ along_x).reshape(len(spectra), len(along_y), len(along_y))


@lru_cache(maxsize=16)
def _band(grid: Grid, width: int) -> Band:
    return Band(grid, Grid(width, grid.field_angstrom), np.flatnonzero(grid.shells < width // 2))


@lru_cache(maxsize=16)
def _synthesis(size: int, width: int, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Fourier sums as matrices: complex along y, and from interleaved parts to real values along x.

    At these sizes two matrix products beat an FFT, and they skip the frequencies that are zero.
    """
    frequencies = np.arange(1 - width // 2, width // 2)
    waves = np.exp(2j * np.pi * np.outer(np.arange(pixels) - pixels // 2, frequencies) / pixels) / size
    if pixels > size:
        waves /= np.sinc(frequencies / pixels) ** 2
    along_x = np.ascontiguousarray(2 * waves[:, width // 2 - 1 :].conj(), np.complex64).view(np.float32)
    return waves.astype(np.complex64), np.ascontiguousarray(along_x.T)


@fast_kernel
def _scatter(spectra: np.ndarray, cells: np.ndarray, planes: np.ndarray) -> None:
    for n in range(len(spectra)):
        for m in range(len(cells)):
            planes[n, np.uint64(cells[m])] = spectra[n, m]


@fast_kernel
def _ramped(spectra: np.ndarray, ramps: np.ndarray, places: np.ndarray) -> np.ndarray:
    out = np.empty(spectra.shape, np.complex64)
    for n in range(len(spectra)):
        for m in range(len(places)):
            out[n, m] = spectra[n, m] * ramps[n, 0, np.uint64(places[m, 0])] * ramps[n, 1, np.uint64(places[m, 1])]
    return out


def soft_edge(distance: np.ndarray, radius: float, width: float) -> np.ndarray:
    """One well inside `radius`, falling as a cosine over the last `width`, and zero beyond."""
    return (0.5 - 0.5 * np.cos(np.pi * np.clip((radius - distance) / width, 0, 1))).astype(np.float32)
