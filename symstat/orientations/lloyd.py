"""Lloyd's iteration on a quotient: choose each point's centre and mate, then move each centre to its members' mean.

With one centre this is the local iteration for a mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symstat.compiled import fast_kernel
from symstat.orientations.spaces import Space
from symstat.orientations.tree import Tree, assign

_AT_REST = 1e-11  # largest change of a centre's coordinate
_COINCIDENT = 1e-20  # squared chord
_NO_LABELS = np.empty(0, np.int64)


class Fit(NamedTuple):
    centres: np.ndarray  # (K, 4)
    variance: float  # before the last step, so never below that of `centres`
    iterations: int
    converged: bool


def iterate(
    space: Space, tree: Tree, centres: np.ndarray, metric: str, max_iterations: int, least_gain: float = 0.0
) -> Fit:
    """Iterate until the centres rest or, if `least_gain` is set, the variance falls by less than that share."""
    step = _arithmetic_step if metric == "arithmetic" else _geometric_step
    variance = np.inf
    for iteration in range(1, max_iterations + 1):
        previous = variance
        moved, cluster_weights, variance = step(space, tree, centres)
        if not cluster_weights.all():
            _revive(space, tree, moved, np.flatnonzero(cluster_weights == 0))
        at_rest = np.abs(moved - centres).max() <= _AT_REST
        centres = moved
        if at_rest or variance < 1e-15 or (least_gain > 0 and previous - variance <= least_gain * variance):
            return Fit(centres, variance, iteration, True)
    return Fit(centres, variance, max_iterations, False)


def nearest_centres(space: Space, tree: Tree, centres: np.ndarray) -> np.ndarray:
    """The label of each point, in the input's order."""
    nearest, labels = np.empty_like(tree.indices), np.empty_like(tree.indices)
    assign(tree, space.copies(centres), nearest)
    labels[tree.indices] = nearest // len(space.operators)
    return labels


def least_variance(fits: list[Fit]) -> Fit:
    """The first of the best fits, so that rounding errors do not choose between equal ones."""
    least = min(fit.variance for fit in fits)
    return next(fit for fit in fits if fit.variance <= least + 1e-9 * abs(least) + 1e-14)


def _arithmetic_step(space: Space, tree: Tree, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    count, order = len(centres), space.group.order
    by_copy = assign(tree, space.copies(centres), _NO_LABELS)
    sums, cluster_weights = _sum_mates(by_copy.reshape(count, -1, by_copy.shape[1]), space.group.matrices, order)
    overlap = sums.ravel() @ space.from_points(centres).ravel()
    return space.project(sums, centres), cluster_weights, float(2 * (space.squared_norm - overlap))


@fast_kernel
def _sum_mates(by_copy: np.ndarray, matrices: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn the moments gathered at each copy of a centre into the centre's own frame, and add them up."""
    count, copy_count, width = by_copy.shape
    sums, weights = np.zeros((count, width - 1)), np.zeros(count)
    for k in range(count):
        for s in range(copy_count):
            if by_copy[k, s, width - 1] > 0:
                weights[k] += by_copy[k, s, width - 1]
                for row in range(0, width - 1, 3):
                    for i in range(3):
                        for j in range(3):
                            sums[k, row + j] += by_copy[k, s, row + i] * matrices[s % order, i, j]
    return sums, weights


def _geometric_step(space: Space, tree: Tree, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Move each centre by the mean of its members' logarithms, which cannot raise the variance on a sphere."""
    copies, nearest = space.copies(centres), np.empty_like(tree.indices)
    cluster_weights = assign(tree, copies, nearest)[:, -1].reshape(len(centres), -1).sum(axis=1)
    logarithms, squared_arc = _sum_logarithms(tree, copies, nearest)
    steps = logarithms.reshape(len(centres), -1) @ space.operators.reshape(-1, 4)
    steps /= np.where(cluster_weights > 0, cluster_weights, 1)[:, None]
    arcs = np.linalg.norm(steps, axis=1, keepdims=True)
    moved = centres * np.cos(arcs) + steps * np.sinc(arcs / np.pi)
    return moved / np.linalg.norm(moved, axis=1, keepdims=True), cluster_weights, squared_arc * space.angle_per_arc**2


@fast_kernel
def _sum_logarithms(tree: Tree, copies: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, float]:
    points, moments = tree.points, tree.moments
    sums = np.zeros((len(copies), 4))
    squared_arc = 0.0
    for n in range(len(points)):
        copy, weight = nearest[n], moments[n, moments.shape[1] - 1]
        cosine = squared_sine = 0.0
        for i in range(4):
            cosine += points[n, i] * copies[copy, i]
        for i in range(4):
            squared_sine += (points[n, i] - cosine * copies[copy, i]) ** 2
        sine = np.sqrt(squared_sine)
        arc = np.arcsin(sine) if cosine > 0.5 else np.arccos(max(cosine, -1.0))
        squared_arc += weight * arc * arc
        if sine > 1e-15:
            for i in range(4):
                sums[copy, i] += weight * arc / sine * (points[n, i] - cosine * copies[copy, i])
    return sums, squared_arc


def _revive(space: Space, tree: Tree, centres: np.ndarray, empty: np.ndarray) -> None:
    """Put the centres that have no member on the points that are farthest from any centre."""
    points = np.empty_like(tree.points)
    points[tree.indices] = tree.points
    misfits = space.nearest_mates(points, centres, nearest_centres(space, tree, centres)).squared_chords
    for cluster in empty:
        farthest = np.argmax(misfits >= misfits.max() * (1 - 1e-9))
        if misfits[farthest] <= _COINCIDENT:
            return
        centres[cluster] = points[farthest]
        misfits = np.minimum(misfits, space.nearest_mates(points, centres[cluster]).squared_chords)
