"""A Potts model: each copy of a site has one of a few states, and neighbours may be coupled.

Copies overlap in projection, so one copy's state changes the correlations of others. State 0 is the reference, and
each of the F = (K - 1) M indicators says that a copy is in one of the other K - 1 states; the copy runs fastest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from symstat.models.evidence.interface import Evidence
from symstat.models.priors.gibbs import sampled_moments

SWEEPS, FINAL_SWEEPS = 12, 40  # of the sampler, in a fit and for the labels
_MOST_ENUMERATED = 1024  # configurations of a particle; more are sampled
_PRIOR_CHAINS, _PRIOR_SWEEPS = 100, 400  # for what the prior expects, where it is sampled


@dataclass(frozen=True)
class Potts:
    """The log probability of a particle's states, up to a constant, is a sum of: `fields[k - 1]` for each copy in
    state k; half the `coupling` for each pair of (M, M) `neighbours` in one state; and, if given, `by_count` of the
    number of copies that are not in state 0. Where the configurations are enumerated, that with all copies in the
    `concerted_state` gains `concerted`: such particles may be a symmetric population of their own.

    The changes are `amplitude` times the maps. The symmetric map holds `averaged[k - 1]` of each on every copy.
    """

    fields: np.ndarray
    coupling: float
    neighbours: np.ndarray
    averaged: np.ndarray
    amplitude: float = 1.0
    by_count: np.ndarray | None = None
    concerted_state: int = 0
    concerted: float = 0.0

    @staticmethod
    def independent(shares: np.ndarray, neighbours: np.ndarray) -> Potts:
        """Return the prior without coupling, from the shares of all states but the first."""
        return Potts(np.log(shares / (1 - shares.sum())), 0.0, neighbours, shares)

    @property
    def copies(self) -> int:
        return len(self.neighbours)

    @property
    def states(self) -> int:
        return len(self.fields) + 1

    @property
    def enumerable(self) -> bool:
        return self.states**self.copies <= _MOST_ENUMERATED

    def log_probabilities(self) -> np.ndarray:
        """Return that of each of the `configurations`."""
        states = configurations(self.states, self.copies)
        logs = np.append(0, self.fields)[states].sum(axis=1)
        logs += self.coupling / 4 * ((states[:, None] == states[:, :, None]) & self.neighbours).sum(axis=(1, 2))
        logs += 0 if self.by_count is None else self.by_count[(states > 0).sum(axis=1)]
        logs += self.concerted * (states == self.concerted_state).all(axis=1)
        return logs - special.logsumexp(logs)

    @property
    def concerted_share(self) -> float:
        """The share of the particles that are all in one state beyond what the fields and the coupling give."""
        if self.concerted <= 0:
            return 0.0
        return float(self.expected().counts[0, self.concerted_state, -1] * -np.expm1(-self.concerted))

    def expected(self) -> Moments:
        """Return the moments of particles that have not been seen."""
        size, count = len(self.fields) * self.copies, 1 if self.enumerable else _PRIOR_CHAINS
        blank = Evidence.of_pairs(np.zeros((count, size), np.float32), np.zeros((count, size, size), np.float32))
        return moments_of(blank, self, sweeps=_PRIOR_SWEEPS)


class Moments(NamedTuple):
    """(n, F) probabilities of the indicators and (n, F, F) of their pairs; (n, K, M + 1) of each state's count; and
    the (n,) log likelihoods over a symmetric particle. Where they are sampled, those are a lower bound, and hold only
    for independent copies."""

    means: np.ndarray
    pairs: np.ndarray
    counts: np.ndarray
    logs: np.ndarray

    def fit_and_power(self, evidence: Evidence, prior: Potts) -> tuple[np.ndarray, np.ndarray]:
        """Return each image's expected correlation with its changes at unit amplitude, and their squared norm."""
        averaged = np.repeat(prior.averaged, prior.copies).astype(np.float32)
        power = np.einsum("nij,nij->n", evidence.overlaps, self.pairs)
        power -= (evidence.overlaps @ averaged * (2 * self.means - averaged)).sum(axis=1)
        return ((self.means - averaged) * evidence.scores).sum(axis=1), power


@lru_cache(maxsize=8)
def configurations(states: int, copies: int) -> np.ndarray:
    """Return (K ** M, M) states: every way to give each copy a state."""
    return np.indices((states,) * copies).reshape(copies, -1).T


@lru_cache(maxsize=8)
def _tables(states: int, copies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each configuration: its indicators, their flat products, and the flat indicators of its counts."""
    each = configurations(states, copies)[:, None] == np.arange(states)[:, None]
    singles, counts = each[:, 1:].reshape(len(each), -1), each.sum(axis=2)[..., None] == np.arange(copies + 1)
    tables = singles, singles[:, None] & singles[:, :, None], counts
    first, second, third = (table.reshape(len(each), -1).astype(np.float32) for table in tables)
    return first, second, third


def _terms(evidence: Evidence, prior: Potts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log likelihood of indicators x is `constant + linear @ x - x @ overlaps @ x / 2`."""
    amplitude, averaged = np.float32(prior.amplitude), np.repeat(prior.averaged, prior.copies).astype(np.float32)
    scores, overlaps = amplitude * evidence.scores, amplitude**2 * evidence.overlaps
    restored = overlaps @ averaged
    return -(scores + restored / 2) @ averaged, scores + restored, overlaps


def log_likelihoods(evidence: Evidence, prior: Potts) -> np.ndarray:
    """Return the (n, K ** M) log likelihood of each configuration."""
    (constant, linear, overlaps), (singles, pairs, _) = _terms(evidence, prior), _tables(prior.states, prior.copies)
    return constant[:, None] + linear @ singles.T - overlaps.reshape(len(linear), -1) @ pairs.T / 2


def moments_of(evidence: Evidence, prior: Potts, seed: int = 0, sweeps: int = SWEEPS) -> Moments:
    """Weigh the evidence: exactly where the configurations are few, and else by Gibbs sampling."""
    count, size = evidence.scores.shape
    if prior.enumerable:
        logs = log_likelihoods(evidence, prior) + prior.log_probabilities().astype(np.float32)
        largest = logs.max(axis=1, keepdims=True)
        ratios = np.exp(np.maximum(logs - largest, -60))
        totals = ratios.sum(axis=1, keepdims=True)
        means, pairs, counts = (ratios / totals @ table for table in _tables(prior.states, prior.copies))
        logs = (largest + np.log(totals))[:, 0]
        return Moments(means, pairs.reshape(count, size, size), counts.reshape(count, prior.states, -1), logs)
    constant, linear, overlaps = _terms(evidence, prior)
    by_count = np.zeros(prior.copies + 1) if prior.by_count is None else prior.by_count
    # A pair in one state is a pair of equal indicators, or a pair with none.
    bonds = np.kron(1 + np.eye(len(prior.fields)), prior.coupling / 2 * prior.neighbours).astype(np.float32)
    fields = np.repeat(prior.fields - prior.coupling / 2 * prior.neighbours[0].sum(), prior.copies).astype(np.float32)
    # Each batch needs a stream of its own, and the same one whoever runs it.
    seed = (seed + int(np.ascontiguousarray(linear, np.float32).view(np.uint32).sum())) % 2**32
    means, pairs, counts = sampled_moments(linear + fields, overlaps, bonds, by_count, sweeps, seed)
    each = state_probabilities(means, prior.copies)
    shares = special.softmax(np.append(0, prior.fields))[:, None]
    own = np.einsum("nff->nf", overlaps) * means * (1 - means)
    fit = (means * (linear - (overlaps @ means[:, :, None])[:, :, 0] / 2) - own / 2).sum(axis=1)
    return Moments(means, pairs, counts, constant + fit - special.rel_entr(each, shares).sum(axis=(1, 2)))


def state_probabilities(means: np.ndarray, copies: int) -> np.ndarray:
    """Return the (n, K, M) probabilities of the states, from those of the (n, F) indicators."""
    others = means.reshape(len(means), -1, copies)
    return np.clip(np.concatenate([1 - others.sum(axis=1, keepdims=True), others], axis=1), 0, 1)
