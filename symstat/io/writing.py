"""Writing particles as a STAR file for RELION 3.1 and later."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Iterable, Mapping, NamedTuple

import numpy as np

from symstat.errors import InputError
from symstat.io import cells, labels
from symstat.io.angles import checked_poses, euler_degrees_to_poses, poses_to_euler_degrees
from symstat.io.arrays import checked_origins
from symstat.io.files import PathLike, replacing
from symstat.io.image_headers import read_stack_layout
from symstat.io.locations import Found, find_stack, parse_image_names
from symstat.io.optics import group_names
from symstat.io.particles import Particles
from symstat.io.priors import moved_angle_priors, moved_origin_priors, without_unmovable_priors
from symstat.io.relion import CRYOSPARC_COMMENT
from symstat.io.star import Table, write_star

log = logging.getLogger(__name__)

# RELION refuses an optics table without these, even for images that have no CTF and so make no use of them.
_USUAL_MICROSCOPE = {labels.VOLTAGE: 300.0, labels.SPHERICAL_ABERRATION: 2.7, labels.AMPLITUDE_CONTRAST: 0.1}
_SAME_POSE = 1e-9


def write_particles(
    path: PathLike,
    particles: Particles,
    *,
    poses: np.ndarray | None = None,
    origins_angstrom: np.ndarray | None = None,
    columns: Mapping[str, Any] | None = None,
) -> None:
    """Write data_optics, data_particles and any other block of the input. The file appears whole or not at all.

    `poses` and `origins_angstrom` replace the particles' own, and `columns` adds or replaces particle columns.
    Every other value is written as it was read.
    """
    write_in_parts(path, [Changes(particles, poses, origins_angstrom, columns or {})], warn=True)


class Changes(NamedTuple):
    """The arguments of `write_particles`."""

    particles: Particles
    poses: np.ndarray | None
    origins_angstrom: np.ndarray | None
    columns: Mapping[str, Any]


def _changed_table(changes: Changes, rewrite: bool) -> Table:
    particles, poses, origins, columns = changes
    origins = checked_origins(particles.origins_angstrom if origins is None else origins, len(particles))
    changed = {
        **_pose_columns(particles, particles.poses if poses is None else poses, rewrite),
        **_origin_columns(particles, origins, rewrite and changes.origins_angstrom is not None),
        **columns,
    }
    kept = without_unmovable_priors(particles) if labels.ANGLES[0] in changed else particles
    return kept.table.with_columns(
        {label: cells.given_column(label, values, len(particles)) for label, values in changed.items()}
    )


def with_alignment(particles: Particles, poses: np.ndarray, origins_angstrom: np.ndarray) -> Particles:
    """As if their file had held these poses and origins. Priors move with them."""
    table = _changed_table(Changes(particles, poses, origins_angstrom, {}), rewrite=True)
    return replace(particles, poses=poses, origins_angstrom=origins_angstrom, table=table, realigned=True)


def write_in_parts(path: PathLike, parts: Iterable[Changes], rewrite: bool = False, warn: bool = False) -> None:
    """One table from parts of one particle set. Several need `rewrite`, which gives them all the same columns."""
    remaining = iter(parts)
    first = next(remaining)
    particles, source_file = first.particles, first.particles.stack_search.particle_file
    if source_file and os.path.exists(path) and os.path.exists(source_file) and os.path.samefile(path, source_file):
        raise InputError(f"{path} is the input, which is never changed. Write to another folder.")
    table = _changed_table(first, rewrite)
    stacks = _first_stacks(particles, table)
    root = next((found.root for found in stacks.values()), particles.stack_search.recorded)
    comments = ([root.as_comment()] if root else []) + [CRYOSPARC_COMMENT] * (particles.source == "cryosparc")
    optics = _completed_optics(particles, table, stacks)
    if warn:
        warn_of_lacking_optics(particles, optics)
        warn_of_dropped_terms(particles)
    tables = [*particles.other_tables, optics, table]
    with replacing(path) as scratch, open(scratch, "wb") as file:
        write_star(file, tables, comments, (_changed_table(part, rewrite) for part in remaining))


def _pose_columns(particles: Particles, poses: np.ndarray, rewrite: bool) -> dict[str, np.ndarray]:
    matrices = checked_poses(poses)
    if len(matrices) != len(particles):
        raise InputError(f"There are {len(matrices)} poses for {len(particles)} particles. Give one for each.")
    if not rewrite:
        as_read = euler_degrees_to_poses(np.column_stack([particles.table.numbers(label) for label in labels.ANGLES]))
        if np.abs(as_read - matrices).max(initial=0) < _SAME_POSE:
            return {}
    return {**dict(zip(labels.ANGLES, poses_to_euler_degrees(matrices).T)), **moved_angle_priors(particles, matrices)}


def _origin_columns(particles: Particles, origins: np.ndarray, rewrite: bool) -> dict[str, np.ndarray]:
    table = particles.table
    columns = {}
    for values, in_angstrom, in_pixels in zip(origins.T, labels.ORIGINS_ANGSTROM, labels.ORIGINS_PIXELS):
        if in_angstrom in table:
            as_read = table.numbers(in_angstrom)
        elif in_pixels in table:
            pixels = table.numbers(in_pixels)
            as_read = np.where(pixels == 0, 0.0, pixels * particles.pixel_size_angstrom)
        else:
            as_read = np.zeros(len(table))
        if rewrite or not np.array_equal(values, as_read, equal_nan=True):
            columns[in_angstrom] = values
            if in_pixels in table:
                columns[in_pixels] = values / particles.pixel_size_angstrom
    return {**columns, **moved_origin_priors(particles, origins)} if columns else {}


def _first_stacks(particles: Particles, table: Table) -> dict[int, Found]:
    """For each optics group, the stack of its first particle, if that is on the disk."""
    if labels.IMAGE_NAME not in table:
        return {}
    groups, first_rows = np.unique(particles.optics_groups, return_index=True)
    locations = parse_image_names(cells.spell(labels.IMAGE_NAME, table.columns[labels.IMAGE_NAME][first_rows]))
    roots = particles.stack_search.roots()
    stacks = [find_stack(name, roots) for name in locations.stack_names]
    return {group: found for group, index in zip(groups.tolist(), locations.stacks) if (found := stacks[index])}


def _completed_optics(particles: Particles, table: Table, stacks: dict[int, Found]) -> Table:
    optics = particles.optics
    groups = optics.numbers(labels.OPTICS_GROUP).astype(int)
    defaults = {labels.OPTICS_GROUP_NAME: group_names(groups), labels.DIMENSIONALITY: np.full(len(optics), 2)}
    if labels.DEFOCUS_U not in table:
        defaults.update({label: np.full(len(optics), value) for label, value in _USUAL_MICROSCOPE.items()})
    if labels.BOX not in optics:
        boxes = {}
        for group, found in stacks.items():
            with suppress(InputError):  # a job that needs no images does not fail on a damaged stack
                boxes[group] = read_stack_layout(found.path).width
        if boxes:
            defaults[labels.BOX] = np.array([boxes.get(group, max(boxes.values())) for group in groups.tolist()])
    return optics.with_columns({label: column for label, column in defaults.items() if label not in optics})


def completed_optics(particles: Particles) -> Table:
    """The optics table as it is written."""
    return _completed_optics(particles, particles.table, _first_stacks(particles, particles.table))


def stack_root(particles: Particles) -> Path | None:
    """The folder from which the image names lead to the stacks."""
    return next((found.root.folder for found in _first_stacks(particles, particles.table).values()), None)


def warn_of_lacking_optics(particles: Particles, optics: Table) -> None:
    if labels.IMAGE_NAME not in particles.table:
        return
    if labels.PIXEL_SIZE not in optics:
        log.warning(
            "%s gives no pixel size (%s), which RELION needs. Run again with --pixel-size. Do not add it to the output "
            "by hand: RELION would then ignore every shift that is in pixels.",
            particles.path,
            labels.PIXEL_SIZE,
        )
    if lacking := [label for label in (labels.BOX, *_USUAL_MICROSCOPE) if label not in optics]:
        log.warning(
            "Neither %s nor a stack gives %s. Add that to the optics table of the output before using it in RELION.",
            particles.path,
            ", ".join(lacking),
        )


def warn_of_dropped_terms(particles: Particles) -> None:
    if particles.dropped_terms:
        log.warning(
            "The STAR files lack these terms of %s: %s. The .cs files keep them. Go on from those in cryoSPARC, or "
            "refine these terms again in RELION before you expect the same resolution.",
            particles.path,
            ", ".join(particles.dropped_terms),
        )
