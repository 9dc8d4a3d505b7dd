"""Poses as RELION's matrices A = Rz(psi) Ry(tilt) Rz(rot), which take map coordinates to image coordinates."""

from __future__ import annotations

import numpy as np

from symstat.errors import InputError

_POLE_SINE = 1e-9
_ROTATION_TOLERANCE = 1e-3


def _leading(values: np.ndarray, axes: int) -> np.ndarray:
    """A copy with the last axes first.

    On strided input, NumPy picks a vector or a scalar loop by where the arrays lie, and their last digits differ.
    """
    return np.moveaxis(values, range(-axes, 0), range(axes)).copy()


def euler_degrees_to_poses(angles: np.ndarray) -> np.ndarray:
    """(..., 3, 3) poses of (..., 3) angles (rot, tilt, psi)."""
    degrees = np.asarray(angles, float)
    if degrees.shape[-1:] != (3,):
        raise InputError(f"Euler angles must have the shape (N, 3), not {degrees.shape}.")
    radians = _leading(np.radians(degrees), 1)
    (cos_rot, cos_tilt, cos_psi), (sin_rot, sin_tilt, sin_psi) = np.cos(radians), np.sin(radians)
    poses = np.empty((*degrees.shape[:-1], 3, 3))
    poses[..., 0, 0] = cos_psi * cos_tilt * cos_rot - sin_psi * sin_rot
    poses[..., 0, 1] = cos_psi * cos_tilt * sin_rot + sin_psi * cos_rot
    poses[..., 0, 2] = -cos_psi * sin_tilt
    poses[..., 1, 0] = -sin_psi * cos_tilt * cos_rot - cos_psi * sin_rot
    poses[..., 1, 1] = -sin_psi * cos_tilt * sin_rot + cos_psi * cos_rot
    poses[..., 1, 2] = sin_psi * sin_tilt
    poses[..., 2, 0] = sin_tilt * cos_rot
    poses[..., 2, 1] = sin_tilt * sin_rot
    poses[..., 2, 2] = cos_tilt
    return poses


def poses_to_euler_degrees(poses: np.ndarray) -> np.ndarray:
    """(..., 3) angles (rot, tilt, psi) of (..., 3, 3) poses. At a tilt of 0 or 180, rot is 0."""
    matrices = np.asarray(poses, float)
    if matrices.shape[-2:] != (3, 3):
        raise InputError(f"Poses must have the shape (N, 3, 3), not {matrices.shape}.")
    (xx, xy, _), (yx, yy, _), (zx, zy, zz) = _leading(matrices, 2)
    sin_tilt = np.hypot(zx, zy)
    rot = np.where(sin_tilt > _POLE_SINE, np.arctan2(zy, zx), 0.0)
    # Near a pole only rot + psi or rot - psi is well defined, so psi is taken from that one.
    psi = np.where(zz >= 0, np.arctan2(xy - yx, xx + yy) - rot, rot - np.arctan2(-xy - yx, yy - xx))
    psi = np.pi - (np.pi - psi) % (2 * np.pi)
    return np.degrees(np.stack([rot, np.arctan2(sin_tilt, zz), psi], axis=-1))


def rotation_vectors_to_poses(vectors: np.ndarray) -> np.ndarray:
    """Poses of (N, 3) cryoSPARC rotation vectors, which turn image coordinates into map coordinates."""
    angle = np.linalg.norm(vectors, axis=1)[:, None, None]
    cross = np.cross(vectors[:, None, :], np.eye(3))
    # Rodrigues' formula, written with sinc so that the zero vector needs no special case.
    return np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * (cross @ cross)


def checked_poses(poses: np.ndarray) -> np.ndarray:
    """The poses as (N, 3, 3) float64, refused unless each is a proper rotation."""
    matrices = np.asarray(poses, float)
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 3):
        raise InputError(f"Poses must have the shape (N, 3, 3), not {matrices.shape}.")
    x, y, z = matrices.transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        errors = np.column_stack([np.cross(x, y) - z, (x * x).sum(1) - 1, (y * y).sum(1) - 1, (x * y).sum(1)])
    proper = (np.abs(errors) < _ROTATION_TOLERANCE).all(axis=1)
    if not proper.all():
        raise InputError(
            f"The pose of row {proper.argmin() + 1} is not a rotation. Give finite matrices without mirror or scale."
        )
    return matrices
