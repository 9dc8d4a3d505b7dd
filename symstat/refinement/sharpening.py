"""A map's B-factor, and the map sharpened by it."""

from __future__ import annotations

import numpy as np

from symstat.imaging.grid import soft_edge
from symstat.refinement import shells
from symstat.refinement.fsc import Fsc

_GUINIER_FROM_ANGSTROM = 10.0  # coarser detail follows the particle's shape, and not Wilson's statistics
_LEAST_SHELLS = 5


def _weights(fsc: Fsc, last_shell: int) -> np.ndarray:
    """The correlation of each shell of the whole map with the true one, falling softly to zero after the last."""
    curve = fsc.corrected.clip(0, 1)
    return np.sqrt(2 * curve / (1 + curve)) * soft_edge(np.arange(len(curve)), last_shell + 2, 3)


def b_factor_angstrom2(masked: np.ndarray, fsc: Fsc, last_shell: int) -> float | None:
    """From the slope of the Guinier plot: negative, to sharpen. None if the map has too little fine detail."""
    spectrum, field = shells.transform(masked), fsc.grid.field_angstrom
    used = np.arange(int(np.ceil(field / _GUINIER_FROM_ANGSTROM)), last_shell + 1)
    if len(used) < _LEAST_SHELLS:
        return None
    power = shells.products(spectrum, spectrum).power / shells.voxel_counts(len(masked) // 2)
    amplitudes = (np.sqrt(power) * _weights(fsc, last_shell + 2))[used]
    return min(4 * float(np.polyfit((used / field) ** 2, np.log(amplitudes + 1e-30), 1)[0]), 0.0)


def sharpened(volume: np.ndarray, fsc: Fsc, last_shell: int, b_factor: float) -> np.ndarray:
    frequencies = np.minimum(np.arange(len(volume) // 2), last_shell + 2) / fsc.grid.field_angstrom
    return shells.filtered(shells.transform(volume), _weights(fsc, last_shell) * np.exp(-b_factor * frequencies**2 / 4))
