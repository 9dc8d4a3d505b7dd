"""A change of the map's coordinates, and what it does to poses, images and maps."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.spectra import Raw
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Frame:
    """A point r of the input's map has the new coordinates `rotation @ (r - centre_angstrom)`."""

    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    centre_angstrom: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def tilt_degrees(self) -> float:
        return float(np.degrees(Rotation.from_matrix(self.rotation).magnitude()))

    @property
    def offset_angstrom(self) -> float:
        return float(np.linalg.norm(self.centre_angstrom))

    def then(self, later: Frame) -> Frame:
        """This change, followed by one that is given in the new coordinates."""
        return Frame(later.rotation @ self.rotation, self.centre_angstrom + later.centre_angstrom @ self.rotation)

    def point(self, position_angstrom: np.ndarray) -> np.ndarray:
        return self.rotation @ (position_angstrom - self.centre_angstrom)

    def images(self, raw: Raw, grid: Grid) -> Raw:
        """The images centred on the new origin, with their poses in the new coordinates."""
        shifts = -(raw.poses @ self.centre_angstrom)[:, :2]
        return Raw(grid.shifted(raw.spectra, shifts), raw.ctfs, raw.poses @ self.rotation.T)

    def map(self, volume: np.ndarray, grid: Grid) -> np.ndarray:
        """A [z, y, x] map on the grid, in the new coordinates."""
        if self.tilt_degrees == 0 and self.offset_angstrom == 0:
            return volume
        matrix, middle = self.rotation.T[::-1, ::-1], np.full(3, grid.size // 2)
        offset = middle + self.centre_angstrom[::-1] / grid.pixel_angstrom - matrix @ middle
        return ndimage.affine_transform(volume, matrix, offset, mode="grid-constant")

    def least_move(self, group: PointGroup) -> Frame:
        """Of all the frames that put the group on the same axes as this one, that which moves the map least."""
        if group.order == 1:
            return Frame()
        if len(group.axes) == 1:  # nothing fixes the turn about a single axis, or the place along it
            standard = group.axes[0][0]
            own = standard @ self.rotation
            own = own if own @ standard >= 0 else -own
            return Frame(turn_onto(own, standard), self.centre_angstrom - own * (own @ self.centre_angstrom))
        rotations = normaliser(group) @ self.rotation
        return Frame(rotations[np.einsum("nii->n", rotations).argmax()], self.centre_angstrom)


def turn_onto(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The smallest rotation that takes one unit vector to another."""
    normal = np.cross(source, target)
    angle = np.arctan2(np.linalg.norm(normal), source @ target)
    if np.linalg.norm(normal) < 1e-9:
        normal = np.cross(source, np.eye(3)[np.abs(source).argmin()])
    return Rotation.from_rotvec(angle * normal / np.linalg.norm(normal)).as_matrix()


def normaliser(group: PointGroup) -> np.ndarray:
    """The rotations that map a group with several axes onto itself, coset by coset."""
    axes, extra = [axis for axis, _ in group.axes], [np.zeros(3)]
    if group.order == 4:  # the three axes of D2 may change places
        diagonal = 2 * np.pi / 3 * np.sum(axes, axis=0) / np.sqrt(3)
        thirds = Rotation.from_rotvec([0 * diagonal, diagonal, -diagonal]).as_matrix()
        quarters = Rotation.from_rotvec([0 * diagonal, axes[0] * np.pi / 2]).as_matrix()
        return (thirds[:, None, None] @ quarters[:, None] @ group.matrices).reshape(-1, 3, 3)
    if group.family == "D":
        extra.append(axes[0] * np.pi / group.fold)
    elif group.family == "T":
        extra.append(axes[-1] * np.pi / 2)
    return (Rotation.from_rotvec(extra).as_matrix()[:, None] @ group.matrices).reshape(-1, 3, 3)
