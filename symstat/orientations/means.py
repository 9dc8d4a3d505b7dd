"""Mean and variance of poses and of directions under a point group."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Callable

import numpy as np
from numpy.typing import ArrayLike

from symstat.errors import InputError
from symstat.orientations.checks import METRICS, check_choice, normalised_weights
from symstat.orientations.methods import Estimate, exact_mean, local_mean, nug_mean
from symstat.orientations.pairwise import pairwise_variance
from symstat.orientations.spaces import Space, direction_space, rotation_space
from symstat.symmetry import PointGroup

_METHODS: dict[str, Callable[..., Estimate]] = {"exact": exact_mean, "local": local_mean, "nug": nug_mean}
METHODS = tuple(_METHODS)
_BATCH = 4096


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of N orientations. Variances are weighted means of squared distances, in radians if geometric."""

    mean: np.ndarray  # (3, 3) or (3,)
    variance: float  # of the representatives about the mean
    lower_bound: float  # no mean has a smaller variance; 0 for "local", which proves nothing
    operators: np.ndarray  # (N,) indices into `group.matrices`: the nearest mates, or for "nug" its rounding's choice
    nearest_operators: np.ndarray  # those of the mates nearest to the mean, for every method
    representatives: np.ndarray  # `x[i] @ group.matrices[operators[i]]`
    spread_degrees: float  # root mean square angle from the representatives to the mean
    iterations: int  # cells split, local steps, or the SDP solver's iterations
    converged: bool  # the gap is within the tolerance, the iteration rests, or the SDP is solved
    _pairwise_variance: Callable[[], float] = field(repr=False)

    @property
    def relative_gap(self) -> float:
        """The share of the variance that a better mean could save at most."""
        return 1 - self.lower_bound / self.variance if self.variance > 1e-13 else 0.0

    @cached_property
    def pairwise_variance(self) -> float:
        """Half the mean squared distance between two representatives. If geometric, it takes N^2 steps to compute."""
        return self._pairwise_variance()


def mean_rotation(
    poses: ArrayLike,
    group: str | PointGroup,
    metric: str = "arithmetic",
    method: str = "exact",
    *,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Mean:
    """The mean of (N, 3, 3) poses on SO(3)/G, in the "arithmetic" or the "geometric" metric.

    Each method has its own options, and refuses those of the others. An option that is None counts as not given.

    "exact" finds the least variance by branch and bound. It stops at the relative gap `tolerance` (1e-9) or after
    splitting `budget` cells (by default as many as take a few seconds), and `lower_bound` says how far it came.

    "local" iterates from `starts` (16) places drawn with `seed` (0), and proves nothing.

    "nug" is the paper's method for a few dozen poses at most. It takes `solver` ("auto", "clarabel", "admm"),
    `rounding` ("greedy", "eigenvector"), and the greedy rounding's `capacity` (m = 20) and `threshold` (c = 0.99).
    """
    return _mean(rotation_space(group), poses, metric, method, weights, options)


def mean_direction(
    directions: ArrayLike,
    group: str | PointGroup,
    metric: str = "arithmetic",
    method: str = "exact",
    *,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Mean:
    """The mean of (N, 3) unit vectors on S2/G, with the methods and options of `mean_rotation`."""
    return _mean(direction_space(group), directions, metric, method, weights, options)


def _mean(
    space: Space, values: ArrayLike, metric: str, method: str, weights: ArrayLike | None, options: dict[str, Any]
) -> Mean:
    check_choice("metric", metric, METRICS)
    check_choice("method", method, METHODS)
    options = {name: value for name, value in options.items() if value is not None}
    accepted = _METHODS[method].__kwdefaults__ or {}
    for name in options:
        if name not in accepted:
            raise InputError(f'Method "{method}" has no option {name!r}. Its options are: {", ".join(accepted)}.')
    orientations = space.checked_set(values)
    points = space.to_points(orientations)
    shares = normalised_weights(weights, len(points))
    counted = slice(None) if shares.all() else np.flatnonzero(shares)
    estimate = _METHODS[method](space, points[counted], shares[counted], metric, **options)

    nearest_operators, mates, squared_chords = space.nearest_mates(points, estimate.centre)
    operators = nearest_operators
    if estimate.operators is not None:
        operators = nearest_operators.copy()
        operators[counted] = estimate.operators
        _, mates, squared_chords = space.without_symmetry.nearest_mates(space.move(points, operators), estimate.centre)
    variance = float(shares @ space.squared_distances(squared_chords, metric))
    return Mean(
        mean=space.from_points(estimate.centre[None])[0],
        variance=variance,
        lower_bound=variance if estimate.lower_bound is None else min(estimate.lower_bound, variance),
        operators=operators,
        nearest_operators=nearest_operators,
        representatives=_turned(orientations, space.group, operators),
        spread_degrees=float(np.degrees(np.sqrt(shares @ space.squared_distances(squared_chords, "geometric")))),
        iterations=estimate.iterations,
        converged=bool(estimate.converged),
        _pairwise_variance=partial(pairwise_variance, space, mates, shares, metric),
    )


def _turned(orientations: np.ndarray, group: PointGroup, operators: np.ndarray) -> np.ndarray:
    rows = orientations.reshape(len(orientations), -1, 3)
    turned = np.empty(rows.shape)
    for start in range(0, len(rows), _BATCH):  # so that the gathered operators stay in the cache
        batch = slice(start, start + _BATCH)
        np.matmul(rows[batch], group.matrices[operators[batch]], out=turned[batch])
    return turned.reshape(orientations.shape)
