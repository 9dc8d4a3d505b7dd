"""Gibbs sampling of the states of many copies, whose log probability is quadratic in their indicators."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel

_BURN_IN = 4
_CERTAIN = 12.0  # nats; beyond, no exponential is needed
_MEAN_FIELD_STEPS = (0.3, 0.5, 0.7, 0.8, 0.8)


@fast_kernel
def _start(states: np.ndarray, gains: np.ndarray, costs: np.ndarray, by_count: np.ndarray, order: np.ndarray) -> None:
    """A draw from the mean field. From an empty particle, the first copies would claim what overlaps on them, and a
    short chain would not forget it."""
    copies, size = len(states), len(gains)
    means, field, chances, expected = np.zeros(size, np.float32), gains.copy(), np.zeros(size, np.float32), 0.0
    for step in _MEAN_FIELD_STEPS:
        for copy in order:
            count, total = min(max(int(expected), 0), copies - 1), 1.0
            for own in range(copy, size, copies):
                chances[own] = np.exp(min(field[own] + by_count[count + 1] - by_count[count], 60))
                total += chances[own]
            for own in range(copy, size, copies):
                change = np.float32(step * (chances[own] / total - means[own]))
                means[own], expected = means[own] + change, expected + float(change)
                for other in range(size if abs(change) > 1e-4 else 0):
                    field[other] -= change * costs[own, other]
    for copy in range(copies):
        left, states[copy] = np.random.random(), -1
        for own in range(copy, size, copies):
            if 0 <= left < means[own]:
                states[copy] = own
                for other in range(size):
                    gains[other] -= costs[own, other]
            left -= means[own]


@fast_kernel
def _draw_each(
    states: np.ndarray,
    gains: np.ndarray,
    costs: np.ndarray,
    by_count: np.ndarray,
    order: np.ndarray,
    weight: float,
    pairs: np.ndarray,
    held: np.ndarray,
) -> None:
    """`gains` stays what each indicator is worth beside those that are set. Each one's chance, times the weight, is
    added to its `pairs` with itself and with those. `held` is scratch."""
    copies, size, changed = len(states), len(gains), 0
    held[:] = 0
    for own in states:
        if own >= 0:
            held[own], changed = 1, changed + 1
    for copy in order:
        old, new, total, largest = states[copy], -1, 0.0, -np.inf
        if old >= 0:
            held[old], changed = 0, changed - 1
        step = by_count[changed + 1] - by_count[changed]
        for own in range(copy, size, copies):
            largest = max(largest, gains[own] + step)
        if largest > -_CERTAIN:
            shift, left = max(largest - 60, 0.0), np.random.random()
            for own in range(copy, size, copies):
                held[own] = np.exp(gains[own] + step - shift)
                total += held[own]
            for own in range(copy, size, copies):
                chance = held[own] / (total + 1)
                new, left, part = own if 0 <= left < chance else new, left - chance, np.float32(weight * chance)
                before = pairs[own, own]
                for other in range(size if weight else 0):
                    pairs[own, other] += part * held[other]
                pairs[own, own] = before + part
            for own in range(copy, size, copies):
                held[own] = own == new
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
    """Return the means, pairs and counts of `Moments`, for indicators x with the log probability
    `linear @ x - x @ (overlaps - bonds) @ x / 2 + by_count[x.sum()]`."""
    np.random.seed(seed)
    (count, size), copies, step = linear.shape, len(by_count) - 1, np.float32(1 / sweeps)
    means, pairs = np.zeros((count, size), np.float32), np.zeros((count, size, size), np.float32)
    counts = np.zeros((count, size // copies + 1, copies + 1), np.float32)
    states, partners, held = np.empty(copies, np.int64), np.empty(copies, np.int64), np.empty(size, np.float32)
    costs, tally = np.empty((size, size), np.float32), np.empty(counts.shape[1], np.int64)
    order = np.arange(copies)
    for n in range(count):
        gains, own_pairs = linear[n].copy(), pairs[n]
        for i in range(size):
            for j in range(size):
                costs[i, j] = overlaps[n, i, j] - bonds[i, j]
            gains[i] -= costs[i, i] / 2
            for j in range(i % copies, size, copies):  # a copy has one state at a time
                costs[i, j] = 0
        for copy in range(copies):
            partners[copy] = costs[copy, :copies].argmax()
            other = int(np.random.random() * (copy + 1))  # in a fixed order, neighbours would share their errors
            order[copy], order[other] = order[other], order[copy]
        _start(states, gains, costs, by_count, order)
        for sweep in range(-_BURN_IN, sweeps):
            _draw_each(states, gains, costs, by_count, order, (sweep >= 0) / sweeps, own_pairs, held)
            _move_each(states, gains, costs, partners)
            if sweep >= 0:
                tally[:] = 0
                for own in states:
                    tally[own // copies + 1] += 1
                for state in range(len(tally)):
                    counts[n, state, tally[state]] += step
        for i in range(size):
            means[n, i] = own_pairs[i, i]
            for j in range(i):
                own_pairs[i, j] = own_pairs[j, i] = (own_pairs[i, j] + own_pairs[j, i]) / 2
            for j in range(i % copies, i, copies):
                own_pairs[i, j] = own_pairs[j, i] = 0
    return means, pairs, counts
