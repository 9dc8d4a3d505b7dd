"""Balanced assignment by successive shortest paths between classes. Good duals make it quick; any make it exact."""

from __future__ import annotations

import numpy as np

from symstat.compiled import kernel


def assign_by_paths(cost: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Optimal labels and their duals. Items start in their best class, and surplus ones move along cheapest chains."""
    count, classes = cost.shape
    labels, cheapest = (cost - duals).argmin(axis=1), np.argsort(duals)
    larger = np.isin(np.arange(classes), cheapest[: count % classes])
    surplus = np.bincount(labels, minlength=classes) - count // classes - larger
    # A last node hands the optional slots from one class to another.
    duals, surplus = np.append(duals, duals[cheapest[count % classes]]), np.append(surplus, 0)
    move_costs, move_items = np.full((classes + 1, classes + 1), np.inf), np.full((classes + 1, classes + 1), -1)
    changed = np.ones(classes + 1, bool)
    while True:
        _refresh_moves(cost, labels, changed, move_costs, move_items)
        move_costs[:-1, -1], move_costs[-1, :-1] = np.where(larger, np.inf, 0), np.where(larger, 0, np.inf)
        if not surplus.any():
            return labels, duals[:-1]
        path = _shortest_path(move_costs, surplus, duals)
        items = move_items[path[:-1], path[1:]]
        labels[items[items >= 0]] = path[1:][items >= 0]
        larger[np.minimum(path[:-1], path[1:])[items < 0]] ^= True
        surplus[path[[0, -1]]] += [-1, 1]
        changed[:], changed[path] = False, True


@kernel
def _refresh_moves(
    cost: np.ndarray, labels: np.ndarray, changed: np.ndarray, move_costs: np.ndarray, move_items: np.ndarray
) -> None:
    for own in np.flatnonzero(changed):
        move_costs[own] = np.inf
    for item, own in enumerate(labels):
        if changed[own]:
            for k in range(cost.shape[1]):
                change = cost[item, k] - cost[item, own]
                if change < move_costs[own, k]:
                    move_costs[own, k], move_items[own, k] = change, item


@kernel
def _shortest_path(move_costs: np.ndarray, surplus: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """Dijkstra from any class with too many to the nearest with too few. Raises duals so that the path is free."""
    distances, before = np.where(surplus > 0, 0.0, np.inf), np.full(len(surplus), -1)
    waiting = distances.copy()
    done = np.zeros(len(surplus), np.bool_)
    at = waiting.argmin()
    while surplus[at] >= 0:
        done[at], waiting[at] = True, np.inf
        for k in range(len(surplus)):
            through = distances[at] + move_costs[at, k] + (duals[at] - duals[k])
            if through < distances[k] and not done[k]:
                distances[k], waiting[k], before[k] = through, through, at
        at = waiting.argmin()
    duals += np.minimum(distances, distances[at])
    path = [at]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    return np.array(path[::-1])
