"""Branch and bound for the least mean squared distance.

Along a geodesic, the second derivative of a squared distance is at most H, and that survives taking the nearest mate
and averaging. The objective therefore cannot sag more than H e^2 / 8 below the ends of an edge of length e, nor more
than the sum of that over the axes below the corners of a cell. The cell of least bound is split first.
"""

from __future__ import annotations

import heapq
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symstat.compiled import kernel
from symstat.orientations.cells import Domain, outside
from symstat.orientations.embedding import MATRIX_FORMS
from symstat.orientations.lattice import LANES, Objective, Scratch, evaluate, least_settled_cost
from symstat.orientations.spaces import Space
from symstat.orientations.tree import Tree

ROUNDING_ERROR = 1e-14  # of a value of the objective
LEAST_GAP = 1e-13

# The default budget: a few seconds, and more for sets so large that a concentrated one would need it.
_BASE_WORK = 1_500_000_000
_WORK_PER_POINT = 2000
_WORK_PER_SPLIT = 2000
_UNLIMITED = 2**62

# H = a - b * objective, for an arc between points; keyed by the space's dimension and the metric.
_CURVATURES = {
    (2, "arithmetic"): (2.0, 1.0),
    (3, "arithmetic"): (16.0, 2.0),
    (2, "geometric"): (2.0, 0.0),
    (3, "geometric"): (8.0, 0.0),
}


class Found(NamedTuple):
    point: np.ndarray  # (4,)
    lower_bound: float
    splits: int


def search(space: Space, tree: Tree, metric: str, domain: Domain, tolerance: float, budget: int | None) -> Found:
    """Split cells until the relative gap is within `tolerance`, or until `budget` of them have been split."""
    copy_count = len(space.operators)
    objective = Objective(
        space.operators,
        space.group.matrices,
        _separations(space),
        MATRIX_FORMS,
        space.dimension,
        metric == "geometric",
    )
    scratch = Scratch(
        np.empty((copy_count, 4)),
        np.empty((tree.depth + 3, copy_count), np.int64),
        np.empty(tree.depth + 2, np.int64),
        np.empty(LANES),
        np.empty(10),
    )
    max_splits = _UNLIMITED if budget is None else min(budget, _UNLIMITED)
    max_work = _BASE_WORK + _WORK_PER_POINT * len(tree.points) if budget is None else _UNLIMITED
    curvature = _CURVATURES[space.dimension, metric]
    point, bound, splits = _search(tree, objective, domain, scratch, curvature, tolerance, max_splits, max_work)
    return Found(point, max(bound - ROUNDING_ERROR, 0.0), splits)


@lru_cache(maxsize=8)
def _separations(space: Space) -> np.ndarray:
    """Spectral norms of the operators' differences. Each has 4 equal singular values on quaternions, 2 on vectors."""
    flat = space.operators.reshape(-1, 16)
    squared = 2 * (space.dimension + 1 - flat @ flat.T) / (4 if space.dimension == 3 else 2)
    return np.sqrt(squared + 1e-14)


@kernel
def _least_squared_length(w: float, x: float, y: float, z: float, half_width: float) -> float:
    """Of any place in a cell. Lengths on the cube shrink by at least its root when they are put on the sphere."""
    total = 1 - (1 - half_width) ** 2  # The axis normal to the cell stays at 1.
    for coordinate in (w, x, y, z):
        total += max(abs(coordinate) - half_width, 0.0) ** 2
    return total


@kernel
def _search(
    tree: Tree,
    objective: Objective,
    domain: Domain,
    scratch: Scratch,
    curvature: tuple[float, float],
    tolerance: float,
    max_splits: int,
    max_work: int,
) -> tuple[np.ndarray, float, int]:
    dimension, centres, children, corners = objective.dimension, domain.centres, domain.children, domain.corners
    offsets, walls = domain.places, domain.walls
    # A cell is a row: centre, half width, face. Rows of cells that were split are used again.
    cells = np.empty((max(1024, 2 * len(centres)), 6))
    queue = [(-np.inf, row) for row in range(len(centres))]
    for row in range(len(centres)):
        for i in range(4):
            cells[row, i] = centres[row, i]
        cells[row, 4], cells[row, 5] = domain.half_width, domain.faces[row]
    used = len(centres)
    places, values, place, best_point = np.empty((4, LANES)), np.empty(LANES), np.empty(4), np.empty(4)
    best = enough = least_dropped = np.inf
    splits = work = 0
    while len(queue) and queue[0][0] < enough and splits < max_splits and work < max_work:
        parent_bound, free_row = heapq.heappop(queue)
        w, x, y, z = cells[free_row, 0], cells[free_row, 1], cells[free_row, 2], cells[free_row, 3]
        half_width, face = cells[free_row, 4], int(cells[free_row, 5])
        for lane in range(LANES):
            a, b = w + half_width * offsets[face, 0, lane], x + half_width * offsets[face, 1, lane]
            c, d = y + half_width * offsets[face, 2, lane], z + half_width * offsets[face, 3, lane]
            shrink = 1 / np.sqrt(a * a + b * b + c * c + d * d)
            places[0, lane], places[1, lane] = a * shrink, b * shrink
            places[2, lane], places[3, lane] = c * shrink, d * shrink
        reach = half_width * np.sqrt(dimension / _least_squared_length(w, x, y, z, half_width))
        spent, all_settled = evaluate(tree, objective, places, domain.middle, reach, scratch, values)
        splits, work = splits + 1, work + spent + _WORK_PER_SPLIT
        if all_settled:  # No place in the cell beats the closed-form mean of its mates, wherever that lies.
            for i in range(4):
                place[i] = places[i, 0]
            values[0] = least_settled_cost(scratch.settled, objective, place)
            for i in range(4):
                places[i, 0] = place[i]
        for lane in range(LANES):
            if values[lane] < best:
                best = values[lane]
                enough = best - max(tolerance * best, LEAST_GAP) + 2 * ROUNDING_ERROR
                for i in range(4):
                    best_point[i] = places[i, lane]
        if enough <= 0:  # No variance is below zero.
            return best_point, 0.0, splits
        if all_settled:
            continue

        child_half_width = half_width / domain.parts
        for child in range(len(corners)):
            a, b = w + half_width * children[face, child, 0], x + half_width * children[face, child, 1]
            c, d = y + half_width * children[face, child, 2], z + half_width * children[face, child, 3]
            bound = np.inf
            for corner in range(corners.shape[1]):
                bound = min(bound, values[corners[child, corner]])
            sag = dimension * child_half_width**2 / (2 * _least_squared_length(a, b, c, d, child_half_width))
            # H depends on the least value L in the cell, so solve L >= corners - sag * (a - b L) for L.
            bound = max((bound - sag * curvature[0]) / (1 - sag * curvature[1]), parent_bound)
            if bound >= enough:
                least_dropped = min(least_dropped, bound)
            elif not outside(walls, face, a, b, c, d, child_half_width):
                row, free_row = free_row, -1
                if row < 0:
                    row, used = used, used + 1
                    if used > len(cells):
                        cells = _doubled(cells)
                cells[row, 0], cells[row, 1], cells[row, 2], cells[row, 3] = a, b, c, d
                cells[row, 4], cells[row, 5] = child_half_width, face
                heapq.heappush(queue, (bound, row))
    return best_point, min(best, least_dropped, queue[0][0] if len(queue) else np.inf), splits


@kernel
def _doubled(rows: np.ndarray) -> np.ndarray:
    larger = np.empty((2 * len(rows), rows.shape[1]))
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            larger[row, column] = rows[row, column]
    return larger
