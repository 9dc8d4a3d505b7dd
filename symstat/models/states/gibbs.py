"""Gibbs sampling of the states of many copies, whose log probability is quadratic in their indicators."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel
from symstat.models.states.thresholds import BURN_IN

_CERTAIN = 12.0  # nats; beyond, no exponential is needed


@fast_kernel
def _draw_each(
    states: np.ndarray, gains: np.ndarray, costs: np.ndarray, by_count: np.ndarray, weight: float, means: np.ndarray
) -> None:
    """`gains` stays what each indicator is worth beside those that are set. Adds to the means with that weight."""
    copies, size, changed = len(states), len(gains), 0
    for copy in range(copies):
        changed += states[copy] >= 0
    for copy in range(copies):
        old, new, total, largest = states[copy], -1, 0.0, -np.inf
        changed -= old >= 0
        step = by_count[changed + 1] - by_count[changed]
        for own in range(copy, size, copies):
            largest = max(largest, gains[own] + step)
        if largest > -_CERTAIN:
            shift = max(largest - 60, 0.0)
            if size == copies:
                chance = 1 / (1 + np.exp(-largest))
                means[copy] += weight * chance
                new = copy if np.random.random() < chance else -1
            else:
                for own in range(copy, size, copies):
                    total += np.exp(gains[own] + step - shift)
                left = np.random.random()
                for own in range(copy, size, copies):
                    chance = np.exp(gains[own] + step - shift) / (total + 1)
                    means[own] += weight * chance
                    new, left = own if 0 <= left < chance else new, left - chance
        changed += new >= 0
        if new != old:
            states[copy] = new
            for other in range(size if old >= 0 else 0):
                gains[other] += costs[old, other]
            for other in range(size if new >= 0 else 0):
                gains[other] -= costs[new, other]


@fast_kernel
def _move_each(states: np.ndarray, gains: np.ndarray, costs: np.ndarray, partners: np.ndarray) -> None:
    """Metropolis steps, without which a change could hardly pass between two copies that lie over each other."""
    for copy in range(len(states)):
        source, target = (copy, partners[copy]) if states[copy] >= 0 else (partners[copy], copy)
        if states[source] >= 0 and states[target] < 0:
            old, new = states[source], states[source] - source + target
            gain = gains[new] + costs[old, new] - gains[old]
            if gain > -_CERTAIN and np.random.random() < np.exp(min(gain, 0.0)):
                states[source], states[target] = -1, new
                for other in range(len(gains)):
                    gains[other] += costs[old, other] - costs[new, other]


@fast_kernel
def sampled_moments(
    linear: np.ndarray, overlaps: np.ndarray, bonds: np.ndarray, by_count: np.ndarray, sweeps: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, pairs and counts of `Moments`, for indicators x with the log probability
    `linear @ x - x @ (overlaps - bonds) @ x / 2 + by_count[x.sum()]`."""
    np.random.seed(seed)
    (count, size), copies, step = linear.shape, len(by_count) - 1, np.float32(1 / sweeps)
    means, pairs = np.zeros((count, size), np.float32), np.zeros((count, size, size), np.float32)
    counts = np.zeros((count, size // copies + 1, copies + 1), np.float32)
    states, partners, found = np.empty(copies, np.int64), np.empty(copies, np.int64), np.empty(copies, np.int64)
    costs, tally = np.empty((size, size), np.float32), np.empty(counts.shape[1], np.int64)
    for n in range(count):
        gains, own_means, own_pairs = linear[n].copy(), means[n], pairs[n]
        for i in range(size):
            for j in range(size):
                costs[i, j] = overlaps[n, i, j] - bonds[i, j]
            gains[i] -= costs[i, i] / 2
            for j in range(i % copies, size, copies):  # a copy has one state at a time
                costs[i, j] = 0
        for copy in range(copies):
            states[copy], partners[copy] = -1, costs[copy, :copies].argmax()
        for sweep in range(-BURN_IN, sweeps):
            _draw_each(states, gains, costs, by_count, (sweep >= 0) / sweeps, own_means)
            _move_each(states, gains, costs, partners)
            if sweep >= 0:
                tally[:], number = 0, 0
                for own in states:
                    tally[own // copies + 1] += 1
                    found[number], number = own, number + (own >= 0)
                for state in range(len(tally)):
                    counts[n, state, tally[state]] += step
                for i in range(number):
                    for j in range(number):
                        own_pairs[found[i], found[j]] += step
        # The conditional probabilities give the better means, so the pairs keep only their covariance.
        drawn = np.diag(own_pairs).copy()
        for i in range(size):
            for j in range(size):
                own_pairs[i, j] += own_means[i] * own_means[j] - drawn[i] * drawn[j]
            own_pairs[i, i] = own_means[i]
    return means, pairs, counts
