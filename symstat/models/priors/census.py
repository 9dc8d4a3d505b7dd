"""How many subunits of a particle are in a state, and how they are arranged.

Both are fitted to the likelihoods. Counting labels would add the labels' errors, and overlap would pass for coupling.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from symstat.batches import split
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.calibration import BLOCK, Calibration, calibrated
from symstat.models.priors.potts import Potts, configurations, log_likelihoods, moments_of
from symstat.options import MAX_ARRANGEMENTS

_LEAST_FRACTION = 1e-4  # keeps a count or an arrangement alive during the fit
_NEWTON_STEPS, _ROUGH_SUBUNITS = 5, 40000  # the first steps only have to come near, and take a sample
_LEAST_CONCERTED, _CONCERTED_NATS = 0.05, 8.0  # share of a population with all subunits alike, and the evidence for it


@dataclass(frozen=True)
class Arrangements:
    """(A, M) states, one for each class of configurations that the group makes equal; the (A,) fractions of the
    particles in each, and those that independent subunits would give; and the fractions' standard errors."""

    patterns: np.ndarray
    fractions: np.ndarray
    independent: np.ndarray
    errors: np.ndarray

    def numbers_of(self, canonical: np.ndarray) -> np.ndarray:
        """Return the number from 0 of the arrangement of (n, M) states from `Copies.canonical`."""
        digits = (self.patterns.max() + 1) ** np.arange(self.patterns.shape[1])
        order = np.argsort(self.patterns @ digits)
        return order[np.searchsorted((self.patterns @ digits)[order], canonical @ digits)]


@dataclass(frozen=True)
class Census:
    """`counts[k, n]` of the particles have n subunits in state k. They and the states' shares have standard errors.
    `dispersion` is the variance of state 0's count over that which the shares and the coupling explain. It was all
    fitted to `particles` images."""

    calibration: Calibration
    counts: np.ndarray
    count_errors: np.ndarray
    share_errors: np.ndarray
    dispersion: float
    arrangements: Arrangements | None
    particles: int


def take_census(evidence: Evidence, prior: Potts, copies: Copies) -> Census:
    """Count from evidence that the maps were not fitted to."""
    some = evidence.take(np.s_[:: max(len(evidence.scores) * len(copies) // _ROUGH_SUBUNITS, 1)])
    rough = calibrated(some, prior, _NEWTON_STEPS).prior
    if prior.enumerable and len(copies) > 2:  # between two copies, a coupling and a concerted change are one thing
        rough = _with_concerted(some, rough)
    found = calibrated(evidence, rough, _NEWTON_STEPS)
    expected, arrangements = found.prior.expected().counts.mean(axis=0, dtype=float), None
    if prior.enumerable:
        arrangements, counts, spreads = _arranged(evidence, found, copies)
        arrangements = arrangements if len(arrangements.patterns) <= MAX_ARRANGEMENTS else None
    else:
        others = np.log(found.shares[1:] / found.shares[1:].sum())
        counted, counts = fit_counts(evidence, replace(found.prior, fields=others, coupling=0.0), expected[0, ::-1])
        spreads = _sampled_spreads(evidence, counted, counts)
    dispersion = _variance(counts[0]) / max(_variance(expected[0]), 1e-9)
    numbers = np.arange(len(copies) + 1) / len(copies)
    errors = np.sqrt(np.abs(np.einsum("knn->kn", spreads))), np.sqrt(np.abs(numbers @ spreads @ numbers))
    return Census(found, counts, errors[0], errors[1], dispersion, arrangements, len(evidence.scores))


def _with_concerted(evidence: Evidence, plain: Potts) -> Potts:
    """A population with all subunits in one state would pass for coupling. It is allowed for if it clearly shows."""

    def nats(prior: Potts) -> float:
        return float(moments_of(evidence, prior).logs.sum(dtype=float))

    starts = [replace(plain, concerted_state=state, concerted=0.5) for state in range(plain.states)]
    best = max((calibrated(evidence, start, 2 * _NEWTON_STEPS).prior for start in starts), key=nats)
    if best.concerted_share < _LEAST_CONCERTED:
        return plain
    plain = calibrated(evidence, plain, _NEWTON_STEPS).prior
    return best if nats(best) - nats(plain) > _CONCERTED_NATS else plain


def _variance(distribution: np.ndarray) -> float:
    numbers = np.arange(len(distribution))
    return float(distribution @ (numbers - distribution @ numbers) ** 2)


def _arranged(evidence: Evidence, found: Calibration, copies: Copies) -> tuple[Arrangements, np.ndarray, np.ndarray]:
    """Also return the (K, M + 1) counts and their covariances."""
    prior, states = found.prior, configurations(found.prior.states, len(copies))
    patterns, classes = np.unique(copies.canonical(states)[1], axis=0, return_inverse=True)
    order = np.argsort((patterns > 0).sum(axis=1), kind="stable")
    patterns, members = patterns[order], np.eye(len(patterns), dtype=np.float32)[classes.ravel()][:, order]

    def likelihoods(own: Potts) -> tuple[np.ndarray, np.ndarray]:
        logs = np.concatenate(
            [log_likelihoods(evidence.take(rows), own) for rows in split(np.arange(len(evidence)), BLOCK)]
        )
        return special.softmax(logs, axis=1) @ (members / members.sum(axis=0)), special.logsumexp(logs, axis=1)

    (ratios, scales), fractions = likelihoods(prior), np.exp(prior.log_probabilities()) @ members + _LEAST_FRACTION
    for _ in range(300):
        fractions = fractions * (1 / (ratios @ fractions.astype(np.float32) + 1e-30) @ ratios)
        fractions = np.maximum(fractions / fractions.sum(), 1e-12)
    # A weaker map also explains more changed subunits, so its strength is as unknown as the fractions are.
    stronger, totals = likelihoods(replace(prior, amplitude=prior.amplitude * 1.01)), ratios @ fractions + 1e-30
    by_amplitude = (np.log((stronger[0] @ fractions + 1e-30) / totals) + stronger[1] - scales) / 0.01
    directions = np.eye(len(patterns))[:, 1:] - np.eye(len(patterns))[:, :1]
    spread = _covariance(ratios / totals[:, None], directions, by_amplitude[:, None])
    tallies = np.array([(patterns == state).sum(axis=1) for state in range(prior.states)])
    tallies = (tallies[:, None] == np.arange(len(copies) + 1)[:, None]).astype(float)
    listed = Arrangements(patterns, fractions, found.shares[states].prod(axis=1) @ members, np.sqrt(np.diag(spread)))
    return listed, tallies @ fractions, tallies @ spread @ tallies.swapaxes(1, 2)


def _covariance(ratios: np.ndarray, directions: np.ndarray, nuisances: np.ndarray) -> np.ndarray:
    """Return the covariance of a mixture's A fractions, which can change along (A, D) directions.

    `ratios` are the (n, A) likelihoods over the mixture's, and `nuisances` the gradients by its other parameters.
    """
    gradients, free = np.hstack([ratios @ directions, nuisances]), directions.shape[1]
    inverse = np.linalg.inv(gradients.T @ gradients + np.eye(gradients.shape[1]))
    return directions @ inverse[:free, :free] @ directions.T


def _sampled_spreads(evidence: Evidence, prior: Potts, counts: np.ndarray) -> np.ndarray:
    """Return the (K, M + 1, M + 1) covariances of many counts, whose distribution is taken to be smooth."""
    blocks = split(np.arange(len(evidence))[: _ROUGH_SUBUNITS // prior.copies * 2], BLOCK)
    found, spreads = np.concatenate([moments_of(evidence.take(rows), prior).counts for rows in blocks]), []
    for own, chances in zip(counts, found.swapaxes(0, 1)):
        numbers = (np.arange(len(own)) - own @ np.arange(len(own))) / np.sqrt(_variance(own) + 0.1)
        powers = numbers[:, None] ** np.arange(1, 5)
        directions = own[:, None] * (powers - own @ powers)
        spread = _covariance(chances / (own + 1e-6), directions, np.zeros((len(chances), 0)))
        spreads.append(spread * len(chances) / len(evidence) + (np.diag(own) - np.outer(own, own)) / len(evidence))
    return np.array(spreads)


def with_counts(prior: Potts, distribution: np.ndarray) -> Potts:
    """Return the prior under which `distribution[n]` of the particles have any n copies out of state 0."""
    copies, numbers = prior.copies, np.arange(prior.copies + 1)
    ways = special.gammaln(copies + 1) - special.gammaln(numbers + 1) - special.gammaln(copies - numbers + 1)
    return replace(prior, by_count=np.log(distribution + _LEAST_FRACTION) - ways)


def fit_counts(
    evidence: Evidence, prior: Potts, distribution: np.ndarray, seed: int = 0, rescale: bool = False
) -> tuple[Potts, np.ndarray]:
    """Fit the prior of `with_counts` and the (K, M + 1) counts, by expectation-maximisation from that distribution.

    With `rescale`, which is for two states, the amplitude and the averaged share are fitted too.
    """
    for number in range(20 if prior.enumerable else 5):
        prior, parts, products = with_counts(prior, distribution), [], np.zeros(2)
        for rows in split(np.arange(len(evidence.scores)), BLOCK):
            own = evidence.take(slice(rows[0], rows[-1] + 1))
            moments = moments_of(own, prior, seed + number)
            parts.append(moments.counts)
            products += [np.sum(part, dtype=float) for part in moments.fit_and_power(own, prior)] if rescale else 0
        counts = np.concatenate(parts)
        # Sampling is dear, so its outcome is reweighted for a few further rounds.
        ratios = counts[:, 0, ::-1] / (distribution + _LEAST_FRACTION)
        for _ in range(2):
            distribution = (distribution + _LEAST_FRACTION) * (1 / (ratios @ (distribution + _LEAST_FRACTION)) @ ratios)
            distribution /= distribution.sum()
        if rescale:
            share = np.array([distribution @ np.arange(len(distribution)) / prior.copies])
            prior = replace(prior, averaged=share, amplitude=max(products[0] / max(products[1], 1e-12), 0.05))
    found = counts.mean(axis=0, dtype=float)
    found[0] = distribution[::-1]
    found[1] = distribution if prior.states == 2 else found[1]
    return with_counts(prior, distribution), found
