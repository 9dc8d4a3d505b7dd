"""The game and its relaxation, both as functions on the group.

The unknown for a pair (i, j) is a probability for each value of g_i g_j^-1. Its Fourier coefficients are the blocks of
the paper's matrices X^k, which must be positive semidefinite. The paper's other constraints say that the probabilities
are not negative and add up to one.
"""

from __future__ import annotations

from math import isqrt
from typing import NamedTuple

import numpy as np

from symstat.errors import InputError
from symstat.orientations.spaces import Space
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import inverses, multiplication_table

MAX_UNKNOWNS = 100_000  # N * N * |G|


class Game(NamedTuple):
    group: PointGroup
    costs: np.ndarray  # (N, N, |G|); the pairwise variance is the sum of costs[i, j, g_i g_j^-1]

    def pairwise_variance(self, operators: np.ndarray) -> float:
        relative = multiplication_table(self.group)[operators[:, None], inverses(self.group)[operators]]
        return float(np.take_along_axis(self.costs, relative[:, :, None], axis=2).sum())


class Relaxation(NamedTuple):
    probabilities: np.ndarray  # (N, N, |G|)
    lower_bound: float  # on the pairwise variance; from a feasible dual point, so true even if not `converged`
    iterations: int
    converged: bool


def largest_count(group: PointGroup) -> int:
    """The most orientations that the method takes."""
    # Each representation is a cone of its own, and the many of a large cyclic group converge slowly.
    return max(isqrt(MAX_UNKNOWNS // group.order * 120**2 // max(group.order, 120) ** 2), 1)


def check_size(group: PointGroup, count: int, remedy: str) -> None:
    if count > largest_count(group):
        raise InputError(
            f'Method "nug" takes at most {largest_count(group)} orientations under {group}, not {count}. {remedy}'
        )


def build_game(space: Space, points: np.ndarray, weights: np.ndarray, metric: str) -> Game:
    mates = np.einsum("ia,gab->igb", points, space.operators)
    squared_chords = ((mates[:, None] - points[None, :, None]) ** 2).sum(axis=3)
    squared_chords = squared_chords.reshape(len(points), len(points), -1, space.group.order).min(axis=2)
    shares = np.outer(weights, weights) / 2
    np.fill_diagonal(shares, 0)
    return Game(space.group, shares[:, :, None] * space.squared_distances(squared_chords, metric))


def all_pairs(upper: np.ndarray, count: int, group: PointGroup) -> np.ndarray:
    """(N, N, |G|) probabilities from those of the pairs i < j."""
    first, second = np.triu_indices(count, 1)
    probabilities = np.zeros((count, count, group.order))
    probabilities[first, second], probabilities[second, first] = upper, upper[:, inverses(group)]
    probabilities[np.arange(count), np.arange(count), 0] = 1
    return probabilities
