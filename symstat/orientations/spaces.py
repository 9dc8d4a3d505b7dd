"""SO(3)/G and S2/G in one form: unit 4-vectors, on which the group acts by orthogonal matrices.

A rotation is its quaternion (scalar first), and has each operator with both signs. A direction is padded with a zero.
In either space and either metric the nearest mate is then the one with the largest dot product.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from symstat.compiled import fast_kernel
from symstat.errors import InputError
from symstat.orientations.checks import real_array
from symstat.orientations.embedding import MATRIX_FORMS, embed_directions, embed_rotations, rotation_moments
from symstat.symmetry import PointGroup
from symstat.workers import over_ranges, useful_threads


class Mates(NamedTuple):
    operators: np.ndarray  # (N,) indices into the group's matrices
    points: np.ndarray  # (N, 4)
    squared_chords: np.ndarray  # (N,) squared Euclidean distances from `points` to their targets


class Space(ABC):
    """The quotient of one kind of orientation by one group."""

    noun: str
    item_shape: tuple[int, ...]
    dimension: int
    squared_norm: float  # of one orientation as a matrix or vector
    diameter: float  # the largest arithmetic distance
    angle_per_arc: float  # geometric distance per radian between points
    requirement: str

    def __init__(self, group: PointGroup, operators: np.ndarray, reference: np.ndarray) -> None:
        self.group = group
        self.operators = operators  # (S, 4, 4); `point @ operators[s]` is the mate under `matrices[s % order]`
        # On no special position, so that orientations on a regular grid do not tie for the mate nearest to it.
        self.reference = reference / np.linalg.norm(reference)

    def checked(self, values: Any) -> np.ndarray:
        """The input as a float array whose last axes have the shape of one orientation."""
        array = real_array(f"{self.noun}s", values)
        if array.shape[-len(self.item_shape) :] != self.item_shape:
            expected = ", ".join(map(str, self.item_shape))
            raise InputError(f"Expected {self.noun}s of the shape (N, {expected}), but got the shape {array.shape}.")
        return array

    def checked_set(self, values: Any) -> np.ndarray:
        """One or more orientations, along one leading axis."""
        array = real_array(f"{self.noun}s", values)
        if array.size == 0:
            raise InputError(f"There are no {self.noun}s. Give at least one.")
        if self.checked(array).ndim > len(self.item_shape) + 1:
            raise InputError(f"Expected one list of {self.noun}s, but got the shape {array.shape}. Flatten it.")
        return array.reshape(-1, *self.item_shape)

    def to_points(self, orientations: np.ndarray) -> np.ndarray:
        """(N, 4) points of orientations with any leading axes. Refuses what is not an orientation."""
        items = np.require(orientations.reshape(-1, *self.item_shape), requirements=["C", "W"])
        points = np.zeros((len(items), 4))
        bad = self._embed(items, points)
        if bad >= 0:
            fault = self.requirement if np.isfinite(items[bad]).all() else "finite"
            values = np.round(items[bad], 4).tolist()
            raise InputError(f"The {self.noun} at index {bad} is not {fault}: {values}. Correct or remove it.")
        return points

    def nearest_mates(
        self, points: np.ndarray, targets: np.ndarray, labels: np.ndarray | None = None, threads: int = 1
    ) -> Mates:
        """The mate of each point that is nearest to `targets[labels]`, or without labels to the only target."""
        count = len(points)
        chosen = np.zeros(count, np.int64) if labels is None else labels
        targets = np.ascontiguousarray(targets).reshape(-1, 4)
        mates = Mates(np.empty(count, np.int64), np.empty((count, 4)), np.empty(count))
        over_ranges(
            lambda start, stop: _nearest_mates(
                points, targets, chosen, self._operator_entries, self.group.order, start, stop, *mates
            ),
            count,
            useful_threads(threads, count),
        )
        return mates

    def fold(self, points: np.ndarray, threads: int = 1) -> np.ndarray:
        """The mates in one fundamental domain: the same whichever mates came in."""
        return self.nearest_mates(points, self.reference, threads=threads).points

    def arc_of_distance(self, distance: float, metric: str) -> float:
        """The angle between two points that are a distance apart, or the largest angle if none are so far apart."""
        angle = distance if metric == "geometric" else 2 * np.arcsin(min(distance / self.diameter, 1))
        return float(min(angle, np.pi) / self.angle_per_arc)

    def move(self, points: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """The mate of each point under its own operator."""
        return np.einsum("ni,nij->nj", points, self.operators[operators])

    @property
    def without_symmetry(self) -> Space:
        return _space(type(self), PointGroup.parse("C1"))

    def copies(self, targets: np.ndarray) -> np.ndarray:
        """(K * S, 4) copies of K targets. A point is as near to copy `k * S + s` as its mate s is to target k."""
        return (targets @ self._inverse_operators).reshape(-1, 4)

    @cached_property
    def _operator_entries(self) -> np.ndarray:
        return np.ascontiguousarray(self.operators.transpose(1, 2, 0))

    @cached_property
    def _inverse_operators(self) -> np.ndarray:
        return np.ascontiguousarray(self.operators.reshape(-1, 4).T)

    @abstractmethod
    def _embed(self, items: np.ndarray, points: np.ndarray) -> int:
        """Fill in the points. Returns the index of the first bad item, or -1."""

    @abstractmethod
    def from_points(self, points: np.ndarray) -> np.ndarray:
        """The orientations of (N, 4) points."""

    @abstractmethod
    def squared_distances(self, squared_chords: np.ndarray, metric: str) -> np.ndarray:
        """Squared distances in a metric, from the squared Euclidean distances between points and nearest mates."""

    @abstractmethod
    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(N, M) terms whose sum fixes the arithmetic mean: the weighted orientation, flattened, then the weight."""

    @abstractmethod
    def project(self, sums: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """The (K, 4) points nearest to K sums of orientations, or the fallback where a sum prefers none."""


class Directions(Space):
    noun = "direction"
    item_shape = (3,)
    dimension = 2
    squared_norm = 1.0
    diameter = 2.0
    angle_per_arc = 1.0
    requirement = "a unit vector"

    def __init__(self, group: PointGroup) -> None:
        operators = np.zeros((group.order, 4, 4))
        operators[:, :3, :3] = group.matrices
        super().__init__(group, operators, np.append(group.unit_centre + 0.003 * np.sqrt([2, 3, 5]), 0))

    def _embed(self, items: np.ndarray, points: np.ndarray) -> int:
        return embed_directions(items, points)

    def from_points(self, points: np.ndarray) -> np.ndarray:
        return points[:, :3].copy()

    def squared_distances(self, squared_chords: np.ndarray, metric: str) -> np.ndarray:
        return squared_chords if metric == "arithmetic" else _arcs(squared_chords) ** 2

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        moments = points * weights[:, None]
        moments[:, 3] = weights
        return moments

    def project(self, sums: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        lengths = np.sqrt((sums * sums).sum(axis=1, keepdims=True))
        points = fallback.copy()
        np.divide(sums, lengths, out=points[:, :3], where=lengths > 1e-15)
        return points


class Rotations(Space):
    noun = "pose"
    item_shape = (3, 3)
    dimension = 3
    squared_norm = 3.0
    diameter = 8**0.5
    angle_per_arc = 2.0
    requirement = "a rotation matrix (orthogonal, with determinant +1)"

    def __init__(self, group: PointGroup) -> None:
        w, x, y, z = self.to_points(group.matrices).T
        products = np.array([[w, x, y, z], [-x, w, -z, y], [-y, z, w, -x], [-z, -y, x, w]]).transpose(2, 0, 1)
        operators = np.ascontiguousarray(np.concatenate([products, -products]))
        super().__init__(group, operators, np.append(1, 0.003 * np.sqrt([2, 3, 5])))

    def _embed(self, items: np.ndarray, points: np.ndarray) -> int:
        return embed_rotations(items, points)

    def from_points(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.moments(points, np.ones(len(points)))[:, :9]).reshape(-1, 3, 3)

    def squared_distances(self, squared_chords: np.ndarray, metric: str) -> np.ndarray:
        if metric == "arithmetic":
            return 2 * squared_chords * (4 - squared_chords)
        return 4 * _arcs(squared_chords) ** 2

    def moments(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return rotation_moments(points, weights, np.empty((len(points), 10)))

    def project(self, sums: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        forms = (sums.reshape(-1, 9) @ MATRIX_FORMS).reshape(-1, 4, 4)
        values, vectors = np.linalg.eigh(forms)
        best = vectors[:, :, 3]
        best = best * np.copysign(1, (best * fallback).sum(axis=1, keepdims=True))
        return np.where(values[:, 3:] > 1e-15, best, fallback)


@lru_cache(maxsize=32)
def _space(kind: type, group: PointGroup) -> Space:
    return kind(group)


def direction_space(group: str | PointGroup) -> Space:
    return _space(Directions, PointGroup.parse(group))


def rotation_space(group: str | PointGroup) -> Space:
    return _space(Rotations, PointGroup.parse(group))


def _arcs(squared_chords: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(np.sqrt(squared_chords) / 2, 1))


@fast_kernel
def _nearest_mates(
    points: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    entries: np.ndarray,
    order: int,
    start: int,
    stop: int,
    operators: np.ndarray,
    mates: np.ndarray,
    squared_chords: np.ndarray,
) -> None:
    copies = np.empty((4, order))
    dots = np.empty(order)
    signed = entries.shape[2] > order
    label = -1
    for n in range(start, stop):
        if labels[n] != label:
            label = labels[n]
            w, x, y, z = targets[label, 0], targets[label, 1], targets[label, 2], targets[label, 3]
            for i in range(4):
                for s in range(order):
                    copies[i, s] = (
                        entries[i, 0, s] * w + entries[i, 1, s] * x + entries[i, 2, s] * y + entries[i, 3, s] * z
                    )
        a, b, c, d = points[n, 0], points[n, 1], points[n, 2], points[n, 3]
        for s in range(order):
            dots[s] = a * copies[0, s] + b * copies[1, s] + c * copies[2, s] + d * copies[3, s]
        best, best_dot = 0, -2.0
        for s in range(order):
            dot = abs(dots[s]) if signed else dots[s]
            if dot > best_dot:
                best, best_dot = s, dot
        operators[n] = best
        if signed and dots[best] < 0:
            best += order
        squared_chord = 0.0
        for j in range(4):
            mate = a * entries[0, j, best] + b * entries[1, j, best] + c * entries[2, j, best] + d * entries[3, j, best]
            mates[n, j] = mate
            squared_chord += (mate - targets[label, j]) ** 2
        squared_chords[n] = squared_chord
