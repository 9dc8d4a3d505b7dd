"""The distinct copies of a site, which of them are neighbours, and how the group moves them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symstat.symmetry import PointGroup
from symstat.symmetry.representations import multiplication_table
from symstat.symmetry.subgroups import cosets_of

_NEIGHBOUR_GAP = 1.02  # copies within this factor of the least distance are all nearest neighbours


@dataclass(frozen=True)
class Copies:
    """The copies of a map that the operators `stabiliser` leave unchanged. A compact one lies at `centre_angstrom`."""

    group: PointGroup
    centre_angstrom: np.ndarray
    stabiliser: np.ndarray

    @staticmethod
    def free(group: PointGroup, centre_angstrom: np.ndarray) -> Copies:
        return Copies(group, centre_angstrom, np.zeros(1, int))

    def on_axis(self, reach_angstrom: float) -> Copies | None:
        """Return the copies of the site moved onto the nearest axis, if that is within reach."""
        axis = self.group.nearest_axis(self.centre_angstrom)[0]
        if np.linalg.norm(np.cross(axis, self.centre_angstrom)) > reach_angstrom:
            return None
        centre = axis * (axis @ self.centre_angstrom)
        return Copies(self.group, centre, self.group.stabiliser(centre, 1e-4))

    def moved_to(self, centre_angstrom: np.ndarray) -> Copies:
        """Return the copies of another centre. A site on an axis stays on it."""
        centre = (self.group.matrices[self.stabiliser] @ centre_angstrom).mean(axis=0)
        return Copies(self.group, centre, self.stabiliser)

    def __len__(self) -> int:
        return self.group.order // len(self.stabiliser)

    @cached_property
    def cosets(self) -> np.ndarray:
        """(M, H) the mates that put each copy on the site."""
        return cosets_of(self.group, self.stabiliser)

    @cached_property
    def copy_of_mate(self) -> np.ndarray:
        """(G,) the copy that each mate puts on the site."""
        return np.argsort(self.cosets.ravel()) // len(self.stabiliser)

    @cached_property
    def positions_angstrom(self) -> np.ndarray:
        return self.group.matrices[self.cosets[:, 0]] @ self.centre_angstrom

    @cached_property
    def seen_under(self) -> np.ndarray:
        """(G, M) the copy that each mate of a pose shows at each copy's position."""
        return self.copy_of_mate[multiplication_table(self.group)[:, self.cosets[:, 0]]]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(M, M) whether two copies are nearest neighbours."""
        gaps = np.linalg.norm(self.positions_angstrom[:, None] - self.positions_angstrom, axis=2)
        others = ~np.eye(len(self), dtype=bool)
        return others & (gaps <= _NEIGHBOUR_GAP * gaps[others].min(initial=np.inf))

    def canonical(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mate under which (n, M) states read as the largest number, and the states under it."""
        seen, best = states[:, self.seen_under], np.ones((len(states), self.group.order), bool)
        for column in np.moveaxis(seen, 2, 0):
            best &= column == np.where(best, column, -1).max(axis=1, keepdims=True)
        mates = best.argmax(axis=1)
        return mates, seen[np.arange(len(states)), mates]
