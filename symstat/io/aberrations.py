"""The aberrations that a particle file gives for each optics group."""

from __future__ import annotations

import numpy as np

from symstat.errors import InputError
from symstat.imaging.aberrations import Aberrations
from symstat.io import labels
from symstat.io.optics import optics_rows
from symstat.io.particles import Particles

_MTF = "rlnMtfFileName"


def read_aberrations(particles: Particles) -> dict[int, Aberrations]:
    """By the number of the optics group."""
    rows, ctf, found = optics_rows(particles.path, particles.table, particles.optics), particles.ctf, {}
    for group, first in zip(*np.unique(particles.optics_groups, return_index=True)):
        odd, even, *tilts = (
            _numbers(particles, label, int(rows[first])) for label in (*labels.ZERNIKE, *labels.BEAM_TILT)
        )
        found[int(group)] = Aberrations(
            np.eye(2) if particles.magnification is None else particles.magnification[first],
            odd,
            even,
            [sum(own) for own in tilts],
            0.0 if ctf is None else float(ctf.spherical_aberration_mm[first]),
            300.0 if ctf is None else float(ctf.voltage_kv[first]),
        )
    return found


def applied_terms(groups: dict[int, Aberrations]) -> list[str]:
    """The names of those that some group has."""
    present = {
        "beam tilt": any(any(own.beam_tilt_mrad) and own.spherical_aberration_mm for own in groups.values()),
        "odd Zernike terms": any(any(own.odd_zernike) for own in groups.values()),
        "even Zernike terms": any(any(own.even_zernike) for own in groups.values()),
        "anisotropic magnification": any((own.magnification != np.eye(2)).any() for own in groups.values()),
    }
    return [name for name, has in present.items() if has]


def unapplied_terms(particles: Particles) -> list[str]:
    """What the file says about the image model that `Aberrations` does not hold."""
    terms = list(particles.dropped_terms)
    if _MTF in particles.optics:
        terms.append(f"the detector's MTF ({_MTF}), which only changes the B-factor")
    if particles.ctf is None:
        terms += [label for label in (*labels.BEAM_TILT, labels.ZERNIKE[1]) if label in particles.optics]
    return terms


def _numbers(particles: Particles, label: str, row: int) -> list[float]:
    """Of a cell of the optics table that holds one number, or a list such as [1.5,0,-2]."""
    text = particles.optics.text(label, row) if label in particles.optics else ""
    try:
        numbers = [float(part) for part in text.strip("[]").split(",") if part.strip()]
    except ValueError:
        numbers = [np.nan]
    if not np.isfinite(numbers).all():
        raise InputError(
            f"{particles.path}, row {row + 1} of data_optics: {label} is {text[:40]!r}, which does not hold finite "
            "numbers. Correct it or remove the column."
        )
    return numbers
