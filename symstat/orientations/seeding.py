"""Spread-out starting points: greedy K-means++ on a quotient."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel
from symstat.orientations.spaces import Space

_LEAST_SAMPLE = 4096
_SAMPLE_PER_SEED = 16
_JITTER = 1e-5


def spread_seeds(
    space: Space, points: np.ndarray, count: int, rng: np.random.Generator, weights: np.ndarray | None = None
) -> np.ndarray:
    """(count, 4) seeds at points, each the best of a few that are drawn by their squared distance to the others."""
    size = max(_LEAST_SAMPLE, _SAMPLE_PER_SEED * count)
    if len(points) > size:
        points, weights = points[rng.choice(len(points), size, replace=weights is not None, p=weights)], None
    draws = rng.random((count, 2 + int(np.log(count))))
    shares = np.ones(len(points)) if weights is None else weights
    seeds = points[_choose(np.ascontiguousarray(points.T), shares, space.operators, draws)]
    # Angles on a grid are often exactly midway between two seeds, where rounding errors would pick the cluster.
    seeds[:, : space.dimension + 1] += _JITTER * rng.standard_normal((count, space.dimension + 1))
    return seeds / np.linalg.norm(seeds, axis=1, keepdims=True)


@fast_kernel
def _choose(columns: np.ndarray, weights: np.ndarray, operators: np.ndarray, draws: np.ndarray) -> np.ndarray:
    size = columns.shape[1]
    chosen = np.empty(len(draws), np.int64)
    # One less the cosine to the nearest seed: so far, with the seed on trial, and with the best one tried.
    misfits, trial, best = np.full(size, 2.0), np.empty(size), np.empty(size)
    copy = np.empty(4)
    total = 0.0
    for n in range(size):
        total += weights[n] * misfits[n]
    for seed in range(len(draws)):
        least = np.inf
        for attempt in range(draws.shape[1] if seed else 1):
            pick, remaining = 0, draws[seed, attempt] * total - weights[0] * misfits[0]
            while remaining > 0 and pick < size - 1:
                pick += 1
                remaining -= weights[pick] * misfits[pick]
            for n in range(size):
                trial[n] = misfits[n]
            for s in range(len(operators)):
                for j in range(4):
                    copy[j] = 0.0
                    for i in range(4):
                        copy[j] += columns[i, pick] * operators[s, i, j]
                w, x, y, z = copy[0], copy[1], copy[2], copy[3]
                for n in range(size):
                    misfit = 1 - (w * columns[0, n] + x * columns[1, n] + y * columns[2, n] + z * columns[3, n])
                    trial[n] = misfit if misfit < trial[n] else trial[n]
            cost = 0.0
            for n in range(size):
                trial[n] = trial[n] if trial[n] > 1e-14 else 0.0
                cost += weights[n] * trial[n]
            if cost < least * (1 - 1e-9):
                least, chosen[seed] = cost, pick
                best, trial = trial, best
        misfits, best, total = best, misfits, least
    return chosen
