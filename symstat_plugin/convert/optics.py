"""Optics groups as Scipion's RELION plugin keeps them: a STAR table, as text, in the acquisition."""

from __future__ import annotations

import shlex
from functools import lru_cache
from typing import Any, Dict, Sequence

import numpy as np
from pwem.objects import Acquisition

from symstat.io import Particles, cells, labels

OpticsRow = Dict[str, str]

# A Scipion set has one sampling rate. Where the groups differ, each particle has its own as a multiple of that.
PIXEL_SCALE = "_symstatPixelScale"
# Scipion drops a particle's own acquisition unless it has a magnification, which nothing here uses.
_NOMINAL_MAGNIFICATION = 50000.0
_USUAL_MICROSCOPE = {labels.VOLTAGE: "300.0", labels.SPHERICAL_ABERRATION: "2.7", labels.AMPLITUDE_CONTRAST: "0.1"}


@lru_cache(maxsize=64)
def _parse(text: str | None) -> dict[int, OpticsRow]:
    lines = [line.strip() for line in (text or "").splitlines()]
    names = [line.split()[0][1:] for line in lines if line.startswith("_")]
    rows = [line for line in lines if line and not line.startswith(("_", "#", "data_", "loop_"))]
    parsed = [dict(zip(names, shlex.split(row))) for row in rows]
    return {int(float(row.get(labels.OPTICS_GROUP, 1))): row for row in parsed}


def _as_text(rows: Sequence[OpticsRow]) -> str:
    header = [f"_{label} #{number}" for number, label in enumerate(rows[0], 1)]
    body = [" ".join(value if len(value.split()) == 1 else f'"{value}"' for value in row.values()) for row in rows]
    return "\n".join(["", "data_optics", "", "loop_", *header, *body, ""])


class OpticsCollector:
    """Numbers the distinct optics of a set's particles from 0, and keeps a row of values for each."""

    def __init__(self, set_acquisition: Any) -> None:
        self.rows: list[OpticsRow] = []
        self._set_table = _parse(set_acquisition.getAttributeValue("opticsGroupInfo"))
        self._set_is_newer: bool | None = None
        self._numbers: dict[tuple[Any, ...], int] = {}

    def number_of(self, particle: Any) -> int:
        acquisition = particle.getAcquisition()
        group, text = particle.getAttributeValue("_rlnOpticsGroup") or 1, acquisition.opticsGroupInfo.get()
        microscope = acquisition.getVoltage(), acquisition.getSphericalAberration(), acquisition.getAmplitudeContrast()
        key = (group, text, microscope)
        if key not in self._numbers:
            self._numbers[key] = len(self.rows)
            known = {label: str(value) for label, value in zip(_USUAL_MICROSCOPE, microscope) if value is not None}
            self.rows.append({**known, **self._table_row(int(group), text)})
        return self._numbers[key]

    def _table_row(self, group: int, text: str | None) -> OpticsRow:
        # CTF refinement updates the set's table alone. A union gives the set its first input's table, and there only
        # the particles' own are right. The first particle tells the two cases apart.
        own, of_set = _parse(text).get(group, {}), self._set_table.get(group, {})
        if self._set_is_newer is None:
            self._set_is_newer = bool(of_set) and own != of_set
        return of_set if self._set_is_newer and of_set else own


def acquisitions_of(particles: Particles, box: int | np.ndarray) -> tuple[Acquisition, dict[int, Acquisition]]:
    """That of the set, with the whole table, and that of each optics group, with its own row.

    `box` is that of all particles, or of each.
    """
    boxes = dict(zip(particles.optics_groups.tolist(), np.broadcast_to(box, len(particles)).tolist()))
    table = {label: cells.texts(label, column) for label, column in particles.optics.columns.items()}
    rows = {}
    for values in zip(*table.values()):
        row = {**_USUAL_MICROSCOPE, labels.DIMENSIONALITY: "2", **dict(zip(table, values))}
        # The RELION plugin takes a column's type from its first row.
        row.update({label: str(float(row[label])) for label in (*_USUAL_MICROSCOPE, labels.PIXEL_SIZE)})
        group = int(float(row[labels.OPTICS_GROUP]))
        row[labels.BOX] = str(boxes.get(group, row.get(labels.BOX, max(boxes.values()))))
        rows[group] = {labels.OPTICS_GROUP_NAME: f"opticsGroup{group}", **row}
    first = rows[int(particles.optics_groups[0])]
    return _acquisition(first, list(rows.values())), {group: _acquisition(row, [row]) for group, row in rows.items()}


def _acquisition(row: OpticsRow, table: Sequence[OpticsRow]) -> Acquisition:
    acquisition = Acquisition(
        magnification=_NOMINAL_MAGNIFICATION,
        voltage=row[labels.VOLTAGE],
        sphericalAberration=row[labels.SPHERICAL_ABERRATION],
        amplitudeContrast=row[labels.AMPLITUDE_CONTRAST],
    )
    acquisition.opticsGroupInfo.set(_as_text(table))
    return acquisition
