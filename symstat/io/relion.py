"""Particles from a STAR file of RELION 1.4 to 5, or of a program that writes the like."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from symstat.errors import InputError
from symstat.io import labels, limits
from symstat.io.interpret import interpret
from symstat.io.locations import Root, StackSearch
from symstat.io.particles import Particles
from symstat.io.star import Table, read_star

CRYOSPARC_COMMENT = "symstat poses follow the symmetry axes of cryoSPARC"
_SPELLINGS = {label.lower(): label for label in labels.ALL}
_GROUP_NAME, _TILTS = "rlnGroupName", (3, 150)
_DATA_FILE = "rlnExperimentalDataStarFile"


def read_relion(path: Path, pixel_size_angstrom: float | None, stack_search: StackSearch) -> Particles:
    star = read_star(path)
    tables = [_respelled(path, table) for table in star.tables]
    table = _particle_table(path, tables)
    optics = _optics_table(path, [other for other in tables if other is not table])
    limits.check_row_count(path, len(table))
    _refuse_subtomograms(path, table, optics)
    _refuse_tilt_series(path, table)
    _refuse_helices(path, table)
    _require_3d_angles(path, table)
    return interpret(
        path,
        table,
        optics,
        source="cryosparc" if CRYOSPARC_COMMENT in star.opening_comments else "relion",
        stack_search=replace(stack_search, recorded=Root.from_comments(star.opening_comments)),
        pixel_size_angstrom=pixel_size_angstrom,
        other_tables=[other for other in tables if other is not table and other is not optics],
    )


def _respelled(path: Path, table: Table) -> Table:
    """STAR labels are the same in any letter case."""
    columns = {_SPELLINGS.get(label.lower(), label): column for label, column in table.columns.items()}
    if len(columns) < len(table.columns):
        raise InputError(f"{path}: data_{table.name} has a label twice, in different letter case. Keep one of them.")
    return replace(table, columns=columns)


def _describes_particles(table: Table) -> bool:
    return labels.IMAGE_NAME in table or any(label in table for label in labels.ANGLES)


def _particle_table(path: Path, tables: list[Table]) -> Table:
    candidates = [table for table in tables if _describes_particles(table)]
    named = [table for table in tables if table.name.lower() == "particles"]
    candidates = [table for table in named if _describes_particles(table)] or candidates or named[:1]
    if len(candidates) > 1:
        names = ", ".join(f"data_{table.name}" for table in candidates[:4])
        raise InputError(
            f"{path} has {len(candidates)} particle tables ({names}). Keep one, or join them with "
            "relion_star_handler --combine."
        )
    if candidates:
        return candidates[0]
    pointers = [table.text(_DATA_FILE, 0) for table in tables if _DATA_FILE in table and len(table)]
    wanted = f"the particle file that it names, {pointers[0]}" if pointers else "a refinement's run_data.star"
    raise InputError(f"{path} has no particle table (no {labels.ANGLES[0]} or {labels.IMAGE_NAME}). Give {wanted}.")


def _optics_table(path: Path, tables: list[Table]) -> Table | None:
    candidates = [table for table in tables if table.name.lower() == "optics"] or [
        table
        for table in tables
        if labels.OPTICS_GROUP in table and (labels.PIXEL_SIZE in table or labels.VOLTAGE in table)
    ]
    if len(candidates) > 1:
        raise InputError(f"{path} has {len(candidates)} optics tables. Merge them into one block, data_optics.")
    return candidates[0] if candidates else None


def _refuse_subtomograms(path: Path, table: Table, optics: Table | None) -> None:
    signs = [label for label in table.columns if label.startswith("rlnTomo")]
    for holder in (table, optics):
        if holder and labels.DIMENSIONALITY in holder and (holder.numbers(labels.DIMENSIONALITY) == 3).any():
            signs.append(f"{labels.DIMENSIONALITY} 3")
    # Single-particle files may have a height too, but their images are slices of stacks.
    if labels.IMAGE_NAME not in table or "@" not in table.text(labels.IMAGE_NAME, 0):
        heights = ("rlnCoordinateZ", "rlnOriginZ", "rlnOriginZAngst")
        signs += [label for label in heights if label in table and table.numbers(label).any()]
    if signs:
        raise InputError(
            f"{path} holds subtomograms (it has {signs[0]}), which are not supported. Give single-particle images."
        )


def _refuse_tilt_series(path: Path, table: Table) -> None:
    """Warp and M give each particle's tilts one group name, and weigh each by its dose and its angle."""
    weights = [label for label in (labels.B_FACTOR, labels.CTF_SCALE) if label in table]
    if _GROUP_NAME not in table or len(weights) < 2:
        return
    _, firsts, groups, sizes = np.unique(table.columns[_GROUP_NAME], True, True, True)

    def rows_that_differ(label: str) -> float:
        return float((table.columns[label] != table.columns[label][firsts][groups]).mean())

    if _TILTS[0] <= np.median(sizes) <= _TILTS[1] and min(map(rows_that_differ, weights)) > 0.5:
        if "rlnMicrographName" in table:  # a defocus group has several particles from one micrograph
            micrographs = np.unique(table.columns["rlnMicrographName"], return_inverse=True)[1]
            if len(np.unique(groups * len(groups) + micrographs)) < len(groups) and micrographs.max() >= len(sizes):
                return
        raise InputError(
            f"{path} holds {len(sizes)} particles, each a tilt series of about {np.median(sizes):.0f} images that "
            f"share an {_GROUP_NAME}. Tilt series are not supported. Give single-particle images."
        )


def _refuse_helices(path: Path, table: Table) -> None:
    for label in ("rlnHelicalTubeID", "rlnHelicalTrackLength", "rlnHelicalTrackLengthAngst"):
        if label in table and (table.numbers(label) > 0).any():
            raise InputError(
                f"{path} holds helical segments (it has {label}), and only point groups are supported. If the "
                "particles were refined with a point group alone, remove the rlnHelical columns."
            )


def _require_3d_angles(path: Path, table: Table) -> None:
    rot, tilt, psi = labels.ANGLES
    missing = [label for label in labels.ANGLES if label not in table]
    if missing:
        cause = "only 2D angles" if missing == [rot, tilt] else "no 3D angles"
        cause += f" (it lacks {', '.join(missing)})"
    elif len(table) > 1 and not table.numbers(tilt).any() and not table.numbers(rot).any():
        cause = "only 2D angles" if table.numbers(psi).any() else "no 3D angles"
        cause += f" ({rot} and {tilt} are 0 in every row)"
    else:
        return
    raise InputError(f"{path} has {cause}. Give the particles of a 3D refinement, such as its run_data.star.")
