"""The one interface between images and priors.

A model has K maps, and the symmetry gives each M copies. The amounts z of these F = K M terms, with the copy running
fastest, decide what an image holds. The symmetric map has their mean, so with c = z - mean the log likelihood of an
image, over that of a symmetric particle, is `c @ scores - c @ overlaps @ c / 2`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Evidence:
    """The (n, F) correlations of n whitened residuals with the projection of each term, and its squared `norms`.

    A prior that allows several terms at once gets their (n, F, F) `overlaps`. One that allows a single term needs only
    `shared`, the (n, F, K) overlap of each term with the average of each map's copies.
    """

    scores: np.ndarray
    norms: np.ndarray
    shared: np.ndarray
    overlaps: np.ndarray

    @staticmethod
    def of_single_terms(scores: np.ndarray, norms: np.ndarray, shared: np.ndarray) -> Evidence:
        return Evidence(scores, norms, shared, np.zeros((*scores.shape, 0), np.float32))

    @staticmethod
    def of_pairs(scores: np.ndarray, overlaps: np.ndarray) -> Evidence:
        return Evidence(scores, np.einsum("nff->nf", overlaps), np.zeros((*scores.shape, 0), np.float32), overlaps)

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, rows: np.ndarray | slice) -> Evidence:
        return Evidence(self.scores[rows], self.norms[rows], self.shared[rows], self.overlaps[rows])

    def less(self, scores: np.ndarray) -> Evidence:
        """Return the evidence with (n, F) values taken off its scores."""
        return replace(self, scores=(self.scores - scores).astype(np.float32))
