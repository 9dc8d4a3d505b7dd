"""Balanced K-means on cosine similarity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.classes.assignment import assign_with_duals
from symstat.compiled import fast_kernel
from symstat.errors import InputError


@dataclass(frozen=True)
class BalancedClasses:
    """`history` holds the (rounds + 1, N) labels, from the random start on; `similarity` the mean cosine per round."""

    history: np.ndarray
    similarity: np.ndarray
    converged: bool

    @property
    def labels(self) -> np.ndarray:
        return self.history[-1]


def class_sums(values: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """(K, D) sums of the float32 or complex64 rows of each class."""
    sums = np.zeros((n_classes, values.shape[1]), values.dtype)
    _add_rows(np.ascontiguousarray(values).view(np.float32), np.ascontiguousarray(labels), sums.view(np.float32))
    return sums


@fast_kernel
def _add_rows(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for item in range(len(labels)):
        total, row = sums[labels[item]], values[item]
        for column in range(len(row)):
            total[column] += row[column]


def balanced_kmeans(features: np.ndarray, n_classes: int, rounds: int = 40, seed: int = 0) -> BalancedClasses:
    """Classes of (N, D) features whose sizes differ by at most one. Each round's assignment is exactly optimal.

    A row is left out of its own class's mean when it is compared with it. Otherwise its own noise holds it in place.
    """
    features = np.asarray(features, np.float32)
    if features.ndim != 2 or not np.isfinite(features).all():
        raise InputError("The features must be an (N, D) array of finite numbers.")
    if not 1 <= n_classes <= len(features) or rounds < 1:
        raise InputError(f"{len(features)} rows allow 1 to {len(features)} classes in one or more rounds.")
    unit = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-30)
    history = [np.random.default_rng(seed).permutation(len(unit)) % n_classes]
    similarity: list[float] = []
    duals, converged = None, False
    cost = np.empty((len(unit), n_classes))
    while len(similarity) < rounds and not converged:
        sums = class_sums(unit, history[-1], n_classes)
        _negative_cosines(unit @ sums.T, np.einsum("kd,kd->k", sums, sums), history[-1], cost)
        labels, duals = assign_with_duals(cost, duals)
        similarity.append(-cost[np.arange(len(unit)), labels].mean())
        converged = np.array_equal(labels, history[-1])
        history.append(labels)
    return BalancedClasses(np.array(history), np.array(similarity), converged)


@fast_kernel
def _negative_cosines(dots: np.ndarray, squares: np.ndarray, labels: np.ndarray, cost: np.ndarray) -> None:
    scales = -1 / np.sqrt(np.maximum(squares, 1e-12))
    for item in range(len(dots)):
        for k in range(len(squares)):
            cost[item, k] = dots[item, k] * scales[k]
        own = labels[item]
        rest = squares[own] - 2 * dots[item, own] + 1
        cost[item, own] = (1 - dots[item, own]) / np.sqrt(rest) if rest > 1e-4 else -1.0  # -1: alone in its class
