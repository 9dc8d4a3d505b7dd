"""From tables with RELION's labels to `Particles`. Every format passes through here."""

from __future__ import annotations

from pathlib import Path
from typing import Mapping, Sequence

import numpy as np

from symstat.errors import InputError
from symstat.imaging.ctf import CtfParameters
from symstat.io import cells, labels
from symstat.io.angles import euler_degrees_to_poses
from symstat.io.locations import StackSearch
from symstat.io.optics import modernise, optics_rows
from symstat.io.particles import Particles
from symstat.io.star import Table

_MANY_ZERO_POSES = 0.01
_LARGEST_ANGLE_DEGREES = 1e6
_LARGEST_SHIFT = 1e5
_LARGEST_DEFOCUS_ANGSTROM = 1e7
_LARGEST_DEFOCUS_MICRONS = 20
_LEAST_PHASE_PLATE_RADIANS = 0.1
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def interpret(
    path: Path,
    table: Table,
    optics: Table | None,
    *,
    source: str,
    stack_search: StackSearch,
    pixel_size_angstrom: float | None = None,
    notes: Sequence[str] = (),
    other_tables: Sequence[Table] = (),
    names_in_file: Mapping[str, str] | None = None,
) -> Particles:
    """`names_in_file` gives, for messages, what another format calls a label."""
    table, optics = modernise(path, table, optics, pixel_size_angstrom)
    values = _Values(path, table, optics, names_in_file or {})
    angles = np.column_stack([values.within(label, _LARGEST_ANGLE_DEGREES) for label in labels.ANGLES])
    if values.refusals:
        raise InputError(values.refusals[0])
    pixel_sizes = values.read(labels.PIXEL_SIZE, np.nan)
    pixel_sizes = np.where(pixel_sizes > 0, pixel_sizes, np.nan)
    origins, ctf, magnification = _origins(values, pixel_sizes), _ctf(values), _magnification(values)
    signs = values.read(labels.IMAGE_SIGN, 1)
    values.require(labels.IMAGE_SIGN, np.abs(signs) == 1, "1 or -1")
    halves = values.read(labels.HALF_SET, 0)
    doubts = _doubts(values, angles, halves, ctf)
    return Particles(
        path=path,
        source=source,
        poses=euler_degrees_to_poses(angles),
        origins_angstrom=origins,
        pixel_size_angstrom=pixel_sizes,
        ctf=ctf,
        magnification=magnification,
        image_sign=np.where(signs < 0, -1, 1),
        half_sets=np.where(np.isin(halves, (1, 2)), halves, 0).astype(int),
        optics_groups=values.read(labels.OPTICS_GROUP, 1).astype(int),
        notes=(*notes, *doubts, *_notes(values)),
        warnings=tuple(doubts),
        table=table,
        optics=optics,
        file_rows=np.arange(1, len(table) + 1),
        stack_search=stack_search,
        image_refusals=tuple(values.refusals),
        other_tables=tuple(other_tables),
    )


def without_optical_columns(particles: Particles) -> Particles:
    """Drop per-particle copies of the optics, which a table that we made ourselves has no need to keep."""
    return particles.without(labels.OF_OPTICS)


class _Values:
    """Per-particle numbers from either table. Faults are collected, as they matter to image jobs only."""

    def __init__(self, path: Path, table: Table, optics: Table, names_in_file: Mapping[str, str]) -> None:
        self.path, self.table, self.optics, self.names_in_file = path, table, optics, names_in_file
        self.optics_rows = optics_rows(path, table, optics)
        self.refusals: list[str] = []

    def __contains__(self, label: str) -> bool:
        return label in self.table or label in self.optics

    def read(self, label: str, default: float) -> np.ndarray:
        if self._in_optics(label):
            return self.optics.numbers(label)[self.optics_rows]
        return self.table.numbers(label) if label in self.table else np.full(len(self.table), float(default))

    def within(self, label: str, limit: float, default: float = 0) -> np.ndarray:
        return self.between(label, -limit, limit, default)

    def between(self, label: str, low: float, high: float, default: float = 0) -> np.ndarray:
        values = self.read(label, default)
        self.require(label, ~np.isnan(values), "a finite number")
        self.require(label, (values >= low) & (values <= high), f"between {low:g} and {high:g}")
        return values

    def flag(self, label: str) -> np.ndarray:
        if label not in self.optics:
            return np.zeros(len(self.table), bool)
        words = [_TRUTH.get(text.lower(), np.nan) for text in cells.texts(label, self.optics.columns[label])]
        values = np.fmax(np.array(words, float), self.optics.numbers(label))[self.optics_rows]
        self.require(label, np.isin(values, (0, 1)), "0 or 1")
        return values == 1

    def require(self, label: str, good: np.ndarray, expected: str) -> None:
        if good.all() or label not in self:
            return
        row = int(good.argmin())
        holder, place = (self.optics, self.optics_rows[row]) if self._in_optics(label) else (self.table, row)
        group = f" (optics group {holder.text(labels.OPTICS_GROUP, place)})" if holder is self.optics else ""
        self.refusals.append(
            f"{self.path}, row {row + 1}{group}: {self.name(label)} is {holder.text(label, place)[:40]!r}, which is "
            f"not {expected}. Correct the value or remove the row."
        )

    def require_together(self, group: Sequence[str]) -> bool:
        """Whether all of some columns are there. Having only a part of them is a fault."""
        present, absent = ([self.name(label) for label in group if (label in self) == state] for state in (True, False))
        if present and absent:
            self.refusals.append(f"{self.path} has {present[0]} but no {', '.join(absent)}. Add what is missing.")
        return not absent

    def name(self, label: str) -> str:
        return self.names_in_file.get(label, label)

    def _in_optics(self, label: str) -> bool:
        # Where both tables have a label, RELION takes the microscope's values from the optics and others per particle.
        return label in self.optics and (label in labels.OF_OPTICS or label not in self.table)


def _origins(values: _Values, pixel_sizes: np.ndarray) -> np.ndarray:
    in_pixels = not any(label in values for label in labels.ORIGINS_ANGSTROM)
    pair = labels.ORIGINS_PIXELS if in_pixels else labels.ORIGINS_ANGSTROM
    origins = np.column_stack([values.within(label, _LARGEST_SHIFT) for label in pair])
    values.require_together(pair)
    with np.errstate(over="ignore"):
        return np.where(origins == 0, 0.0, origins * pixel_sizes[:, None]) if in_pixels else origins


def _ctf(values: _Values) -> CtfParameters | None:
    if labels.DEFOCUS_U not in values and labels.DEFOCUS_V not in values:
        return None
    defocus_u = values.within(labels.DEFOCUS_U, _LARGEST_DEFOCUS_ANGSTROM)
    defocus_v = values.within(labels.DEFOCUS_V, _LARGEST_DEFOCUS_ANGSTROM) if labels.DEFOCUS_V in values else defocus_u
    if not defocus_u.any() and not defocus_v.any():
        return None
    needed = (labels.DEFOCUS_U, labels.VOLTAGE, labels.SPHERICAL_ABERRATION, labels.AMPLITUDE_CONTRAST)
    if not values.require_together(needed + (labels.DEFOCUS_V,) * (labels.DEFOCUS_V in values)):
        return None
    if (np.abs(defocus_u) < _LARGEST_DEFOCUS_MICRONS).all():
        values.require(labels.DEFOCUS_U, defocus_u == 0, "in angstroms, but like every other defocus in micrometres")
    return CtfParameters(
        defocus_u_angstrom=defocus_u,
        defocus_v_angstrom=defocus_v,
        defocus_angle_degrees=values.within(labels.DEFOCUS_ANGLE, _LARGEST_ANGLE_DEGREES),
        voltage_kv=values.between(labels.VOLTAGE, 10, 5000),
        spherical_aberration_mm=values.within(labels.SPHERICAL_ABERRATION, 100),
        amplitude_contrast=values.between(labels.AMPLITUDE_CONTRAST, 0, 1),
        phase_shift_degrees=values.within(labels.PHASE_SHIFT, _LARGEST_ANGLE_DEGREES),
        b_factor_angstrom2=values.within(labels.B_FACTOR, 1e5),
        scale=values.within(labels.CTF_SCALE, 1e5, default=1),
        phase_flipped=values.flag(labels.PHASE_FLIPPED),
        premultiplied=values.flag(labels.PREMULTIPLIED),
        corrected=values.flag(labels.CTF_CORRECTED),
    )


def _magnification(values: _Values) -> np.ndarray | None:
    if not any(label in values for label in labels.MAGNIFICATION_MATRIX):
        return None
    identity = zip(labels.MAGNIFICATION_MATRIX, (1, 0, 0, 1))
    entries = [values.between(label, ideal - 0.5, ideal + 0.5, ideal) for label, ideal in identity]
    return np.column_stack(entries).reshape(-1, 2, 2)


def _doubts(values: _Values, angles: np.ndarray, halves: np.ndarray, ctf: CtfParameters | None) -> list[str]:
    notes = []
    zero_poses = np.count_nonzero(~angles.any(axis=1))
    if zero_poses > max(1, _MANY_ZERO_POSES * len(angles)):
        notes.append(
            f"{zero_poses} of {len(angles)} poses are exactly zero: these particles may never have been aligned."
        )
    if not np.isin(halves, (0, 1, 2)).all():
        notes.append(f"Values of {values.name(labels.HALF_SET)} other than 1 and 2 count as no half set.")
    if ctf is None:
        notes.append("The file gives no defocus, so the images are taken to have no CTF.")
    elif values.name(labels.PHASE_SHIFT) == labels.PHASE_SHIFT and (shifts := _radian_like(values, ctf)):
        notes.append(
            f"The phase shifts of a whole optics group are between {shifts[0]:.2f} and {shifts[1]:.2f}. They are read "
            f"as degrees, as {labels.PHASE_SHIFT} is defined, but look like radians, which cisTEM's export writes. If "
            "a phase plate was used, multiply the column by 57.3 and run again: as it is, maps and masses are wrong."
        )
    return notes


def _radian_like(values: _Values, ctf: CtfParameters) -> tuple[float, float] | None:
    """The range of the first optics group's phase shifts that only makes sense in radians."""
    for row in np.unique(values.optics_rows):
        shifts = ctf.phase_shift_degrees[values.optics_rows == row]
        if np.abs(shifts).max() <= 2 * np.pi and np.median(np.abs(shifts)) > _LEAST_PHASE_PLATE_RADIANS:
            return float(shifts.min()), float(shifts.max())
    return None


def _notes(values: _Values) -> list[str]:
    notes = []
    terms = [
        label
        for label in (*labels.BEAM_TILT, *labels.ZERNIKE)
        if label in values.optics
        and any(text.strip("[],+-.0eE") for text in cells.texts(label, values.optics.columns[label]))
    ]
    if terms:
        notes.append(
            f"Beam tilt and higher-order aberrations ({', '.join(terms)}) are not applied. Their main phase errors "
            "grow with the third and fourth power of frequency, so at 8 A they are under 6% of those at 3 A."
        )
    return notes
