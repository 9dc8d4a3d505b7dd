"""The start from the data alone: power iteration on the covariance of the residuals.

Given a model, the same iteration runs within the mates that it leaves open. It then finds what breaks the symmetry
that the model still has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Iterable, Sequence

import numpy as np

from symstat.batches import summed
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import empty_sums, solve_map
from symstat.imaging.spectra import Whitened
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.slices import chunks


@dataclass(frozen=True)
class ComponentSums:
    """Back-projection sums; over the images, the sums of the open probability, and of the variance of the scores among
    the open mates, as seen and as noise alone would make it."""

    volume: np.ndarray
    totals: np.ndarray
    count: int


@dataclass(frozen=True)
class Component:
    """A direction in which `base` may change, as a map within `window`. With `unexplained` it is sought among the
    particles that the base takes for symmetric.

    `excess` is the variance along it over that of noise, less 1; the map's scale is what that implies.
    """

    base: WholeModel
    volume: np.ndarray
    window: np.ndarray
    unexplained: bool = False
    excess: float = 0.0

    @staticmethod
    def from_noise(
        base: WholeModel, window: np.ndarray, rng: np.random.Generator, unexplained: bool = False
    ) -> Component:
        return Component(base, rng.standard_normal(window.shape, np.float32) * window, window, unexplained)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.volume, self.base.band.inner)

    def gather(self, batches: Iterable[Whitened], own_set: int) -> ComponentSums:
        base, cosets, blank = self.base, self.base.cosets, not self.base.maps.any()
        sums, totals, count = empty_sums(base.band.inner), np.zeros(5), 0
        for chunk in (chunk for batch in batches for chunk in chunks(batch, base.band, base.group)):
            weights = np.full((len(chunk.data), len(cosets)), 1 / len(cosets))
            slices = chunk.project([self._projector], cosets)
            slices -= slices.mean(axis=1, keepdims=True)
            scores = chunk.correlate(slices)
            if not blank:
                explanations = base.explanations(chunk)
                found = base.posteriors(chunk, explanations, True)[0]
                weights = weights * found[:, -1:] if self.unexplained else found[:, : len(cosets)]
            present = weights.sum(axis=1, keepdims=True) + 1e-30
            scores = scores - (weights * scores).sum(axis=1, keepdims=True) / present
            unsure = weights * (1 - weights / present) if not blank and not self.unexplained else weights
            chunk.insert(sums, cosets, chunk.sum_by_view(weights * scores), chunk.weights_by_view(weights))
            totals += (
                weights.sum(),
                unsure.sum(),
                (weights * scores**2).sum(),
                (unsure * chunk.norms(slices)).sum(),
                weights.sum() * _rank(slices[0] * np.sqrt(chunk.ctf_powers[0, chunk.band.inner.shells])),
            )
            count += len(weights)
        return ComponentSums(sums, totals, count)

    def updated(self, sums: Sequence[ComponentSums]) -> Component:
        present, unsure, seen, expected, rank = summed(part.totals for part in sums) + 1e-30
        mapped = solve_map(summed(part.volume for part in sums), self.base.band.inner)
        excess, open_fraction = seen / expected - 1, unsure / present
        volume = (mapped - np.float32(thresholds.SHIFT * open_fraction) * self.volume) * self.window
        # An image's squared norm of the structure is the excess times the number of directions that it spreads over.
        wanted = max(excess, thresholds.LEAST_EXCESS) * min(
            open_fraction / max(1 - open_fraction, 1e-3), rank / present
        )
        scale = np.sqrt(wanted / (expected / present)) * np.linalg.norm(self.volume) / (np.linalg.norm(volume) + 1e-30)
        return replace(self, volume=volume * np.float32(scale), excess=float(excess))


def _rank(slices: np.ndarray) -> float:
    """How many directions some (C, B) projections spread over."""
    products = slices.view(np.float32) @ slices.view(np.float32).T
    products = products.astype(float)
    return float(np.trace(products) ** 2 / ((products**2).sum() + 1e-300))
