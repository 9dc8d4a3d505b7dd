"""The prior of `locate` and `relax`: a particle has one of the maps on exactly one copy, or is symmetric."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.interface import Posterior

_LEAST_LOG_ODDS, _MOST_LOG_ODDS = -4.6, 7.0  # of a fraction: 1% and 99.9%


@dataclass(frozen=True)
class OneCopy:
    """The (K,) `fractions` of the particles have each map, on any of its `copies` alike.

    If the prior is `partial` the fractions are fitted, and the other particles are symmetric.
    """

    fractions: np.ndarray
    copies: int
    partial: bool = False

    @property
    def exclusive(self) -> bool:
        return True

    @property
    def mean(self) -> np.ndarray:
        return self.fractions / self.copies

    @property
    def variance(self) -> np.ndarray:
        return self.mean * (1 - self.mean)

    def on(self, copies: Copies) -> OneCopy:
        return replace(self, copies=len(copies))

    def posterior(self, evidence: Evidence) -> Posterior:
        weights, symmetric, logs = self._weighed(evidence, 1.0)
        return Posterior(weights, None, logs, np.maximum(weights.max(axis=1), symmetric))

    def _weighed(self, evidence: Evidence, amplitude: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the probabilities of the terms and of a symmetric particle, and the log likelihoods, if the maps were
        `amplitude` times as strong."""
        mean, amplitude = np.repeat(self.mean, self.copies).astype(np.float32), float(amplitude)
        scores = amplitude * evidence.scores
        with_mean = sum(float(amplitude**2 * own) * evidence.shared[..., k] for k, own in enumerate(self.fractions))
        logs = scores + with_mean - amplitude**2 / 2 * evidence.norms + np.log(mean)
        largest = logs.max(axis=1, keepdims=True)
        ratios = np.exp(np.maximum(logs - largest, -30))
        present = largest[:, 0] + np.log(ratios.sum(axis=1), dtype=float)
        absent = np.log1p(-self.fractions.sum()) if self.partial else -np.inf
        total = np.logaddexp(present, absent)
        # The weights of a particle that is surely symmetric must not vanish, as they still rank its mates.
        weights = ratios * np.exp(np.maximum(largest - total[:, None], -25)).astype(np.float32)
        return weights, np.exp(absent - total), total - (scores + with_mean / 2) @ mean

    def refitted(self, evidence: Evidence) -> OneCopy:
        """Fit the fractions together with the strength of the maps, as a weaker map also explains fewer particles."""
        if not self.partial:
            return self
        maps = len(self.fractions)

        def by_map(values: np.ndarray) -> np.ndarray:
            return values.reshape(maps, self.copies, *values.shape[1:])

        mean_scores = by_map(evidence.scores.mean(axis=0, dtype=float)).mean(axis=1)
        mean_shared = by_map(evidence.shared.mean(axis=0, dtype=float)).mean(axis=1)

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            amplitude, fractions = parameters[0], special.softmax(np.append(0, parameters[1:]))[1:]
            weights, _, logs = replace(self, fractions=fractions)._weighed(evidence, amplitude)
            fit, power = (
                np.einsum("nf,nf->n", weights, own).mean(dtype=float) for own in (evidence.scores, evidence.norms)
            )
            shared = np.einsum("nf,nfk->nk", weights, evidence.shared).mean(axis=0, dtype=float)
            by_mean = amplitude**2 * (shared - mean_shared @ fractions) - amplitude * mean_scores
            by_amplitude = fit - amplitude * power + fractions @ (by_mean / amplitude + amplitude * shared)
            by_odds = by_map(weights.mean(axis=0, dtype=float)).sum(axis=1) + fractions * (
                by_mean - by_mean @ fractions - 1
            )
            return -logs.mean(), -np.append(by_amplitude, by_odds)

        odds = np.clip(np.log(self.fractions / (1 - self.fractions.sum())), _LEAST_LOG_ODDS, _MOST_LOG_ODDS)
        # A map that is still poor seems rare, and would not recover from a fraction that fell all at once.
        bounds = [(0.05, 20), *((max(min(own, 1) - 1.5, _LEAST_LOG_ODDS), _MOST_LOG_ODDS) for own in odds)]
        start = np.append(1, np.minimum(odds, 3))
        found = optimize.minimize(
            loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 2e-6, "maxfun": 15}
        )
        return replace(self, fractions=special.softmax(np.append(0, found.x[1:]))[1:])
