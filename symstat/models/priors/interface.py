"""What the model asks of a prior on the amounts z of its terms. `evidence.interface` has the likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence

Self = TypeVar("Self")


@dataclass(frozen=True)
class Posterior:
    """For n images: the (n, F) expected amounts, their (n, F, F) expected products, the (n,) log likelihoods over a
    symmetric particle, and the (n,) probability that the likeliest answer is right.

    An exclusive prior leaves out the products, which follow from the amounts.
    """

    means: np.ndarray
    pairs: np.ndarray | None
    logs: np.ndarray
    certainty: np.ndarray


class Prior(Protocol):
    """A frozen dataclass that says which amounts a particle is likely to have."""

    @property
    def exclusive(self) -> bool:
        """Whether a particle has one term at most. Its evidence then comes without the overlaps of pairs."""

    @property
    def mean(self) -> np.ndarray:
        """The (K,) mean amount of each map on a copy, which the symmetric map holds."""

    @property
    def variance(self) -> np.ndarray:
        """The (K,) variance of those amounts."""

    def posterior(self, evidence: Evidence) -> Posterior:
        """Weigh the evidence of some images."""

    def refitted(self: Self, evidence: Evidence) -> Self:
        """Return the prior with its own parameters, if it has any, fitted to a sample of images."""

    def on(self: Self, copies: Copies) -> Self:
        """Return the same prior for a site that has moved, or for maps of another symmetry."""


def left_out(evidence: Evidence, prior: Prior, leverage: np.ndarray) -> Evidence:
    """Take out of the scores what each image has itself put into the maps, which would hold it on its mate.

    That is the (K,) or (n, K) `leverage` times its expected amounts. These depend on the scores in turn, so a large
    leverage takes a few damped steps.
    """
    largest, copies = float(np.max(leverage)), evidence.scores.shape[1] // len(prior.mean)
    mean, leverage = np.repeat(prior.mean, copies), np.repeat(leverage, copies, axis=-1)
    own = np.zeros(evidence.scores.shape)
    for _ in range(min(int(np.ceil(4 * largest)), 4)):
        own += ((prior.posterior(evidence.less(own)).means - mean) * leverage - own) / (1 + largest / 2)
    return evidence.less(own)
