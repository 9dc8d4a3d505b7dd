"""The working grid: images as their independent Fourier coefficients inside the Nyquist circle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft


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
    def _centring(self) -> np.ndarray:
        return (1 - 2 * (self.indices.sum(axis=1) % 2)).astype(np.float32)

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """(..., M) real values averaged by shell. The empty shell 0 repeats shell 1."""
        means = values @ self.shell_members / np.maximum(self.shell_members.sum(axis=0), 1)
        means[..., 0] = means[..., 1]
        return means

    def gaussian(self, sigma_angstrom: float) -> np.ndarray:
        """(M,) spectrum of a Gaussian blob of unit mass."""
        return np.exp(-2 * (np.pi * sigma_angstrom * self.radii / self.field_angstrom) ** 2).astype(np.float32)

    def to_images(self, spectra: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """(N, M) spectra to float32 images. Oversampled ones are sharpened for later bilinear interpolation."""
        size, half = self.size * oversampling, self.size // 2
        x, y = self.indices.T
        factor = self._centring / self.size**2
        if oversampling > 1:
            factor = factor / (np.sinc(x / size) * np.sinc(y / size)).astype(np.float32) ** 2
        plane = np.zeros((len(spectra), size * half), np.complex64)
        plane[:, (y % size) * half + x] = spectra * factor
        plane = plane.reshape(-1, size, half)
        plane[:, :-half:-1, 0] = plane[:, 1:half, 0].conj()
        # The columns past `half` are all zero, so only the second transform sees them.
        plane = fft.ifft(plane, axis=1, norm="forward", overwrite_x=True)
        return fft.irfft(plane, size, axis=2, norm="forward")

    def to_spectra(self, images: np.ndarray) -> np.ndarray:
        """(N, size, size) images to spectra."""
        x, y = self.indices.T
        plane = fft.rfft2(images.astype(np.float32, copy=False)).reshape(len(images), -1)
        return plane.take((y % self.size) * (self.size // 2 + 1) + x, axis=1) * self._centring

    def shifted(self, spectra: np.ndarray, shifts_angstrom: np.ndarray) -> np.ndarray:
        """Spectra of the images moved by (N, 2) shifts (x, y)."""
        half = self.size // 2
        turns = -2j * np.pi * shifts_angstrom[:, :, None] * np.arange(-half, half) / self.field_angstrom
        ramps = np.exp(turns).astype(np.complex64)
        x, y = self.indices.T + half
        return spectra * ramps[:, 0].take(x, axis=1) * ramps[:, 1].take(y, axis=1)

    def distances_angstrom(self, dimensions: int, centre_angstrom: np.ndarray | None = None) -> np.ndarray:
        """Distance of each pixel or voxel from the origin, or from a centre (x, y[, z])."""
        centre = np.zeros(dimensions) if centre_angstrom is None else centre_angstrom
        axis = (np.arange(self.size) - self.size // 2) * self.pixel_angstrom
        offsets = np.meshgrid(*(axis - value for value in centre[::-1]), indexing="ij", sparse=True)
        return np.sqrt(sum(offset**2 for offset in offsets)).astype(np.float32)


def soft_edge(distance: np.ndarray, radius: float, width: float) -> np.ndarray:
    """One well inside `radius`, falling as a cosine over the last `width`, and zero beyond."""
    return (0.5 - 0.5 * np.cos(np.pi * np.clip((radius - distance) / width, 0, 1))).astype(np.float32)
