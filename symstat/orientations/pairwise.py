"""The pairwise variance, which the paper minimises in place of the variance."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel
from symstat.orientations.arcs import squared_arc
from symstat.orientations.spaces import Space


def pairwise_variance(space: Space, points: np.ndarray, weights: np.ndarray, metric: str) -> float:
    """Half the mean squared distance between two of the points as they stand, without moving them to other mates."""
    if metric == "arithmetic":
        flat = space.from_points(points).reshape(len(points), -1)
        flat -= weights @ flat
        return float(weights @ np.einsum("ni,ni->n", flat, flat))
    return space.angle_per_arc**2 * _sum_squared_arcs(np.ascontiguousarray(points.T), weights, space.dimension == 3)


def variance_bound(space: Space, least_pairwise_variance: float, metric: str) -> float:
    """The least variance that goes with a pairwise variance."""
    if metric == "geometric":  # On a sphere, points are no farther apart than their logarithms at the mean.
        return least_pairwise_variance
    # The paper's two theorems: the pairwise variance is at most v - v^2 / 4 on S2, and v - v^2 / 12 on SO(3).
    return float(2 * least_pairwise_variance / (1 + np.sqrt(max(1 - least_pairwise_variance / space.squared_norm, 0))))


@fast_kernel
def _sum_squared_arcs(columns: np.ndarray, weights: np.ndarray, either_sign: bool) -> float:
    total = 0.0
    for i in range(len(weights)):
        w, x, y, z = columns[0, i], columns[1, i], columns[2, i], columns[3, i]
        row = 0.0
        for j in range(i):
            cosine = w * columns[0, j] + x * columns[1, j] + y * columns[2, j] + z * columns[3, j]
            row += weights[j] * squared_arc(abs(cosine) if either_sign else cosine)
        total += weights[i] * row
    return max(total, 0.0)
