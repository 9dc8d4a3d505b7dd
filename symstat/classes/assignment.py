"""The cheapest assignment of N items to K classes of equal size.

On all N x N slots, Kuhn-Munkres is slow. A dual variable per class brings the sizes close, it settles the near
ties, and the absence of a negative cycle among the K x K best moves proves the whole assignment optimal. Where
classes lie along a line, the dual variables can be too rough for that, and shortest paths finish the work.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq, linear_sum_assignment
from scipy.special import expit

from symstat.classes.shortest_paths import assign_by_paths
from symstat.compiled import fast_kernel, kernel
from symstat.errors import InputError

_MOST_TIES = 2000
_TRIES = 3
_UNDECIDED_PER_CLASS = 2.5


def balanced_assignment(cost: np.ndarray) -> np.ndarray:
    """Labels from 0 for the rows of (N, K) costs: least total cost among those with class sizes within one."""
    try:
        cost = np.ascontiguousarray(cost, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The costs must be an (N, K) array of numbers: {error}") from error
    if cost.ndim != 2 or cost.shape[1] == 0:
        raise InputError(f"The costs must have shape (N, K) with at least one class, not {cost.shape}.")
    if not np.isfinite(cost).all():
        row = np.flatnonzero(~np.isfinite(cost).all(axis=1))[0]
        raise InputError(f"Row {row} of the costs is not finite. Give a large finite cost to rule out a class.")
    return assign_with_duals(cost)[0]


def assign_with_duals(cost: np.ndarray, duals: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Optimal labels for checked float64 costs, and class dual variables that give a similar problem a head start."""
    count, classes = cost.shape
    if classes == 1 or count <= classes:
        return (np.zeros(count, int) if classes == 1 else linear_sum_assignment(cost)[1]), np.zeros(classes)
    duals, tie_scale = _estimate_duals(cost, duals)
    guide = cost
    if tie_scale:  # Dual variables cannot split exact ties, so the first labels come from slightly shaken costs.
        guide = cost + 1e-2 * tie_scale * np.random.default_rng(0).random(cost.shape)
        duals = _estimate_duals(guide, None)[0]
    sizes = count // classes + (np.argsort(np.argsort(duals)) < count % classes)
    labels = _fill_greedily(guide, duals, np.argsort(-_margins(guide, duals), kind="stable"), sizes)
    tie_count, movers = min(5 * classes, _MOST_TIES, count), np.zeros(0, int)
    margins, _, _ = _best_moves(guide, duals, labels)
    for _ in range(_TRIES):
        ties = np.union1d(np.argpartition(margins, tie_count - 1)[:tie_count], movers)
        labels[ties] = _kuhn_munkres(cost[ties], duals, np.delete(labels, ties), count // classes)
        margins, move_costs, move_items = _best_moves(cost, duals, labels)
        larger = np.bincount(labels, minlength=classes) > count // classes
        tolerance = 1e-14 * np.abs(cost[np.arange(count), labels]).mean()
        movers, exact_duals = _negative_cycle(move_costs, move_items, larger, duals, tolerance)
        if len(movers) == 0 or len(ties) == count:
            return labels, exact_duals
    return assign_by_paths(cost, duals)


def _kuhn_munkres(cost: np.ndarray, duals: np.ndarray, fixed: np.ndarray, size: int) -> np.ndarray:
    """Labels for some items, given the labels of all others. Each class has `size` slots and one optional slot."""
    count, classes = cost.shape
    room = size - np.bincount(fixed, minlength=classes)
    slots = np.repeat(np.arange(classes), np.maximum(room, 0))
    optional = np.flatnonzero(room >= 0) if count > len(slots) else np.zeros(0, int)
    required, slots = len(slots), np.concatenate([slots, optional])
    matrix = np.full((len(slots), len(slots)), np.inf)
    matrix[:count] = (cost - duals).take(slots, axis=1)
    matrix[count:, required:] = -duals[optional]  # stand-ins fill the optional slots that stay empty
    return slots[linear_sum_assignment(matrix)[1][:count]]


def _estimate_duals(cost: np.ndarray, start: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Newton's method on the entropy-smoothed dual, at falling temperature.

    Returns the dual variables, and the first temperature if exact ties kept many items undecided to the end, else 0.
    """
    count, classes = cost.shape
    size, sample = count // classes, cost[:: max(1, count // 256)]
    duals = np.median(sample, axis=0) if start is None else start.copy()
    sample = np.sort(sample - duals, axis=1)
    spread = float(np.median(sample[:, classes // 2] - sample[:, 0]) or np.ptp(sample, axis=1).mean() or 1)
    temperature = max(spread / (3 if start is None else 20), 1e-9 * np.abs(duals).max(), 1e-280)
    hottest, fractions = temperature, np.empty(cost.shape, np.float32)
    step, slope, warmer_duals = np.zeros(classes), 0.0, None
    for _ in range(150):
        optional = _optional_fractions(duals, temperature, count % classes)
        excess = _soft_fractions(cost, duals, temperature, fractions) - size - optional
        if slope > 0 and excess @ step < -0.5 * slope:  # the last step overshot
            step, slope = step / 2, slope / 2
            duals += temperature * step
            continue
        links = (fractions.T @ fractions).astype(float)
        np.fill_diagonal(links, 0)
        curvature = links.sum(axis=1) + 0.05 * np.abs(excess) + 0.001 + optional * (1 - optional)
        step = np.linalg.solve(np.diag(curvature) - links, excess)
        step *= min(1, 8 / max(np.abs(step).max(), 1e-9))
        duals -= temperature * step
        slope, undecided = excess @ step, links.sum() / classes
        if np.abs(excess).max() > 0.3 * size + 1 or np.abs(excess).mean() > 0.3 * undecided + 0.3:
            continue
        if undecided < _UNDECIDED_PER_CLASS:
            if np.abs(excess).mean() < 0.5 and np.abs(step).mean() < 0.5:
                break
        elif temperature < 1e-5 * hottest:
            return duals - duals.mean(), hottest
        else:
            trend = 0 if warmer_duals is None else (duals - warmer_duals) / 4
            warmer_duals, duals, temperature, slope = duals, duals + trend, temperature / 2.5, 0.0
    return duals - duals.mean(), 0.0


def _optional_fractions(duals: np.ndarray, temperature: float, spare: int) -> np.ndarray:
    """How far each class fills its optional slot: the spare items go where the dual variable is lowest."""
    if spare == 0:
        return np.zeros(len(duals))
    scaled = (duals - duals.min()) / temperature
    return expit(brentq(lambda level: expit(level - scaled).sum() - spare, -40, 2 * scaled.max() + 40) - scaled)


@fast_kernel
def _soft_fractions(cost: np.ndarray, duals: np.ndarray, temperature: float, fractions: np.ndarray) -> np.ndarray:
    sizes = np.zeros(len(duals))
    near = np.empty(len(duals), np.int64)
    fractions[:] = 0
    for item in range(len(cost)):
        row = cost[item]
        least = row[0] - duals[0]
        for k in range(1, len(duals)):
            least = min(least, row[k] - duals[k])
        found, total, limit = 0, 0.0, least + 7 * temperature
        for k in range(len(duals)):
            near[found] = k
            found += row[k] - duals[k] <= limit
        for k in near[:found]:
            fractions[item, k] = np.exp(np.float32((least - (row[k] - duals[k])) / temperature))
            total += fractions[item, k]
        for k in near[:found]:
            fractions[item, k] /= total
            sizes[k] += fractions[item, k]
    return sizes


@kernel
def _margins(cost: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """By how much each item prefers its best class to its second."""
    margins = np.empty(len(cost))
    for item in range(len(cost)):
        best = second = np.inf
        for k in range(len(duals)):
            value = cost[item, k] - duals[k]
            if value < second:
                best, second = min(best, value), max(best, value)
        margins[item] = second - best
    return margins


@kernel
def _fill_greedily(cost: np.ndarray, duals: np.ndarray, order: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Balanced labels: each item in turn takes its best class that still has room."""
    count, classes = cost.shape
    labels = np.empty(count, np.int64)
    for item in order:
        best, least = -1, np.inf
        for k in range(classes):
            if (cost[item, k] - duals[k] < least or best < 0) and room[k] > 0:
                best, least = k, cost[item, k] - duals[k]
        labels[item] = best
        room[best] -= 1
    return labels


@kernel
def _best_moves(cost: np.ndarray, duals: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each item's margin for its own class; and for each pair of classes the cheapest move and its item."""
    classes = len(duals)
    margins, move_costs = np.empty(len(cost)), np.full((classes, classes), np.inf)
    move_items = np.zeros((classes, classes), np.int64)
    for item in range(len(cost)):
        own, least = labels[item], np.inf
        for k in range(classes):
            change = cost[item, k] - cost[item, own]
            if change < move_costs[own, k]:
                move_costs[own, k], move_items[own, k] = change, item
            if change - duals[k] < least and k != own:
                least = change - duals[k]
        margins[item] = least + duals[own]
    return margins, move_costs, move_items


@kernel
def _negative_cycle(
    move_costs: np.ndarray, move_items: np.ndarray, larger: np.ndarray, duals: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bellman-Ford. Items whose moves include a negative cycle; or none, and dual variables that prove the optimum.

    One more node lets a smaller class grow while a larger one shrinks.
    """
    classes = len(duals)
    distances = np.empty(classes + 1)
    distances[:classes], distances[classes] = duals, np.inf
    items = np.full(classes + 1, -1)
    for _ in range(classes + 2):
        changed = False
        for a in range(classes + 1):
            for b in range(classes + 1):
                if a < classes and b < classes:
                    step, item = move_costs[a, b], move_items[a, b]
                elif (a < classes and not larger[a]) or (b < classes and larger[b]):
                    step, item = 0.0, -1
                else:
                    continue
                if distances[a] + step + tolerance + 1e-15 * abs(step) < distances[b]:
                    distances[b], items[b], changed = distances[a] + step, item, True
        if not changed:
            return items[:0], distances[:classes]
    return items[items >= 0], duals
