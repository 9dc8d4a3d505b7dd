"""Whether what a subunit has at one site goes with what it has at another, and with its place in a kept frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, optimize, special

from symstat.batches import joined
from symstat.models.evidence.residuals import Residuals
from symstat.models.evidence.single import pair_evidence
from symstat.models.fitting.model import Model
from symstat.models.priors.amounts import Amounts, Cavities, GaussianFit, blocks_by_copy
from symstat.models.scheduling import Scheduler
from symstat.symmetry.representations import multiplication_table

_NEAREST = 6  # copies of the second site that could lie on the first one's subunit
_MODEL_ERROR = 0.04  # of its value; errors of pose and contrast blur the states, and so weaken it


@dataclass(frozen=True)
class Trait:
    """A site's model, its fitted prior, and the (L,) value of each of that prior's points: 0 for the commonest state
    and 1 for the others, or the place along a path in standard deviations."""

    model: Model
    amounts: Amounts
    values: np.ndarray


@dataclass(frozen=True)
class Linkage:
    """What a unit of one site's value adds to the log odds of a unit of the other's, at the copy of that other site
    which the `operator` gives."""

    operator: int
    distance_angstrom: float
    log_odds: float
    error: float


def linkages(run: Scheduler, source: Residuals, first: Trait, second: Trait, rows: np.ndarray) -> list[Linkage]:
    """Fit the linkage to the second site and to its nearest copies, the nearest first. Neither site is on an axis."""
    group = source.group
    gaps = np.linalg.norm(second.model.copies.positions_angstrom - first.model.copies.centre_angstrom, axis=1)
    operators = np.array([g for rank, g in enumerate(np.argsort(gaps, kind="stable")) if rank < _NEAREST or g == 0])
    own, other = (blocks_by_copy(len(site.model.maps), group.order) for site in (first, second))
    blocks = np.concatenate([np.hstack([own, own.size + other[multiplication_table(group)[:, g]]]) for g in operators])
    size = min(first.model.size, second.model.size)
    both = first.model.with_maps(np.concatenate([site.model.at_size(size).maps for site in (first, second)]))
    covariance = linalg.block_diag(first.amounts.covariance, second.amounts.covariance)
    task = partial(_cavities, source, both, covariance, blocks)
    found = joined(run.map(task, source.batches(rows), "Linking the sites"))
    pairs = np.indices((len(first.values), len(second.values))).reshape(2, -1)
    centred = np.hstack([first.amounts.centred[pairs[0]], second.amounts.centred[pairs[1]]])
    values = first.values[pairs[0]], second.values[pairs[1]]
    weights, features = (
        first.amounts.weights[pairs[0]] * second.amounts.weights[pairs[1]],
        [*values, values[0] * values[1]],
    )
    fitted = []
    for operator, copies in zip(operators, np.split(np.arange(len(blocks)), len(operators))):
        cavities = Cavities(found.linear[:, copies], found.precision[:, copies])
        tilts, spread = fit_tilts(cavities, centred, weights, np.column_stack(features))
        error = float(np.hypot(np.sqrt(spread[2, 2]), _MODEL_ERROR * tilts[2]))
        fitted.append(Linkage(int(operator), float(gaps[operator]), float(tilts[2]), error))
    return fitted


def on_one_subunit(found: list[Linkage]) -> Linkage:
    """Return the linkage to the nearest copy, unless another is clearly linked and is so more strongly."""
    strongest = max(found, key=lambda own: abs(own.log_odds) / own.error)
    return strongest if abs(strongest.log_odds) > 3.5 * strongest.error else found[0]


def _cavities(source: Residuals, both: Model, covariance: np.ndarray, blocks: np.ndarray, rows: np.ndarray) -> Cavities:
    evidence = pair_evidence(source.read(rows), both.band, both.projectors, both.copies, source.symmetric)
    return GaussianFit(evidence, covariance).cavities(blocks)[0]


def fit_tilts(
    cavities: Cavities, centred: np.ndarray, weights: np.ndarray, features: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the factors of (L, T) features in the log weights of the points. Also return their covariance, from the
    scatter between particles, whose subunits are not independent."""
    logs = cavities.logs(centred)
    ratios = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -40))

    def fit(tilts: np.ndarray) -> tuple[float, np.ndarray]:
        tilted = special.softmax(np.log(weights + 1e-30) + features @ tilts).astype(np.float32)
        totals = ratios @ tilted
        gradients = ratios @ np.float32(tilted[:, None] * features) / totals[..., None] - tilted @ features
        return float(np.log(totals).sum(dtype=float)), gradients

    def loss(tilts: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradients = fit(tilts)
        return -value / len(logs), -gradients.sum(axis=(0, 1), dtype=float) / len(logs)

    count = features.shape[1]
    tilts = optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * count).x
    gradients = fit(tilts)[1].astype(float)
    each, by_particle = gradients.reshape(-1, count), gradients.sum(axis=1)
    inverse = np.linalg.inv(each.T @ each + 1e-3 * np.eye(count))
    return tilts, inverse @ (by_particle.T @ by_particle + 1e-3 * np.eye(count)) @ inverse


def means_by_copy(cavities: Cavities, trait: Trait) -> np.ndarray:
    """Return (M, 3) values: the mean of the trait at each copy, and the ends of its 95% interval."""
    amounts, found = trait.amounts, []
    for copy in range(cavities.linear.shape[1]):
        own = replace(cavities, linear=cavities.linear[:, [copy]], precision=cavities.precision[:, [copy]])
        (tilt,), spread = fit_tilts(own, amounts.centred, amounts.weights, trait.values[:, None])
        tilts = tilt + 1.96 * np.sqrt(spread[0, 0]) * np.array([0, -1, 1])
        found.append(
            special.softmax(np.log(amounts.weights + 1e-30) + np.outer(tilts, trait.values), axis=1) @ trait.values
        )
    return np.array(found)
