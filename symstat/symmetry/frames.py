"""Changes of frame between two settings of one group."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.errors import InputError
from symstat.symmetry.groups import PointGroup


def frame_change(old: PointGroup, new: PointGroup) -> np.ndarray:
    """A rotation Q that takes the axes of `old` to those of `new`.

    A point r of the map moves to `Q @ r`, and a pose A becomes `A @ Q.T`.
    """
    if [fold for _, fold in old.axes] != [fold for _, fold in new.axes]:
        raise InputError(f"{old} and {new} are different groups. Name two settings of one, such as I1 and I2.")
    if not old.axes:
        return np.eye(3)
    (main, fold), second = old.axes[0], old.axes[-1][0]
    ends = [(sign * axis, order) for axis, order in new.axes for sign in (1, -1)]
    rotations = [
        _triad(first, other).T @ _triad(main, second)
        for first, order in ends
        if order == fold
        for other, other_order in ends
        if other_order == old.axes[-1][1] and abs(first @ other - main @ second) < 1e-6
    ]
    rotations.sort(key=lambda rotation: round(Rotation.from_matrix(rotation).magnitude(), 9))
    probes = old.matrices[[1, -1]]
    return next(
        rotation
        for rotation in rotations
        if np.abs((rotation @ probes @ rotation.T)[:, None] - new.matrices).max(axis=(2, 3)).min(axis=1).max() < 1e-6
    )


def _triad(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if abs(first @ second) > 1 - 1e-6:  # a cyclic group has no second axis, and any will do
        second = np.eye(3)[np.abs(first).argmin()]
    normal = np.cross(first, second) / np.linalg.norm(np.cross(first, second))
    return np.array([first, normal, np.cross(first, normal)])
