"""Particles from arrays."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, Mapping, Sequence

import numpy as np

from symstat.errors import InputError
from symstat.imaging.ctf import CtfParameters
from symstat.io import cells, labels, limits
from symstat.io.angles import checked_poses, poses_to_euler_degrees
from symstat.io.interpret import interpret, without_optical_columns
from symstat.io.locations import StackSearch
from symstat.io.particles import Particles
from symstat.io.star import Table

_NO_FILE = Path("the particle set")


def new_particles(
    poses: np.ndarray,
    *,
    image_names: Sequence[str] | None,
    pixel_size_angstrom: float | np.ndarray,
    box: int | np.ndarray,
    origins_angstrom: np.ndarray | None = None,
    ctf: CtfParameters | None = None,
    half_sets: np.ndarray | None = None,
    columns: Mapping[str, Any] | None = None,
) -> Particles:
    """Particles as if read from a RELION file, with an optics group for each distinct set of optical values.

    `columns` adds STAR columns, such as rlnMagMat00 or rlnMicrographName. Image names resolve from the working folder.
    """
    matrices = checked_poses(poses)
    count = len(matrices)
    limits.check_row_count("The particle set", count)
    sizes = np.asarray(pixel_size_angstrom, float)
    if not (sizes > 0).all():
        raise InputError(f"The pixel size must be a positive number of angstroms, not {sizes.min()}.")
    origins = np.zeros((count, 2)) if origins_angstrom is None else checked_origins(origins_angstrom, count)
    given: dict[str, Any] = {} if image_names is None else {labels.IMAGE_NAME: np.array(image_names, object)}
    given.update(zip(labels.ANGLES, poses_to_euler_degrees(matrices).T))
    given.update(zip(labels.ORIGINS_ANGSTROM, origins.T))
    given[labels.PIXEL_SIZE] = np.full(count, sizes) if sizes.ndim == 0 else sizes
    given[labels.BOX] = np.full(count, box, int)
    if ctf is not None:
        given.update(_ctf_columns(ctf))
    if half_sets is not None and np.any(half_sets):
        given[labels.HALF_SET] = np.asarray(half_sets, int)
    given.update(columns or {})
    table = Table("particles", {label: cells.given_column(label, values, count) for label, values in given.items()})
    particles = interpret(_NO_FILE, table, None, source="relion", stack_search=StackSearch())
    return replace(without_optical_columns(particles), poses=matrices.copy())


def checked_origins(origins_angstrom: np.ndarray, count: int) -> np.ndarray:
    origins = np.asarray(origins_angstrom, float)
    if origins.shape != (count, 2):
        raise InputError(f"The origins must have the shape ({count}, 2), not {origins.shape}.")
    return origins


def _ctf_columns(ctf: CtfParameters) -> dict[str, np.ndarray]:
    return {
        labels.DEFOCUS_U: ctf.defocus_u_angstrom,
        labels.DEFOCUS_V: ctf.defocus_v_angstrom,
        labels.DEFOCUS_ANGLE: ctf.defocus_angle_degrees,
        labels.PHASE_SHIFT: ctf.phase_shift_degrees,
        labels.B_FACTOR: ctf.b_factor_angstrom2,
        labels.CTF_SCALE: ctf.scale,
        labels.VOLTAGE: ctf.voltage_kv,
        labels.SPHERICAL_ABERRATION: ctf.spherical_aberration_mm,
        labels.AMPLITUDE_CONTRAST: ctf.amplitude_contrast,
        labels.PHASE_FLIPPED: np.asarray(ctf.phase_flipped, bool),
        labels.PREMULTIPLIED: np.asarray(ctf.premultiplied, bool),
        **({labels.CTF_CORRECTED: np.asarray(ctf.corrected, bool)} if np.any(ctf.corrected) else {}),
    }
