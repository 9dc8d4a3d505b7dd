"""Finite groups of rotations."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Sequence

import numpy as np

from symstat.errors import InputError
from symstat.symmetry.settings import ALIASES, SETTINGS, Axis

MAX_ORDER = 1000
_NAMES = {"T": "tetrahedral", "O": "octahedral", "I": "icosahedral"}


@dataclass(frozen=True)
class PointGroup:
    """A point group in one setting of its axes. The mates of a pose A are `A @ matrices`.

    `family` is C, D, T, O or I, and `fold` is the highest fold of any axis.
    """

    symbol: str
    family: str = field(compare=False)
    fold: int = field(compare=False)
    description: str = field(compare=False)
    matrices: np.ndarray = field(compare=False, repr=False)

    def __post_init__(self) -> None:
        self.matrices.setflags(write=False)

    @staticmethod
    def parse(symbol: str | PointGroup) -> PointGroup:
        """The group of a symbol in any letter case: C7, D7, D7y, T, T222, O, I, I1, I2n5r, or a subgroup as I2:C5."""
        if isinstance(symbol, PointGroup):
            return symbol
        if not isinstance(symbol, str):
            raise InputError(f"The symmetry must be a symbol such as C7, D2, T, O or I2, not {symbol!r}.")
        return _parse(symbol.strip())

    @property
    def order(self) -> int:
        return len(self.matrices)

    def __len__(self) -> int:
        return self.order

    def __str__(self) -> str:
        return self.symbol

    @cached_property
    def axes(self) -> list[tuple[np.ndarray, int]]:
        """Each symmetry axis once, as (unit vector, fold), highest fold first."""
        directions: list[np.ndarray] = []
        for matrix in self.matrices[1:]:
            direction = np.linalg.svd(matrix - np.eye(3))[2][2]
            if not directions or np.abs(np.array(directions) @ direction).max() < 1 - 1e-9:
                leading = direction[np.flatnonzero(np.abs(direction) > 1e-9)[-1]]
                directions.append(np.where(np.abs(direction) > 1e-12, direction * np.sign(leading), 0.0))
        axes = [(direction, len(self.stabiliser(direction, 1e-6))) for direction in directions]
        return sorted(axes, key=lambda axis: (-axis[1], *np.round(-axis[0][::-1], 6)))

    def stabiliser(self, point: np.ndarray, tolerance: float) -> np.ndarray:
        """Indices of the operators that move a point by no more than the tolerance."""
        return np.flatnonzero(np.linalg.norm(self.matrices @ point - point, axis=1) <= tolerance)

    def axes_towards(self, point: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """The axes, each with its direction on a point's side, from the nearest in angle to the furthest."""
        ordered = sorted(self.axes, key=lambda axis: -abs(axis[0] @ point))
        return [(direction if direction @ point >= 0 else -direction, fold) for direction, fold in ordered]

    def nearest_axis(self, point: np.ndarray) -> tuple[np.ndarray, int, float]:
        """The axis nearest in angle to a point: its direction on the point's side, its fold, and the degrees to it."""
        if not self.axes:
            raise InputError("C1 has no symmetry axis.")
        direction, fold = self.axes_towards(point)[0]
        degrees = np.degrees(np.arctan2(np.linalg.norm(np.cross(direction, point)), direction @ point))
        return direction, fold, float(degrees)

    def in_asymmetric_unit(self, points: np.ndarray) -> np.ndarray:
        """For (N, 3) points, whether each is the copy nearest to `unit_centre`."""
        copies = self.matrices @ self.unit_centre
        return (points @ copies.T).argmax(axis=1) == 0

    def to_asymmetric_unit(self, points: np.ndarray) -> np.ndarray:
        """The copy of each of (N, 3) points that is nearest to `unit_centre`."""
        nearest = (points @ (self.matrices @ self.unit_centre).T).argmax(axis=1)
        return np.einsum("ni,nij->nj", points, self.matrices[nearest])

    @cached_property
    def unit_centre(self) -> np.ndarray:
        """A direction on no axis. The points nearer to it than to its copies make a compact asymmetric unit."""
        if not self.axes:
            return np.array([0.0, 0.0, 1.0])
        main = self.axes[0][0]
        if len(self.axes) == 1:
            across = np.cross([0, 0, 1] if abs(main[1]) > 0.9 else [0, 1, 0], main)
            return across / np.linalg.norm(across)
        # Midway to the nearest 2-fold: the unit then has the axes on its corners.
        others = [axis * (1 if axis @ main > -1e-9 else -1) for axis, fold in self.axes[1:] if fold == 2]
        centre = main + max(others, key=lambda axis: (round(axis @ main, 6), round(axis[0], 6)))
        return centre / np.linalg.norm(centre)


def _rotation(fold: int, direction: Sequence[float] | np.ndarray, turns: int = 1) -> np.ndarray:
    cross = np.cross(np.eye(3), np.array(direction) / np.linalg.norm(direction))
    angle = 2 * np.pi * turns / fold
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def _closure(generators: Sequence[Axis]) -> np.ndarray:
    steps = [_rotation(*axis) for axis in generators]
    found = [np.eye(3)]
    for matrix in found:
        for step in steps:
            product = matrix @ step
            if np.abs(np.array(found) - product).max(axis=(1, 2)).min() > 1e-6:
                found.append(product)
    left, _, right = np.linalg.svd(np.array(found))
    matrices = left @ right
    matrices[0] = np.eye(3)
    return matrices


def _axial(symbol: str, family: str, digits: str, side: str) -> PointGroup:
    fold = int(digits[:9])
    if fold < 1 or fold * (2 if family == "D" else 1) > MAX_ORDER:
        raise InputError(
            f"Symmetry {symbol[:20]} is out of range: the fold starts at 1, and a group may have up to {MAX_ORDER} "
            f"operators (C{MAX_ORDER}, D{MAX_ORDER // 2})."
        )
    turns = np.array([_rotation(fold, (0, 0, 1), turn) for turn in range(fold)])
    if family == "C":
        words = f"cyclic, {fold}-fold on z" if fold > 1 else "no symmetry"
        return PointGroup(f"C{fold}", "C", fold, f"C{fold}: {words}", turns)
    on_y = side == "y"
    flip = np.diag([-1.0, 1, -1] if on_y else [1.0, -1, -1])
    name = f"D{fold}y" if on_y else f"D{fold}"
    users = "cryoSPARC's Dn, Scipion's Dyn" if on_y else "RELION's Dn, Scipion's Dxn"
    words = f"{name}: dihedral, {fold}-fold on z, 2-fold on {'y' if on_y else 'x'} ({users})"
    return PointGroup(name, "D", fold, words, np.concatenate([turns, turns @ flip]))


def _subgroup(parent: PointGroup, model: PointGroup) -> PointGroup:
    """The first subgroup of `parent` of the same kind as `model`, about the axis nearest to z."""
    main_fold = max(model.fold, 2) if model.order > 1 else 1
    mains = sorted((axis for axis in parent.axes if axis[1] % main_fold == 0), key=lambda axis: -round(axis[0][2], 6))
    for main, _ in mains:
        if model.family == "C" or model.order == 2:
            options = [np.array([_rotation(main_fold, main, turn) for turn in range(main_fold)])]
        else:
            seconds = [axis for axis, fold in parent.axes if fold % 2 == 0]
            seconds = [axis for axis in seconds if (abs(axis @ main) < 1e-6) == (model.family == "D")]
            options = [_closure([(main_fold, tuple(main)), (2, tuple(axis))]) for axis in seconds[:15]]
        for matrices in options:
            if len(matrices) == model.order:
                kind = model.family + (str(model.fold) if model.family in "CD" else "")
                where = ", ".join(f"{value:.3f}" for value in main)
                name = f"{parent.symbol}:{kind}"
                words = f"{name}: the {kind} subgroup of {parent.symbol}, {main_fold}-fold along ({where})"
                return PointGroup(name, model.family, model.fold, words, matrices)
    raise InputError(f"{parent.symbol} has no {model.symbol} subgroup. Name one that it contains, such as I2:C5.")


@lru_cache(maxsize=128)
def _parse(symbol: str) -> PointGroup:
    if symbol.count(":") == 1:
        return _subgroup(*(_parse(part.strip()) for part in symbol.split(":")))
    text = symbol.lower()
    axial = re.fullmatch(r"c()([0-9]+)()|d([xy]?)([0-9]+)([xy]?)", text)
    if axial and not (axial[4] and axial[6]):
        return _axial(symbol, text[0].upper(), (axial[2] or axial[5]).lstrip("0") or "0", axial[4] or axial[6] or "")
    names = {name.lower(): ALIASES.get(name, name) for name in [*SETTINGS, *ALIASES]}
    if text not in names:
        raise InputError(
            f"Unknown symmetry {symbol[:40]!r}. Use Cn, Dn, Dny, T, T222, Tz3r, O, I, I1 to I4, I2n3, I2n3r, I2n5 or "
            "I2n5r. Mirror and helical symmetries are not supported."
        )
    name = names[text]
    setting, family = SETTINGS[name], name[0]
    words = f"{name}: {_NAMES[family]}, {setting.axes_in_words}"
    return PointGroup(name, family, {"T": 3, "O": 4, "I": 5}[family], words, _closure(setting.generators))
