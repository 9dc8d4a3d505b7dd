"""A ball tree over points, so that a whole ball with one nearest target is handled through its summed moments."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from symstat.compiled import fast_kernel, kernel
from symstat.orientations.spaces import Space
from symstat.workers import over_ranges, useful_threads

_LEAF_SIZE = 24


class Tree(NamedTuple):
    """A complete binary tree. The root is node 1, and node n has the children 2n and 2n + 1."""

    points: np.ndarray  # (N, 4), in the order of the leaves
    indices: np.ndarray  # (N,) the place of each point in the input
    moments: np.ndarray  # (N, M), see `Space.moments`
    spans: np.ndarray  # (nodes, 2) start and stop in `points`
    balls: np.ndarray  # (nodes, 5) centre and squared radius
    node_moments: np.ndarray  # (nodes, M)
    depth: int


def build_tree(space: Space, points: np.ndarray, weights: np.ndarray, threads: int = 1, split: bool = True) -> Tree:
    """The tree of (N, 4) points. Without `split` it is one leaf, which is enough if all have the same nearest copy."""
    depth = ((len(points) - 1) // _LEAF_SIZE).bit_length() if split else 0
    points, indices = points.copy() if split else points, np.arange(len(points))
    spans, balls = np.empty((2 << depth, 2), np.int64), np.empty((2 << depth, 5))
    spans[1] = 0, len(points)
    for level in range(depth + 1):
        halve = partial(_split_nodes, points, indices, spans, balls, level)
        over_ranges(halve, 1 << level, useful_threads(threads, len(points)))
    moments = space.moments(points, weights[indices] if split else weights)
    return Tree(points, indices, moments, spans, balls, _sum_moments(moments, spans), depth)


@fast_kernel
def _split_nodes(
    points: np.ndarray, indices: np.ndarray, spans: np.ndarray, balls: np.ndarray, level: int, first: int, last: int
) -> None:
    """Find the balls of some nodes of a level, and halve each across its widest axis."""
    for node in range((1 << level) + first, (1 << level) + last):
        start, stop = spans[node, 0], spans[node, 1]
        widest, widest_extent = 0, -1.0
        stride = 1 + (stop - start) // 64  # Any centre is valid, so a sample will do.
        for axis in range(4):
            low, high = 2.0, -2.0
            for n in range(start, stop, stride):
                low, high = min(low, points[n, axis]), max(high, points[n, axis])
            balls[node, axis] = (low + high) / 2
            if high - low > widest_extent:
                widest, widest_extent = axis, high - low
        w, x, y, z = balls[node, 0], balls[node, 1], balls[node, 2], balls[node, 3]
        squared_radius = 0.0
        for n in range(start, stop):
            offset = (points[n, 0] - w) ** 2 + (points[n, 1] - x) ** 2 + (points[n, 2] - y) ** 2
            squared_radius = max(squared_radius, offset + (points[n, 3] - z) ** 2)
        balls[node, 4] = squared_radius
        if 2 * node < len(spans):
            middle = (start + stop) // 2
            _select(points, indices, widest, start, stop - 1, middle)
            spans[2 * node, 0], spans[2 * node, 1] = start, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@kernel
def _select(points: np.ndarray, indices: np.ndarray, axis: int, low: int, high: int, rank: int) -> None:
    """Quickselect: reorder the rows from `low` to `high` so that none before `rank` is above one after it."""
    while low < high:
        a, b, c = points[low, axis], points[rank, axis], points[high, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        left, right = low, high
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                for k in range(4):
                    points[left, k], points[right, k] = points[right, k], points[left, k]
                indices[left], indices[right] = indices[right], indices[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right


@kernel
def _sum_moments(moments: np.ndarray, spans: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(spans), moments.shape[1]))
    for node in range(len(spans) - 1, 0, -1):
        for m in range(moments.shape[1]):
            if 2 * node < len(spans):
                sums[node, m] = sums[2 * node, m] + sums[2 * node + 1, m]
            else:
                for n in range(spans[node, 0], spans[node, 1]):
                    sums[node, m] += moments[n, m]
    return sums


@fast_kernel
def assign(tree: Tree, copies: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """The summed moments of the points nearest to each of (C, 4) copies.

    `nearest` receives the copy of each point, in the tree's order, unless it is empty.
    """
    points, moments, spans, balls, node_moments = tree.points, tree.moments, tree.spans, tree.balls, tree.node_moments
    sums = np.zeros((len(copies), moments.shape[1]))
    # Row `level` lists the copies that can still be nearest to a point of the current node of that level.
    rivals = np.empty((tree.depth + 2, len(copies)), np.int64)
    counts = np.empty(tree.depth + 2, np.int64)
    counts[0] = len(copies)
    for copy in range(len(copies)):
        rivals[0, copy] = copy
    node, level = 1, 0
    while True:
        w, x, y, z = balls[node, 0], balls[node, 1], balls[node, 2], balls[node, 3]
        best, best_dot = 0, -9.0
        for r in range(counts[level]):
            copy = rivals[level, r]
            dot = w * copies[copy, 0] + x * copies[copy, 1] + y * copies[copy, 2] + z * copies[copy, 3]
            if dot > best_dot:
                best, best_dot = copy, dot
        count = 0
        for r in range(counts[level]):
            copy = rivals[level, r]
            a, b = copies[best, 0] - copies[copy, 0], copies[best, 1] - copies[copy, 1]
            c, d = copies[best, 2] - copies[copy, 2], copies[best, 3] - copies[copy, 3]
            rivals[level + 1, count] = copy
            # Kept if the plane midway between the copy and the best one cuts the ball.
            count += (a * w + b * x + c * y + d * z) ** 2 <= balls[node, 4] * (a * a + b * b + c * c + d * d)
        counts[level + 1] = count
        if count == 1:
            for m in range(moments.shape[1]):
                sums[best, m] += node_moments[node, m]
            if len(nearest):
                for n in range(spans[node, 0], spans[node, 1]):
                    nearest[n] = best
        elif level < tree.depth:
            node, level = 2 * node, level + 1
            continue
        else:
            for n in range(spans[node, 0], spans[node, 1]):
                w, x, y, z = points[n, 0], points[n, 1], points[n, 2], points[n, 3]
                best_dot = -9.0
                for r in range(count):
                    copy = rivals[level + 1, r]
                    dot = w * copies[copy, 0] + x * copies[copy, 1] + y * copies[copy, 2] + z * copies[copy, 3]
                    if dot > best_dot:
                        best, best_dot = copy, dot
                for m in range(moments.shape[1]):
                    sums[best, m] += moments[n, m]
                if len(nearest):
                    nearest[n] = best
        while node & 1:
            node, level = node >> 1, level - 1
        if node == 0:
            return sums
        node += 1
