"""The shares of the states and the coupling of neighbours, by maximum likelihood over all states at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from symstat.batches import split
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.potts import SWEEPS, Moments, Potts, moments_of

LEAST_SHARE, _LARGEST_COUPLING = 0.004, 6.0
BLOCK = 500  # images, whose moments then fit the cache
_LARGEST_FIELD_STEP, _LARGEST_SHARE_STEP, _LARGEST_SCALE_STEP = 0.7, 0.12, 0.25


@dataclass(frozen=True)
class Calibration:
    """The (K,) shares that the prior gives, and the standard error of its coupling."""

    prior: Potts
    shares: np.ndarray
    coupling_error: float


def shares_of(prior: Potts) -> np.ndarray:
    """Return the (K,) shares of the subunits in each state."""
    if prior.coupling == prior.concerted == 0 and prior.by_count is None:
        return special.softmax(np.append(0, prior.fields))
    others = prior.expected().means.reshape(-1, len(prior.fields), prior.copies).mean(axis=(0, 2), dtype=float)
    return np.append(1 - others.sum(), others)


def _statistics(moments: Moments, prior: Potts) -> np.ndarray:
    """(n, K + 1) what the fields, the coupling and the concerted gain multiply."""
    shape, (first, second) = (len(prior.fields), prior.copies), np.nonzero(prior.neighbours)
    means = moments.means.reshape(-1, *shape).astype(float)
    pairs = moments.pairs.reshape(len(means), *shape, *shape)[:, :, first, :, second].astype(float).sum(axis=0)
    neither = len(first) - 2 * means[:, :, first].sum(axis=(1, 2)) + pairs.sum(axis=(1, 2))
    agreeing = (neither + np.einsum("nkk->n", pairs)) / 4
    return np.column_stack([means.sum(axis=2), agreeing, moments.counts[:, prior.concerted_state, -1]])


def _gradients(evidence: Evidence, prior: Potts, usual: np.ndarray | float, seed: int, sweeps: int) -> np.ndarray:
    """Differentiate each image's log likelihood by the fields, the coupling, the concerted gain, the averaged shares
    and the log of the amplitude. `usual` are the statistics that the prior expects.
    """
    amplitude, parts = prior.amplitude, []
    averaged = np.repeat(prior.averaged, prior.copies).astype(np.float32)
    for rows in split(np.arange(len(evidence.scores)), BLOCK):
        own = evidence.take(slice(rows[0], rows[-1] + 1))
        moments = moments_of(own, prior, seed, sweeps)
        centred, (fit, power) = moments.means - averaged, moments.fit_and_power(own, prior)
        misfit = amplitude**2 * (own.overlaps @ centred[:, :, None])[:, :, 0] - amplitude * own.scores
        by_amplitude = amplitude * fit - amplitude**2 * power
        by_average = misfit.reshape(len(rows), -1, prior.copies).sum(axis=2)
        parts.append(np.column_stack([_statistics(moments, prior) - usual, by_average, by_amplitude]))
    return np.concatenate(parts)


def _stepped(prior: Potts, step: np.ndarray) -> Potts:
    kinds, bound = len(prior.fields), _LARGEST_COUPLING
    averaged = np.maximum(prior.averaged + step[kinds + 2 : -1], LEAST_SHARE)
    return replace(
        prior,
        fields=np.clip(prior.fields + step[:kinds], np.log(LEAST_SHARE), -np.log(LEAST_SHARE)),
        coupling=float(np.clip(prior.coupling + step[kinds], -bound, bound)),
        concerted=max(float(prior.concerted + step[kinds + 1]), 0.0),
        averaged=averaged * min((1 - LEAST_SHARE) / averaged.sum(), 1),
        amplitude=prior.amplitude * float(np.exp(step[-1])),
    )


def calibrated(evidence: Evidence, prior: Potts, steps: int, coupled: bool = True, sweeps: int = SWEEPS) -> Calibration:
    """Fit the prior by Newton's method, with the scatter of the images' gradients for the curvature.

    Unless `coupled`, the coupling stays as it is. A concerted gain of zero stays so."""
    kinds, visited, curvatures = len(prior.fields), [], []
    free = np.ones(2 * kinds + 3, bool)
    free[kinds], free[kinds + 1] = coupled and prior.neighbours.any(), prior.concerted > 0
    largest = np.array([*[_LARGEST_FIELD_STEP] * (kinds + 2), *[_LARGEST_SHARE_STEP] * kinds, _LARGEST_SCALE_STEP])
    for number in range(steps):
        if free[kinds]:
            usual = _statistics(prior.expected(), prior).mean(axis=0)
        else:
            usual = np.append(shares_of(prior)[1:] * prior.copies, [0, 0])
        gradients = other = _gradients(evidence, prior, usual, number, sweeps)[:, free]
        if not prior.enumerable:  # the sampler's own scatter would pass for knowledge
            other = _gradients(evidence, prior, usual, steps + number, sweeps)[:, free]
        total, step = (gradients + other).sum(axis=0) / 2, np.zeros(len(free))
        products = gradients.T @ other - np.outer(total, total) / len(other)
        sizes, directions = np.linalg.eigh((products + products.T) / 2)
        curvatures.append(directions * np.abs(sizes) @ directions.T + np.diag(largest[free] ** -2.0))
        step[free] = np.linalg.solve(curvatures[-1], total)
        prior = _stepped(prior, step / max(np.abs(step / largest).max(), 1))
        visited.append(prior)
    late = visited[-(steps // 3 + 1) :]
    names = ("fields", "coupling", "concerted", "averaged", "amplitude")
    prior = replace(prior, **{name: np.mean([getattr(own, name) for own in late], axis=0) for name in names})
    variances = np.diag(np.linalg.inv(np.mean(curvatures[-len(late) :], axis=0)))
    return Calibration(prior, shares_of(prior), float(np.sqrt(variances[kinds])) if free[kinds] else 0.0)


def rescaled(evidence: Evidence, prior: Potts) -> Potts:
    """Return the prior with the amplitude that suits the evidence of other maps."""
    for number in range(4):
        gradients = _gradients(evidence, prior, 0.0, number, SWEEPS)[:, -1]
        step = np.clip(gradients.mean() / (gradients.var() + 1e-9), -_LARGEST_SCALE_STEP, _LARGEST_SCALE_STEP)
        prior = replace(prior, amplitude=prior.amplitude * float(np.exp(step)))
    return prior
