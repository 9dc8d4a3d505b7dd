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
    def by_x(self) -> np.ndarray:
        """(M, 3) `indices` beside their numbers, in order of x."""
        order = np.argsort(self.indices[:, 0], kind="stable")
        return np.ascontiguousarray(np.column_stack([self.indices[order], order]))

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
    def _shell_averaging(self) -> np.ndarray:
        matrix = self.shell_members / np.maximum(self.shell_members.sum(axis=0), 1)
        matrix[:, 0] = matrix[:, 1]
        return matrix

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """(..., M) real values averaged by shell. The empty shell 0 repeats shell 1."""
        return values @ self._shell_averaging

    def by_coefficient(self, shell_values: np.ndarray) -> np.ndarray:
        """(..., M) from (..., size / 2) values by shell."""
        rows = shell_values.reshape(-1, shell_values.shape[-1])
        return _picked(rows, np.arange(len(rows)), self.shells).reshape(*shell_values.shape[:-1], -1)

    def gaussian(self, sigma_angstrom: float) -> np.ndarray:
        """(M,) spectrum of a Gaussian blob of unit mass."""
        return np.exp(-2 * (np.pi * sigma_angstrom * self.radii / self.field_angstrom) ** 2).astype(np.float32)

    def band(self, fraction: float) -> Band:
        """The shells below a fraction of Nyquist."""
        return _band(self, 2 * int(np.ceil(fraction * self.size / 2)))

    def band_of(self, size: int) -> Band:
        """The shells of a grid of that even size."""
        return _band(self, size)

    def to_images(self, spectra: np.ndarray, oversampled: bool = False) -> np.ndarray:
        """(N, M) spectra to float32 images. Oversampled ones are sharpened for later bilinear interpolation."""
        return self.band(1).to_images(spectra, oversampled)

    def to_spectra(self, images: np.ndarray, pixel_angstrom: float | None = None) -> np.ndarray:
        """Spectra of (N, box, box) images whose origin is at index box // 2, by default with the grid's pixels.

        Two matrix products give only the wanted frequencies. That is quicker than a whole FFT, and exact for odd boxes
        and for a field that differs from the grid's.
        """
        waves = analysis_waves(self, images.shape[-1], pixel_angstrom or self.pixel_angstrom)
        return analysed_images(np.ascontiguousarray(images, np.float32), waves, self.by_x)

    def shifted(self, spectra: np.ndarray, shifts_angstrom: np.ndarray) -> np.ndarray:
        """Spectra of the images moved by (N, 2) shifts (x, y)."""
        steps = np.exp(-2j * np.pi * shifts_angstrom / self.field_angstrom).astype(complex)
        return _ramped(spectra.astype(np.complex64, copy=False), steps, self.indices, self.size // 2)

    @cached_property
    def _mirror_columns(self) -> np.ndarray:
        (x, y), lookup = self.indices.T, np.zeros((self.size // 2, self.size), int)
        lookup[x, y] = np.arange(len(x))
        return lookup[x, np.where(x > 0, -y, y)]

    def mirrored(self, spectra: np.ndarray) -> np.ndarray:
        """Spectra of the images with y negated."""
        result, on_axis = _picked(spectra, np.arange(len(spectra)), self._mirror_columns), self.indices[:, 0] == 0
        result[:, on_axis] = result[:, on_axis].conj()
        return result

    def distances_angstrom(self, dimensions: int, centre_angstrom: np.ndarray | None = None) -> np.ndarray:
        """Distance of each pixel or voxel from the origin, or from a centre (x, y[, z])."""
        centre = np.zeros(dimensions) if centre_angstrom is None else centre_angstrom
        axis = (np.arange(self.size) - self.size // 2) * self.pixel_angstrom
        offsets = np.meshgrid(*(axis - value for value in centre[::-1]), indexing="ij", sparse=True)
        return np.sqrt(sum(offset**2 for offset in offsets)).astype(np.float32)


@dataclass(frozen=True)
class Band:
    """The low frequencies of a grid: those of the smaller grid `inner`, found at the positions `kept` of a spectrum."""

    grid: Grid
    inner: Grid
    kept: np.ndarray

    def cut(self, spectra: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return _picked(spectra, np.arange(len(spectra)) if rows is None else rows, self.kept)

    def to_images(self, spectra: np.ndarray, oversampled: bool = False) -> np.ndarray:
        """Like the whole grid's, for spectra that are cut to the band."""
        waves = synthesis_waves(self.grid.size, self.inner.size, oversampled)
        return synthesised_images(np.ascontiguousarray(spectra, np.complex64), *waves, self.inner.by_x)


@lru_cache(maxsize=64)
def _band(grid: Grid, width: int) -> Band:
    return Band(grid, Grid(width, grid.field_angstrom), np.flatnonzero(grid.shells < width // 2))


@lru_cache(maxsize=64)
def fourier_rows(grid: Grid, box: int, pixel_angstrom: float) -> np.ndarray:
    """(size - 1, box) Fourier sums from a row of pixels to the grid's frequencies 1 - size / 2 ... size / 2 - 1."""
    positions = (np.arange(box) - box // 2) * pixel_angstrom / grid.field_angstrom
    inside = (positions > -0.5 - 1e-6) & (positions < 0.5 - 1e-6)
    frequencies = np.arange(1 - grid.size // 2, grid.size // 2)
    rows = np.exp(-2j * np.pi * np.outer(frequencies, positions)) * inside * pixel_angstrom / grid.pixel_angstrom
    return rows.astype(np.complex64)


def analysis_waves(grid: Grid, box: int, pixel_angstrom: float) -> np.ndarray:
    """(size, box) the real and then the imaginary parts of the rows from frequency 0 on."""
    rows = fourier_rows(grid, box, pixel_angstrom)[grid.size // 2 - 1 :]
    return np.concatenate([rows.real, rows.imag])


@lru_cache(maxsize=16)
def synthesis_waves(size: int, width: int, oversampled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fourier sums as real matrices: cosines and then sines along y, and from interleaved parts to values along x."""
    frequencies, pixels = np.arange(width // 2), int(size * OVERSAMPLING) if oversampled else size
    waves = np.exp(2j * np.pi * np.outer(np.arange(pixels) - pixels // 2, frequencies) / pixels) / size
    if pixels > size:
        waves /= np.sinc(frequencies / pixels) ** 2
    along_x = np.ascontiguousarray(2 * waves.conj(), np.complex64).view(np.float32)
    return np.hstack([waves.real, waves.imag]).astype(np.float32), np.ascontiguousarray(along_x.T)


@fast_kernel
def _picked(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """NumPy's take is slower, and would first copy all of a record's spectrum."""
    out = np.empty((len(rows), len(columns)), values.dtype)
    for n in range(len(rows)):
        row, picked = values[rows[n]], out[n]
        for m in range(len(columns)):
            picked[m] = row[np.uint64(columns[m])]
    return out


@fast_kernel
def analysed_images(images: np.ndarray, waves: np.ndarray, by_x: np.ndarray) -> np.ndarray:
    """Each product covers all images, as threads that call BLAS for every image keep taking each other's buffers."""
    count, (size, box) = len(images), waves.shape
    along_x = waves @ images.reshape(count * box, box).T
    # Sums with cosines and with sines serve positive and negative y alike.
    both = (along_x.reshape(size * count, box) @ waves.T).reshape(size, count, size)
    half, spectra = np.uint64(size // 2), np.empty((count, len(by_x)), np.complex64)
    for n in range(len(spectra)):
        for m in range(len(by_x)):
            x, y = np.uint64(by_x[m, 0]), np.uint64(abs(by_x[m, 1]))
            sign = np.float32(-1 if by_x[m, 1] < 0 else 1)
            real = both[x, n, y] - sign * both[x + half, n, y + half]
            spectra[n, np.uint64(by_x[m, 2])] = complex(real, both[x + half, n, y] + sign * both[x, n, y + half])
    return spectra


@fast_kernel
def synthesised_images(spectra: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, by_x: np.ndarray) -> np.ndarray:
    count, (pixels, width) = len(spectra), along_y.shape
    half = width // 2
    both = np.zeros((half, 2, count, width), np.float32)  # x, real or imaginary, image, cosines and then sines along y
    for n in range(len(spectra)):
        for m in range(len(by_x)):
            x, y, value = np.uint64(by_x[m, 0]), np.uint64(abs(by_x[m, 1])), spectra[n, np.uint64(by_x[m, 2])]
            sign, sine = np.float32(-1 if by_x[m, 1] < 0 else 1), y + np.uint64(half)
            both[x, 0, n, y] += value.real
            both[x, 1, n, y] += value.imag
            both[x, 0, n, sine] -= sign * value.imag
            both[x, 1, n, sine] += sign * value.real
    columns = (both.reshape(width * count, width) @ along_y.T).reshape(width, count * pixels)
    return (columns.T @ along_x).reshape(count, pixels, pixels)


@fast_kernel
def _ramped(spectra: np.ndarray, steps: np.ndarray, indices: np.ndarray, half: int) -> np.ndarray:
    """Each coefficient times the (N, 2) phase steps, raised to its frequencies."""
    out, ramps = np.empty(spectra.shape, np.complex64), np.empty((2, 2 * half), np.complex64)
    for n in range(len(spectra)):
        for axis in range(2):
            phase = 1 + 0j
            for k in range(half):
                ramps[axis, half + k], ramps[axis, half - k] = phase, phase.conjugate()
                phase *= steps[n, axis]
        for m in range(len(indices)):
            x, y = np.uint64(indices[m, 0] + half), np.uint64(indices[m, 1] + half)
            out[n, m] = spectra[n, m] * ramps[0, x] * ramps[1, y]
    return out


def soft_edge(distance: np.ndarray, radius: float, width: float) -> np.ndarray:
    """One well inside `radius`, falling as a cosine over the last `width`, and zero beyond."""
    return (0.5 - 0.5 * np.cos(np.pi * np.clip((radius - distance) / width, 0, 1))).astype(np.float32)
