"""The mean squared distance of all points, at the few places of one small lattice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symstat.compiled import fast_kernel
from symstat.orientations.arcs import squared_arc
from symstat.orientations.tree import Tree

LANES = 32  # places evaluated together, a whole number of vector registers

# Work is counted in tests of one mate, so that a budget does not depend on the clock.
_SETTLE_WORK = 4
_LANES_WORK = 6
_ARCS_WORK = 30


class Objective(NamedTuple):
    operators: np.ndarray  # (S, 4, 4)
    matrices: np.ndarray  # (|G|, 3, 3)
    separations: np.ndarray  # (S, S) the farthest that two operators can put a point apart
    forms: np.ndarray  # (9, 16) the entries of a rotation matrix as quadratic forms of its quaternion
    dimension: int
    geometric: bool


class Scratch(NamedTuple):
    copies: np.ndarray  # (S, 4)
    rivals: np.ndarray  # (depth + 3, S) for each level and then a point, the operators that may give the nearest mate
    counts: np.ndarray  # (depth + 2,)
    cosines: np.ndarray  # (LANES,)
    settled: np.ndarray  # (10,) summed moments of the mates that are nearest all over the lattice


@fast_kernel
def evaluate(
    tree: Tree,
    objective: Objective,
    places: np.ndarray,
    middle: int,
    reach: float,
    scratch: Scratch,
    values: np.ndarray,
) -> tuple[int, bool]:
    """Fill `values` for the (4, LANES) places, all within the chord `reach` of place `middle`.

    Returns the work, and whether `scratch.settled` holds every point.
    """
    points, moments, spans, balls, node_moments = tree.points, tree.moments, tree.spans, tree.balls, tree.node_moments
    ops, matrices, separations = objective.operators, objective.matrices, objective.separations
    copies, rivals, counts, cosines, settled = scratch
    width, own = moments.shape[1] - 1, len(rivals) - 1
    lanes = len(values)  # Loops over a constant count would be unrolled instead of vectorised.
    w, x, y, z = places[0, middle], places[1, middle], places[2, middle], places[3, middle]
    for s in range(len(ops)):
        rivals[0, s] = s
        for i in range(4):
            copies[s, i] = ops[s, i, 0] * w + ops[s, i, 1] * x + ops[s, i, 2] * y + ops[s, i, 3] * z
    counts[0] = work = len(ops)
    for lane in range(lanes):
        values[lane], cosines[lane] = 0.0, -1.0
    for m in range(len(settled)):
        settled[m] = 0.0

    all_settled = True
    node, level = 1, 0
    while True:
        w, x, y, z = balls[node, 0], balls[node, 1], balls[node, 2], balls[node, 3]
        slack = reach + np.sqrt(balls[node, 4])
        count = _shortlist(w, x, y, z, slack, copies, separations, rivals, level, counts[level], level + 1)
        counts[level + 1] = count
        work += counts[level]
        if count == 1 and not objective.geometric:
            _settle(node_moments, node, matrices, rivals[level + 1, 0], settled)
        elif count > 1 and level < tree.depth:
            node, level = 2 * node, level + 1
            continue
        else:
            for n in range(spans[node, 0], spans[node, 1]):
                p, q, t, u = points[n, 0], points[n, 1], points[n, 2], points[n, 3]
                mate_count = _shortlist(p, q, t, u, reach, copies, separations, rivals, level + 1, count, own)
                work += count + _SETTLE_WORK
                if mate_count == 1 and not objective.geometric:
                    _settle(moments, n, matrices, rivals[own, 0], settled)
                    continue
                all_settled = False
                for r in range(mate_count):
                    s = rivals[own, r]
                    w = p * ops[s, 0, 0] + q * ops[s, 1, 0] + t * ops[s, 2, 0] + u * ops[s, 3, 0]
                    x = p * ops[s, 0, 1] + q * ops[s, 1, 1] + t * ops[s, 2, 1] + u * ops[s, 3, 1]
                    y = p * ops[s, 0, 2] + q * ops[s, 1, 2] + t * ops[s, 2, 2] + u * ops[s, 3, 2]
                    z = p * ops[s, 0, 3] + q * ops[s, 1, 3] + t * ops[s, 2, 3] + u * ops[s, 3, 3]
                    for lane in range(lanes):
                        cosine = w * places[0, lane] + x * places[1, lane] + y * places[2, lane] + z * places[3, lane]
                        # The larger of the two. A comparison would compile to a masked store, which is slow.
                        cosines[lane] = (cosine + cosines[lane] + abs(cosine - cosines[lane])) / 2
                work += (mate_count + 1) * _LANES_WORK
                weight = moments[n, width]
                if objective.geometric:
                    weight *= 4 if objective.dimension == 3 else 1
                    for lane in range(lanes):
                        values[lane], cosines[lane] = values[lane] + weight * squared_arc(cosines[lane]), -1.0
                    work += _ARCS_WORK
                elif objective.dimension == 3:
                    for lane in range(lanes):
                        values[lane], cosines[lane] = values[lane] + 8 * weight * (1 - cosines[lane] ** 2), -1.0
                else:
                    for lane in range(lanes):
                        values[lane], cosines[lane] = values[lane] + 2 * weight * (1 - cosines[lane]), -1.0
        while node & 1:
            node, level = node >> 1, level - 1
        if node == 0:
            break
        node += 1

    if objective.dimension == 2:
        for lane in range(lanes):
            overlap = settled[0] * places[0, lane] + settled[1] * places[1, lane] + settled[2] * places[2, lane]
            values[lane] += 2 * (settled[3] - overlap)
    elif settled[9] > 0:
        for i in range(4):
            for j in range(i + 1):
                coefficient = _cost_form(settled, objective.forms, i, j) * (1 if i == j else 2)
                for lane in range(lanes):
                    values[lane] += coefficient * places[i, lane] * places[j, lane]
    return work, all_settled


@fast_kernel
def least_settled_cost(settled: np.ndarray, objective: Objective, place: np.ndarray) -> float:
    """The least arithmetic cost of mates with these moments, anywhere. `place` moves there unless all places tie."""
    if objective.dimension == 2:
        length = np.sqrt(settled[0] ** 2 + settled[1] ** 2 + settled[2] ** 2)
        if length > 0:
            place[0], place[1], place[2] = settled[0] / length, settled[1] / length, settled[2] / length
        return 2 * (settled[3] - length)
    # Repeated squaring leaves only the top eigenvector of 8 I less the cost form, without calling LAPACK.
    power, square = np.empty((4, 4)), np.empty((4, 4))
    for i in range(4):
        for j in range(4):
            power[i, j] = (settled[9] if i == j else 0.0) - _cost_form(settled, objective.forms, i, j) / 8
    for _ in range(60):
        trace = 0.0
        for i in range(4):
            for j in range(4):
                square[i, j] = 0.0
                for k in range(4):
                    square[i, j] += power[i, k] * power[k, j]
            trace += square[i, i]
        largest = 0
        for i in range(4):
            for j in range(4):
                power[i, j] = square[i, j] / trace
            largest = i if power[i, i] > power[largest, largest] else largest
        if trace > 1 - 1e-10:
            break
    length = np.sqrt(power[largest, 0] ** 2 + power[largest, 1] ** 2 + power[largest, 2] ** 2 + power[largest, 3] ** 2)
    cost = 0.0
    for i in range(4):
        place[i] = power[largest, i] / length
        for j in range(i + 1):
            cost += _cost_form(settled, objective.forms, i, j) * (1 if i == j else 2) * place[i] * place[j]
    return cost


@fast_kernel
def _shortlist(
    w: float,
    x: float,
    y: float,
    z: float,
    slack: float,
    copies: np.ndarray,
    separations: np.ndarray,
    rivals: np.ndarray,
    source: int,
    count: int,
    target: int,
) -> int:
    """Copy from one row of rivals to another those that can be nearest if point and place move by `slack` in all."""
    best, best_dot = 0, -9.0
    for r in range(count):
        s = rivals[source, r]
        dot = w * copies[s, 0] + x * copies[s, 1] + y * copies[s, 2] + z * copies[s, 3]
        if dot > best_dot:
            best, best_dot = s, dot
    kept = 0
    for r in range(count):
        s = rivals[source, r]
        dot = w * copies[s, 0] + x * copies[s, 1] + y * copies[s, 2] + z * copies[s, 3]
        rivals[target, kept] = s
        kept += (s == best) | (best_dot - dot <= slack * separations[best, s])
    return kept


@fast_kernel
def _settle(moments: np.ndarray, row: int, matrices: np.ndarray, operator: int, settled: np.ndarray) -> None:
    width, g = moments.shape[1] - 1, operator - len(matrices) if operator >= len(matrices) else operator
    settled[width] += moments[row, width]
    for start in range(0, width, 3):
        a, b, c = moments[row, start], moments[row, start + 1], moments[row, start + 2]
        for j in range(3):
            settled[start + j] += a * matrices[g, 0, j] + b * matrices[g, 1, j] + c * matrices[g, 2, j]


@fast_kernel
def _cost_form(settled: np.ndarray, forms: np.ndarray, i: int, j: int) -> float:
    """An entry of the settled rotations' cost as a quadratic form of the mean's quaternion."""
    entry = 6 * settled[9] if i == j else 0.0
    for m in range(9):
        entry -= 2 * settled[m] * forms[m, 4 * i + j]
    return entry
