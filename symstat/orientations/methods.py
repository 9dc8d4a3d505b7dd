"""The three ways to a mean. Each takes points with weights above zero that add up to one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symstat.errors import InputError
from symstat.orientations.cells import domain_around, whole_domain
from symstat.orientations.checks import check_choice, check_count, check_fraction, refuse_unused
from symstat.orientations.lloyd import iterate, least_variance
from symstat.orientations.nug import build_game, round_eigenvector, round_greedy, solve_relaxation
from symstat.orientations.nug.game import check_size
from symstat.orientations.nug.rounding import CAPACITY, THRESHOLD
from symstat.orientations.pairwise import variance_bound
from symstat.orientations.search import LEAST_GAP, ROUNDING_ERROR, search
from symstat.orientations.seeding import spread_seeds
from symstat.orientations.spaces import Space
from symstat.orientations.tree import build_tree

_BATCH = 4096
_MAX_STEPS = 200
_GUESS_SAMPLE = 1000
_FEW_POINTS = 50  # Up to here, searching everywhere is quicker than narrowing the search.
_START_GAIN = 1e-5  # Starts are compared once a step gains less than this share of the variance.


class Estimate(NamedTuple):
    centre: np.ndarray  # (4,)
    lower_bound: float | None  # None if the centre is the optimum itself
    iterations: int
    converged: bool
    operators: np.ndarray | None = None  # where the method chooses the mates itself


def exact_mean(
    space: Space,
    points: np.ndarray,
    weights: np.ndarray,
    metric: str,
    *,
    tolerance: float = 1e-9,
    budget: int | None = None,
) -> Estimate:
    tolerance = check_fraction("tolerance", tolerance)
    budget = None if budget is None else check_count("budget", budget)
    if space.group.order == 1 and metric == "arithmetic":
        return _closed_form(space, points, weights)
    domain = whole_domain(space)
    if len(points) > _FEW_POINTS:
        guess = _guess(space, points, weights, metric)
        _, mates, squared_chords = space.nearest_mates(points, guess)
        variance = float(weights @ space.squared_distances(squared_chords, metric))
        # By the triangle inequality, the mean is within twice the root of any place's variance from that place.
        radius = space.arc_of_distance(2 * np.sqrt(variance), metric)
        if _mates_are_fixed(space, guess, radius, squared_chords):
            if metric == "arithmetic":
                return _closed_form(space, mates, weights)
            fit = iterate(space, build_tree(space, mates, weights, split=False), guess[None], metric, _MAX_STEPS)
            if fit.converged:
                return Estimate(fit.centres[0], None, 0, True)
        domain = domain_around(space, guess, radius)
    tree = build_tree(space, space.fold(points), weights)
    found = search(space, tree, metric, domain, tolerance, budget)
    centre = iterate(space, tree, found.point[None], metric, _MAX_STEPS).centres[0]
    variance = float(weights @ space.squared_distances(space.nearest_mates(points, centre).squared_chords, metric))
    converged = variance - found.lower_bound <= max(tolerance * variance, LEAST_GAP) + ROUNDING_ERROR
    return Estimate(centre, found.lower_bound, found.splits, converged)


def local_mean(
    space: Space, points: np.ndarray, weights: np.ndarray, metric: str, *, starts: int = 16, seed: int = 0
) -> Estimate:
    starts, rng = check_count("starts", starts), np.random.default_rng(check_count("The seed", seed, 0))
    folded = space.fold(points)
    tree = build_tree(space, folded, weights)
    seeds = spread_seeds(space, folded, min(starts, len(points)), rng, weights)
    # A few scattered orientations have their mean far from all of them, so the other starts are anywhere.
    anywhere = np.zeros((starts - len(seeds), 4))
    anywhere[:, : space.dimension + 1] = rng.standard_normal((len(anywhere), space.dimension + 1))
    seeds = np.concatenate([seeds, anywhere / np.linalg.norm(anywhere, axis=1, keepdims=True)])
    rough = least_variance([iterate(space, tree, start[None], metric, _MAX_STEPS, _START_GAIN) for start in seeds])
    fit = iterate(space, tree, rough.centres, metric, _MAX_STEPS)
    return Estimate(fit.centres[0], 0.0, rough.iterations + fit.iterations, fit.converged)


def nug_mean(
    space: Space,
    points: np.ndarray,
    weights: np.ndarray,
    metric: str,
    *,
    solver: str = "auto",
    rounding: str = "greedy",
    capacity: int | None = None,
    threshold: float | None = None,
) -> Estimate:
    group = space.group
    check_size(group, len(points), 'Use method="exact" or method="local", which take any number.')
    check_choice("rounding", rounding, ("greedy", "eigenvector"))
    if rounding == "eigenvector":
        refuse_unused('rounding="eigenvector"', capacity=capacity, threshold=threshold)
        if group.family != "C":
            raise InputError(f'The eigenvector rounding needs a cyclic group, not {group}. Use rounding="greedy".')
    capacity = check_count("capacity", CAPACITY if capacity is None else capacity)
    threshold = check_fraction("threshold", THRESHOLD if threshold is None else threshold)

    game = build_game(space, points, weights, metric)
    relaxation = solve_relaxation(game, solver)
    if rounding == "greedy":
        operators = round_greedy(game, relaxation.probabilities, capacity, threshold)
    else:
        operators = round_eigenvector(group, relaxation.probabilities)
    centre = exact_mean(space.without_symmetry, space.move(points, operators), weights, metric).centre
    bound = variance_bound(space, max(relaxation.lower_bound - ROUNDING_ERROR, 0.0), metric)
    return Estimate(centre, bound, relaxation.iterations, relaxation.converged, operators)


def _closed_form(space: Space, mates: np.ndarray, weights: np.ndarray) -> Estimate:
    """The arithmetic mean where there is no choice of mates."""
    batches = (slice(start, start + _BATCH) for start in range(0, len(mates), _BATCH))
    sums = np.sum([space.moments(mates[batch], weights[batch]).sum(axis=0) for batch in batches], axis=0)
    return Estimate(space.project(sums[None, :-1], mates[:1])[0], None, 0, True)


def _guess(space: Space, points: np.ndarray, weights: np.ndarray, metric: str) -> np.ndarray:
    """A local mean of a sample, taken at even steps of the summed weight."""
    size = min(len(points), _GUESS_SAMPLE)
    sample = space.fold(points[np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)])
    tree = build_tree(space, sample, np.full(size, 1 / size))
    return iterate(space, tree, sample[:1], metric, _MAX_STEPS, _START_GAIN).centres[0]


def _mates_are_fixed(space: Space, centre: np.ndarray, radius: float, squared_chords: np.ndarray) -> bool:
    """Whether each point keeps its nearest mate, less than a quarter circle away, all over a ball round the centre.

    The objective then has one stationary place in the ball, which is its minimum there.
    """
    to_next_copy = np.arccos(min((space.copies(centre)[1:] @ centre).max(initial=-1.0), 1.0))
    return bool(2 * np.arcsin(min(np.sqrt(squared_chords.max()) / 2, 1)) + radius < to_next_copy / 2 - 1e-6)
