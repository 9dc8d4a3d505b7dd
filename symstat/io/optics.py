"""Bringing any particle table into RELION 3.1's form: an optics table, and shifts in angstroms."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from symstat.errors import InputError
from symstat.io import cells, labels
from symstat.io.star import Table

_PIXEL_SIZE_TOLERANCE = 1e-3


def modernise(path: Path, table: Table, optics: Table | None, pixel_size_angstrom: float | None) -> tuple[Table, Table]:
    """The particle and optics tables, with what they lacked added. No column is dropped."""
    if optics is None or not len(optics):
        table, optics = _bare_optics(path, table)
    elif labels.OPTICS_GROUP not in optics and len(optics) == 1:
        optics = optics.with_columns({labels.OPTICS_GROUP: np.ones(1, int)})
    if labels.OPTICS_GROUP not in table and labels.OPTICS_GROUP in optics and len(optics) == 1:
        table = table.with_columns({labels.OPTICS_GROUP: optics.columns[labels.OPTICS_GROUP].repeat(len(table))})
    rows = optics_rows(path, table, optics)

    lacking = {label: table.columns[label] for label in labels.OF_OPTICS if label in table and label not in optics}
    stated = _stated_pixel_sizes(table, optics, rows)
    pixel_sizes = _filled_in(path, stated, pixel_size_angstrom)
    in_optics = labels.PIXEL_SIZE in optics and (optics.numbers(labels.PIXEL_SIZE)[rows] == pixel_sizes).all()
    if not in_optics and np.isfinite(pixel_sizes).any():
        lacking[labels.PIXEL_SIZE] = pixel_sizes
    if lacking:
        table, optics = _regroup(table, optics, rows, lacking)

    in_pixels = all(label in table for label in labels.ORIGINS_PIXELS)
    if in_pixels and not any(label in table for label in labels.ORIGINS_ANGSTROM):
        with np.errstate(over="ignore"):
            origins = np.array([table.numbers(label) for label in labels.ORIGINS_PIXELS]) * pixel_sizes
        if np.isfinite(origins).all():
            table = table.with_columns(dict(zip(labels.ORIGINS_ANGSTROM, origins)))
    return Table("particles", table.columns), Table("optics", optics.columns)


def optics_rows(path: Path, table: Table, optics: Table) -> np.ndarray:
    """For each particle, its row of the optics table."""
    if labels.OPTICS_GROUP not in table or labels.OPTICS_GROUP not in optics:
        raise InputError(
            f"{path} has {len(optics)} optics groups, but no {labels.OPTICS_GROUP} column that ties the particles to "
            "them. Add that column to both tables."
        )
    defined, wanted = _group_numbers(path, optics), _group_numbers(path, table)
    distinct, first_rows, counts = np.unique(defined, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{path} defines optics group {distinct[counts.argmax()]} twice. Number each group once.")
    places = np.searchsorted(distinct, wanted).clip(max=len(distinct) - 1)
    found = distinct[places] == wanted
    if not found.all():
        row = found.argmin()
        raise InputError(
            f"{path}, row {row + 1}: optics group {wanted[row]} is not in the optics table. Copy its row from the "
            "file that the particles came from."
        )
    return first_rows[places]


def _group_numbers(path: Path, table: Table) -> np.ndarray:
    groups = table.numbers(labels.OPTICS_GROUP)
    whole = (groups == groups.round()) & (np.abs(groups) < 2**31)
    if not whole.all():
        row = int(whole.argmin())
        raise InputError(
            f"{path}, row {row + 1} of data_{table.name}: {labels.OPTICS_GROUP} is "
            f"{table.text(labels.OPTICS_GROUP, row)!r}. Number the optics groups 1, 2, 3 and so on."
        )
    return groups.astype(int)


def _bare_optics(path: Path, table: Table) -> tuple[Table, Table]:
    if labels.OPTICS_GROUP not in table:
        table = table.with_columns({labels.OPTICS_GROUP: np.ones(len(table), int)})
    return table, Table("optics", {labels.OPTICS_GROUP: np.unique(_group_numbers(path, table))})


def _stated_pixel_sizes(table: Table, optics: Table, rows: np.ndarray) -> np.ndarray:
    """Each particle's pixel size from the first place that has one, else NaN."""
    sizes = np.full(len(table), np.nan)
    for holder, holder_rows in ((optics, rows), (table, slice(None))):
        candidates = [holder.numbers(labels.PIXEL_SIZE)] if labels.PIXEL_SIZE in holder else []
        if labels.DETECTOR_PIXEL_MICRONS in holder and labels.DETECTOR_MAGNIFICATION in holder:
            with np.errstate(all="ignore"):
                microns = holder.numbers(labels.DETECTOR_PIXEL_MICRONS)
                candidates.append(1e4 * microns / holder.numbers(labels.DETECTOR_MAGNIFICATION))
        for candidate in candidates:
            usable = np.where(np.isfinite(candidate) & (candidate > 0), candidate, np.nan)[holder_rows]
            sizes = np.where(np.isnan(sizes), usable, sizes)
    return sizes


def _filled_in(path: Path, stated: np.ndarray, given: float | None) -> np.ndarray:
    if given is None:
        return stated
    if not 0 < given < np.inf:
        raise InputError(f"The pixel size must be a positive number of angstroms, not {given}.")
    missing = np.isnan(stated)
    differs = np.abs(stated - given) > _PIXEL_SIZE_TOLERANCE * given
    if differs.any() and not missing.any():
        row = differs.argmax()
        raise InputError(
            f"{path}, row {row + 1}: the file gives a pixel size of {stated[row]:g} A, the option {given:g} A. The "
            "option only fills in a missing pixel size: leave it out, or correct the file."
        )
    return np.where(missing, given, stated)


def _regroup(table: Table, optics: Table, rows: np.ndarray, lacking: dict[str, np.ndarray]) -> tuple[Table, Table]:
    """Add per-particle values to the optics table, splitting any group within which they differ."""
    _, first_rows, groups = np.unique(rows, return_index=True, return_inverse=True)
    groups_before = len(first_rows)
    for column in lacking.values():
        if (column != column[first_rows][groups]).any():
            # Compared as numbers where they are numbers, so that 300 and 300.0 make one group.
            values = cells.numbers(column)
            codes = np.unique(column if np.isnan(values).any() else values, return_inverse=True)[1]
            _, first_rows, groups = np.unique(groups * len(rows) + codes, return_index=True, return_inverse=True)
    # In order of appearance, as RELION converts: its refinements take their pixel size from the first group.
    order = np.lexsort((first_rows, rows[first_rows]))
    first_rows, groups = first_rows[order], np.argsort(order)[groups]
    optics = optics.take(rows[first_rows]).with_columns({label: lacking[label][first_rows] for label in lacking})
    if len(first_rows) > groups_before:
        numbers = np.arange(1, len(first_rows) + 1)
        optics = optics.with_columns({labels.OPTICS_GROUP: numbers, labels.OPTICS_GROUP_NAME: group_names(numbers)})
        table = table.with_columns({labels.OPTICS_GROUP: numbers[groups]})
    return table, optics


def group_names(numbers: np.ndarray) -> np.ndarray:
    return cells.text_column(f"opticsGroup{number:.0f}" for number in numbers)
