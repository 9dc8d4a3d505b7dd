"""K-means of poses and of directions under a point group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from symstat.errors import InputError
from symstat.orientations.checks import METRICS, check_choice, check_count
from symstat.orientations.lloyd import Fit, iterate, least_variance, nearest_centres
from symstat.orientations.seeding import spread_seeds
from symstat.orientations.spaces import Space, direction_space, rotation_space
from symstat.orientations.tree import build_tree
from symstat.orientations.workers import thread_map, useful_threads
from symstat.symmetry import PointGroup

# Restarts are compared once a step gains less than this share of the variance. Only the best one runs to rest.
_RESTART_GAIN = 1e-5


@dataclass(frozen=True, eq=False)
class Clustering:
    """Clusters of N orientations, the largest first. None is empty."""

    labels: np.ndarray  # (N,), from 0
    means: np.ndarray  # (K, 3, 3) or (K, 3)
    operators: np.ndarray  # (N,); `x[i] @ group.matrices[operators[i]]` is the mate nearest to `means[labels[i]]`
    variance: float  # mean squared distance to the own cluster's mean
    iterations: int  # of the restart that was kept
    converged: bool


def cluster_directions(
    directions: ArrayLike,
    group: str | PointGroup,
    n_clusters: int,
    seed: int = 0,
    metric: str = "arithmetic",
    *,
    restarts: int = 10,
    max_iterations: int = 1000,
    threads: int = 1,
) -> Clustering:
    """K-means of (N, 3) unit vectors on S2/G. The result depends neither on the mates given nor on `threads`."""
    return _cluster(direction_space(group), directions, n_clusters, seed, metric, restarts, max_iterations, threads)


def cluster_rotations(
    poses: ArrayLike,
    group: str | PointGroup,
    n_clusters: int,
    seed: int = 0,
    metric: str = "arithmetic",
    *,
    restarts: int = 10,
    max_iterations: int = 1000,
    threads: int = 1,
) -> Clustering:
    """K-means of (N, 3, 3) poses on SO(3)/G, with the options of `cluster_directions`."""
    return _cluster(rotation_space(group), poses, n_clusters, seed, metric, restarts, max_iterations, threads)


def _cluster(
    space: Space,
    orientations: ArrayLike,
    n_clusters: int,
    seed: int,
    metric: str,
    restarts: int,
    max_iterations: int,
    threads: int,
) -> Clustering:
    check_choice("metric", metric, METRICS)
    n_clusters, threads = check_count("The number of clusters", n_clusters), check_count("threads", threads)
    max_iterations = check_count("max_iterations", max_iterations)
    streams = np.random.SeedSequence(check_count("The seed", seed, 0)).spawn(check_count("restarts", restarts))
    points = space.to_points(space.checked_set(orientations))
    if n_clusters > len(points):
        raise InputError(f"Cannot make {n_clusters} clusters of {len(points)} {space.noun}s. Ask for fewer clusters.")
    folded = space.fold(points, threads)
    tree = build_tree(space, folded, np.full(len(points), 1 / len(points)), threads)

    def resume(fit: Fit, least_gain: float) -> Fit:
        remaining = max_iterations - fit.iterations
        if remaining == 0:
            return fit._replace(converged=False)
        further = iterate(space, tree, fit.centres, metric, remaining, least_gain)
        return further._replace(iterations=fit.iterations + further.iterations)

    def restart(stream: np.random.SeedSequence) -> Fit:
        seeds = spread_seeds(space, folded, n_clusters, np.random.default_rng(stream))
        if metric == "arithmetic":
            return iterate(space, tree, seeds, metric, max_iterations, _RESTART_GAIN)
        # Arithmetic steps are much cheaper, and end close to where geometric ones do.
        rough = iterate(space, tree, seeds, "arithmetic", max_iterations // 2, _RESTART_GAIN)
        return resume(rough, _RESTART_GAIN)

    fit = resume(least_variance(thread_map(restart, streams, useful_threads(threads, len(points)))), 0.0)
    return _describe(space, points, fit, nearest_centres(space, tree, fit.centres), metric, threads)


def _describe(space: Space, points: np.ndarray, fit: Fit, labels: np.ndarray, metric: str, threads: int) -> Clustering:
    centres = fit.centres.copy()
    sizes = np.bincount(labels, minlength=len(centres))
    if not sizes.all():
        _fill_empty(space, points, centres, labels, sizes)
    by_size = np.argsort(-sizes, kind="stable")
    centres, labels = space.fold(centres[by_size]), np.argsort(by_size)[labels]
    mates = space.nearest_mates(points, centres, labels, threads)
    variance = float(space.squared_distances(mates.squared_chords, metric).mean())
    return Clustering(labels, space.from_points(centres), mates.operators, variance, fit.iterations, fit.converged)


def _fill_empty(space: Space, points: np.ndarray, centres: np.ndarray, labels: np.ndarray, sizes: np.ndarray) -> None:
    """Give each empty cluster the worst-fitting point that another can spare, as when orientations repeat."""
    misfits = space.nearest_mates(points, centres, labels).squared_chords
    donors = iter(np.argsort(-misfits.round(12), kind="stable"))
    for cluster in np.flatnonzero(sizes == 0):
        donor = next(index for index in donors if sizes[labels[index]] > 1)
        sizes[labels[donor]] -= 1
        labels[donor], centres[cluster], sizes[cluster] = cluster, points[donor], 1
