"""The contrast transfer function, in RELION's convention: positive at low frequency, so protein is white."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np


@dataclass(frozen=True)
class CtfParameters:
    """One value per particle in every field. Underfocus is positive. Images that are `corrected` have no CTF left."""

    defocus_u_angstrom: np.ndarray
    defocus_v_angstrom: np.ndarray
    defocus_angle_degrees: np.ndarray
    voltage_kv: np.ndarray
    spherical_aberration_mm: np.ndarray
    amplitude_contrast: np.ndarray
    phase_shift_degrees: np.ndarray
    b_factor_angstrom2: np.ndarray
    scale: np.ndarray
    phase_flipped: np.ndarray
    premultiplied: np.ndarray
    corrected: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if not np.size(self.corrected):
            object.__setattr__(self, "corrected", np.zeros(np.shape(self.premultiplied), bool))

    def take(self, rows: np.ndarray) -> CtfParameters:
        return CtfParameters(*(getattr(self, item.name)[rows] for item in fields(self)))


def wavelength_angstrom(voltage_kv: np.ndarray) -> np.ndarray:
    volts = voltage_kv * 1e3
    return 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))


def ctf_values(ctf: CtfParameters, frequencies: np.ndarray, even_phases: np.ndarray | None = None) -> np.ndarray:
    """(N, M) float32 values at (M, 2) frequencies (x, y) in 1/angstrom, before any flipping or premultiplying.

    The (M,) `even_phases` of other aberrations are taken from its phase.
    """
    wavelength = wavelength_angstrom(ctf.voltage_kv)
    mean = np.pi * wavelength * (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2
    astigmatism = np.pi * wavelength * (ctf.defocus_u_angstrom - ctf.defocus_v_angstrom) / 2
    angle = 2 * np.radians(ctf.defocus_angle_degrees)
    spherical = -np.pi / 2 * ctf.spherical_aberration_mm * 1e7 * wavelength**3
    constant = np.radians(ctf.phase_shift_degrees) + np.arcsin(ctf.amplitude_contrast)
    coefficients = np.stack([mean, astigmatism * np.cos(angle), astigmatism * np.sin(angle), spherical, constant], 1)
    x, y = frequencies.T
    square = x * x + y * y
    terms = np.stack([square, x * x - y * y, 2 * x * y, square**2, np.ones_like(x)])
    phases = coefficients.astype(np.float32) @ terms.astype(np.float32)
    values = np.sin(phases if even_phases is None else phases - even_phases.astype(np.float32))
    if ctf.b_factor_angstrom2.any():
        values *= np.exp(np.outer(-ctf.b_factor_angstrom2 / 4, square).astype(np.float32))
    values *= ctf.scale[:, None].astype(np.float32)
    return values
