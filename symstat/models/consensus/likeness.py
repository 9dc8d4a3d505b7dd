"""Whether two symmetric maps show one protein, and whether they differ only by a pose that the symmetry allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import filter_map
from symstat.imaging.resample import warped_map
from symstat.models.axes.frame import normaliser, turn_onto
from symstat.symmetry import PointGroup

_TURNS = 60  # about a single axis; the rim of a particle then moves by about two voxels of a coarse map


class Likeness(NamedTuple):
    """Twice the product of two maps over the sum of their powers, free of noise: 1 for equal maps, and 0 for unrelated
    ones. `in_place` is for the maps as they lie, and `moved` the best of the other ways to put one on the same axes.
    `strength` is the second's power over the first's."""

    in_place: float
    moved: float
    strength: float

    @property
    def holds_first(self) -> float:
        """The amplitude of the first map within the second, as they lie: 1 if the second only adds to it."""
        return self.in_place * (1 + self.strength) / 2


def likeness(first: np.ndarray, second: np.ndarray, weights: np.ndarray, grid: Grid, group: PointGroup) -> Likeness:
    """Of two (2, size, size, size) pairs of half maps, with a weight for the amplitude of each shell.

    Their spherical averages are left out, as any two particles of one size share those.
    """
    (a, b), (c, d) = ([_less_sphere(filter_map(half, weights), grid) for half in pair] for pair in (first, second))
    powers = max(float((a * b).sum()), 1e-30), max(float((c * d).sum()), 0)
    scale = 2 / sum(powers)
    target, moving, middle = (a + b) / 2, (c + d) / 2, np.full(3, grid.size // 2)
    along, products = np.eye(3)[2], []
    if len(group.axes) == 1:  # the map may also slide along the axis, which is turned onto z for that
        onto_z = turn_onto(group.axes[0][0], along)
        count = -(-_TURNS // group.fold)
        turns = Rotation.from_rotvec(np.outer(np.arange(count) / count * 2 * np.pi / group.fold, along)).as_matrix()
        rotations = np.concatenate([turns, np.diag([1.0, -1, -1]) @ turns]) @ onto_z
    else:
        onto_z, rotations = np.eye(3), normaliser(group)[:: group.order]

    def turned(volume: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        return warped_map(volume, np.ascontiguousarray(rotation.T), middle - rotation.T @ middle, grid.size)

    spectrum = fft.rfft(turned(target, onto_z), axis=0).conj()
    for rotation in rotations:
        by_shift = fft.irfft((fft.rfft(turned(moving, rotation), axis=0) * spectrum).sum(axis=(1, 2)), 4 * grid.size)
        products.append(4 * (by_shift.max() if len(group.axes) == 1 else by_shift[0]))
    return Likeness(scale * float((target * moving).sum()), scale * float(max(products)), powers[1] / powers[0])


def _less_sphere(volume: np.ndarray, grid: Grid) -> np.ndarray:
    rings = np.rint(4 * grid.distances_angstrom(3) / grid.pixel_angstrom).astype(int)
    means = np.bincount(rings.ravel(), volume.ravel()) / np.maximum(np.bincount(rings.ravel()), 1)
    return (volume - means[rings]).astype(np.float32)
