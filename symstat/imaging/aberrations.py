"""Beam tilt, Zernike terms and anisotropic magnification, as RELION 3.1 and later define them."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import count
from typing import Iterator, Sequence

import numpy as np
from scipy import special

from symstat.imaging.ctf import wavelength_angstrom


@dataclass(frozen=True)
class Aberrations:
    """Of one optics group. The Zernike coefficients are in radians, for frequencies in 1/angstrom."""

    magnification: np.ndarray = field(default_factory=lambda: np.eye(2))
    odd_zernike: Sequence[float] = ()
    even_zernike: Sequence[float] = ()
    beam_tilt_mrad: Sequence[float] = (0.0, 0.0)
    spherical_aberration_mm: float = 0.0
    voltage_kv: float = 300.0

    def true_frequencies(self, recorded: np.ndarray) -> np.ndarray:
        """(M, 2) the specimen's frequencies behind those of an image."""
        return recorded @ self.magnification.T

    def even_phases(self, recorded: np.ndarray) -> np.ndarray:
        """(M,) what is taken from the phase of the CTF."""
        return _zernike_sum(self.even_zernike, 0, self.true_frequencies(recorded))

    def odd_phases(self, recorded: np.ndarray) -> np.ndarray:
        """(M,) what the microscope has added to the phases of an image."""
        frequencies = self.true_frequencies(recorded)
        scale = -2e4 * np.pi * self.spherical_aberration_mm * wavelength_angstrom(np.array(self.voltage_kv)) ** 2
        coma = scale * (frequencies**2).sum(axis=1) * (frequencies @ np.array(self.beam_tilt_mrad))
        return coma + _zernike_sum(self.odd_zernike, 1, frequencies)


def _orders(parity: int) -> Iterator[tuple[int, int]]:
    """The radial and the azimuthal order of each coefficient in turn."""
    return ((radial, azimuthal) for radial in count(parity, 2) for azimuthal in range(-radial, radial + 1, 2))


def _zernike_sum(coefficients: Sequence[float], parity: int, frequencies: np.ndarray) -> np.ndarray:
    radii, angles = np.hypot(*frequencies.T), np.arctan2(frequencies[:, 1], frequencies[:, 0])
    total = np.zeros(len(radii))
    for coefficient, (radial, azimuthal) in zip(coefficients, _orders(parity)):
        fold, degree = abs(azimuthal), (radial - abs(azimuthal)) // 2
        along = (-1) ** degree * radii**fold * special.eval_jacobi(degree, fold, 0, 1 - 2 * radii**2)
        total += coefficient * along * (np.sin if azimuthal < 0 else np.cos)(fold * angles)
    return total
