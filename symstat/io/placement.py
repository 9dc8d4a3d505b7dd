"""Where a user's map or mask lies in the particles' box."""

from __future__ import annotations

import logging
from typing import Sequence

import numpy as np

from symstat.errors import InputError
from symstat.io.maps import MapFile

log = logging.getLogger(__name__)

_UNSET_PIXEL_ANGSTROM = 1.0  # what many programs write when they know none
_SAME_PIXEL, _CALIBRATED_PIXEL = 1e-3, 0.05
_HOLDS_PARTICLE, _MOST_SPAN = 0.6, 3  # times the field of view


def placement(
    found: MapFile, boxes: Sequence[tuple[int, float]], field_angstrom: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y, z) size of a voxel, and the position of the first from the particles' centre, in angstroms.

    `boxes` are the particles' distinct boxes, each with its pixel size.
    """
    sides, voxel = found.sides, _voxel_angstrom(found, boxes, field_angstrom)
    corner, centred = found.corner_angstrom(voxel), -(sides // 2) * voxel
    fields = np.array([field_angstrom, *(box * pixel for box, pixel in boxes)])
    if (np.abs(sides * voxel - fields[:, None]) < 0.99 * voxel).all(axis=1).any():
        return voxel, centred  # a whole box can lie only in one place
    if not np.ptp(sides) and not corner.any():  # as RELION leaves a map whose box it changed
        _check_span(found, voxel, field_angstrom)
        return voxel, centred
    # RELION and cryoSPARC put the coordinates' zero on the box's corner; Scipion and EMAN2 put it on the centre.
    box, pixel = min(boxes, key=lambda own: abs(own[0] * own[1] - field_angstrom), default=(2, field_angstrom / 2))
    mass_centre = _centre_of_mass(found.values) * voxel
    corner = min(corner - box // 2 * pixel, corner, key=lambda first: float(np.linalg.norm(first + mass_centre)))
    log.info("By its header, %s is centred on (%.0f, %.0f, %.0f) A.", found.path, *(corner + mass_centre))
    return voxel, corner


def _voxel_angstrom(found: MapFile, boxes: Sequence[tuple[int, float]], field_angstrom: float) -> np.ndarray:
    sides, stated = found.sides, found.voxel_angstrom
    same_box = [pixel for box, pixel in boxes if (sides == box).all()]
    if stated is None:
        if np.ptp(sides) and not boxes:
            raise InputError(f"{found.path} is not cubic, and its header has no pixel size. Add that.")
        whole = not np.ptp(sides) and not found.start_voxels.any()
        return np.full(3, same_box[0] if same_box else field_angstrom / sides[0] if whole else boxes[0][1])
    if not same_box:
        return stated
    own = min(same_box, key=lambda pixel: abs(pixel - stated[0]))
    error, corner = np.abs(stated / own - 1).max(), found.corner_angstrom(stated)
    if error < _SAME_PIXEL:
        return np.full(3, own)
    cropped = corner.any() and np.abs(corner + sides // 2 * stated).max() > stated.max()
    impossible = (stated == _UNSET_PIXEL_ANGSTROM).all() or not _HOLDS_PARTICLE < stated[0] / own < _MOST_SPAN
    overruled = error < _CALIBRATED_PIXEL or (impossible and not cropped)
    if overruled or not cropped:
        log.warning(
            "%s has the particles' box of %d pixels, but its header says %g A a pixel where they have %g A. It is read "
            "with %g A. If that is wrong, correct the header, or resample the file on the particles' box.",
            *(found.path, sides[0], stated[0], own, own if overruled else stated[0]),
        )
    return np.full(3, own) if overruled else stated


def _check_span(found: MapFile, voxel_angstrom: np.ndarray, field_angstrom: float) -> None:
    span = found.sides[0] * voxel_angstrom[0]
    fault = f"{found.path} spans {span:.0f} A, but the images span {field_angstrom:.0f} A"
    if not 1 / _MOST_SPAN < span / field_angstrom < _MOST_SPAN:
        raise InputError(f"{fault}. Correct the pixel size in its header.")
    if span < _HOLDS_PARTICLE * field_angstrom or voxel_angstrom[0] == _UNSET_PIXEL_ANGSTROM:
        log.warning(
            "%s. Its header has no origin, so it is put on their centre, with %g A a pixel. If it shows their whole "
            "box, correct that to %.4g A.",
            *(fault, voxel_angstrom[0], field_angstrom / found.sides[0]),
        )


def _centre_of_mass(values: np.ndarray) -> np.ndarray:
    """(x, y, z) in voxels."""
    weights = np.abs(values) if values.any() else np.ones_like(values)
    profiles = [weights.sum(axis=others, dtype=float) for others in ((0, 1), (0, 2), (1, 2))]
    return np.array([profile @ np.arange(len(profile)) / profile.sum() for profile in profiles])
