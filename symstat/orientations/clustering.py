"""K-means of poses and of directions under a point group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symstat.errors import InputError
from symstat.orientations.checks import METRICS, check_choice, check_count, refuse_unused
from symstat.orientations.lloyd import Fit, iterate, least_variance, nearest_centres
from symstat.orientations.methods import nug_mean
from symstat.orientations.nug.game import check_size
from symstat.orientations.seeding import spread_seeds
from symstat.orientations.spaces import Space, direction_space, rotation_space
from symstat.orientations.tree import Tree, build_tree
from symstat.symmetry import PointGroup
from symstat.workers import thread_map, useful_threads

# Restarts are compared once a step gains less than this share of the variance. Only the best one runs to rest.
_RESTART_GAIN = 1e-5
_DEFAULTS = {"local": (20, 1000), "nug": (3, 20)}  # restarts, iterations
_SAMPLE_SIZE = 10


@dataclass(frozen=True, eq=False)
class Clustering:
    """Clusters of N orientations, the largest first. None is empty."""

    labels: np.ndarray  # (N,), from 0
    means: np.ndarray  # (K, 3, 3) or (K, 3)
    operators: np.ndarray  # (N,); `x[i] @ group.matrices[operators[i]]` is the mate nearest to `means[labels[i]]`
    variance: float  # mean squared distance to the own cluster's mean
    iterations: int  # of the restart that was kept
    converged: bool


class _Plan(NamedTuple):
    n_clusters: int
    seed: int
    metric: str
    method: str
    restarts: int
    max_iterations: int
    sample_size: int
    threads: int


def cluster_directions(
    directions: ArrayLike,
    group: str | PointGroup,
    n_clusters: int,
    seed: int = 0,
    metric: str = "arithmetic",
    *,
    method: str = "local",
    restarts: int | None = None,
    max_iterations: int | None = None,
    sample_size: int | None = None,
    threads: int = 1,
) -> Clustering:
    """K-means of (N, 3) unit vectors on S2/G. The result depends neither on the mates given nor on `threads`.

    With the method "local", each mean is that of all members; the defaults are 20 `restarts` and 1000
    `max_iterations`. With "nug", as in the paper, it is the SDP's mean of `sample_size` (10) members, which is much
    slower and coarser; the defaults are then 3 and 20.
    """
    plan = _checked_plan(n_clusters, seed, metric, method, restarts, max_iterations, sample_size, threads)
    return _cluster(direction_space(group), directions, plan)


def cluster_rotations(
    poses: ArrayLike,
    group: str | PointGroup,
    n_clusters: int,
    seed: int = 0,
    metric: str = "arithmetic",
    *,
    method: str = "local",
    restarts: int | None = None,
    max_iterations: int | None = None,
    sample_size: int | None = None,
    threads: int = 1,
) -> Clustering:
    """K-means of (N, 3, 3) poses on SO(3)/G, with the options of `cluster_directions`."""
    plan = _checked_plan(n_clusters, seed, metric, method, restarts, max_iterations, sample_size, threads)
    return _cluster(rotation_space(group), poses, plan)


def _checked_plan(
    n_clusters: int,
    seed: int,
    metric: str,
    method: str,
    restarts: int | None,
    max_iterations: int | None,
    sample_size: int | None,
    threads: int,
) -> _Plan:
    check_choice("metric", metric, METRICS)
    check_choice("clustering method", method, tuple(_DEFAULTS))
    if method != "nug":
        refuse_unused(f'method="{method}"', sample_size=sample_size)
    default_restarts, default_iterations = _DEFAULTS[method]
    return _Plan(
        check_count("The number of clusters", n_clusters),
        check_count("The seed", seed, 0),
        metric,
        method,
        check_count("restarts", default_restarts if restarts is None else restarts),
        check_count("max_iterations", default_iterations if max_iterations is None else max_iterations),
        check_count("sample_size", _SAMPLE_SIZE if sample_size is None else sample_size),
        check_count("threads", threads),
    )


def _cluster(space: Space, orientations: ArrayLike, plan: _Plan) -> Clustering:
    if plan.method == "nug":
        check_size(space.group, plan.sample_size, "Lower sample_size.")
    points = space.to_points(space.checked_set(orientations))
    count = len(points)
    if plan.n_clusters > count:
        raise InputError(f"Cannot make {plan.n_clusters} clusters of {count} {space.noun}s. Ask for fewer clusters.")
    folded = space.fold(points, plan.threads)
    tree = build_tree(space, folded, np.full(count, 1 / count), plan.threads)
    rngs = [np.random.default_rng(stream) for stream in np.random.SeedSequence(plan.seed).spawn(plan.restarts)]
    if plan.method == "nug":  # One at a time, because cvxpy is not safe to call from several threads.
        fit = least_variance([_restart_by_nug(space, tree, folded, plan, rng) for rng in rngs])
    else:
        fits = thread_map(partial(_restart, space, tree, folded, plan), rngs, useful_threads(plan.threads, count))
        fit = _resume(space, tree, least_variance(fits), plan, 0.0)
    return _describe(space, points, fit, nearest_centres(space, tree, fit.centres), plan.metric, plan.threads)


def _restart(space: Space, tree: Tree, points: np.ndarray, plan: _Plan, rng: np.random.Generator) -> Fit:
    seeds = spread_seeds(space, points, plan.n_clusters, rng)
    if plan.metric == "arithmetic":
        return iterate(space, tree, seeds, plan.metric, plan.max_iterations, _RESTART_GAIN)
    # Arithmetic steps are much cheaper, and end close to where geometric ones do.
    rough = iterate(space, tree, seeds, "arithmetic", plan.max_iterations // 2, _RESTART_GAIN)
    return _resume(space, tree, rough, plan, _RESTART_GAIN)


def _resume(space: Space, tree: Tree, fit: Fit, plan: _Plan, least_gain: float) -> Fit:
    remaining = plan.max_iterations - fit.iterations
    if remaining == 0:
        return fit._replace(converged=False)
    further = iterate(space, tree, fit.centres, plan.metric, remaining, least_gain)
    return further._replace(iterations=fit.iterations + further.iterations)


def _restart_by_nug(space: Space, tree: Tree, points: np.ndarray, plan: _Plan, rng: np.random.Generator) -> Fit:
    """The paper's K-means. A sample's mean can raise the variance, so this ends at the first step that gains none."""
    centres = spread_seeds(space, points, plan.n_clusters, rng)
    priority = rng.permutation(len(points))  # Fixed, so that a cluster that keeps its members keeps its mean.
    labels = nearest_centres(space, tree, centres)
    best = Fit(centres, np.inf, 0, False)
    for iteration in range(1, plan.max_iterations + 1):
        centres = centres.copy()
        for cluster in np.unique(labels):
            sample = points[priority[labels[priority] == cluster][: plan.sample_size]]
            centres[cluster] = nug_mean(space, sample, np.full(len(sample), 1 / len(sample)), plan.metric).centre
        previous, labels = labels, nearest_centres(space, tree, centres)
        squared_chords = space.nearest_mates(points, centres, labels).squared_chords
        variance = float(space.squared_distances(squared_chords, plan.metric).mean())
        if variance >= best.variance * (1 - 1e-9):
            return best._replace(converged=True)
        best = Fit(centres, variance, iteration, bool((labels == previous).all()))
        if best.converged:
            break
    return best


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
