"""The start from the data alone: the leading eigenvector of the residuals' covariance, by Arnoldi's iteration.

Given a model, the same iteration runs within the mates that it leaves open. It then finds what breaks the symmetry
that the model still has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Iterable, Sequence

import numpy as np

from symstat.batches import summed
from symstat.imaging.grid import Band
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import empty_sums, solve_map
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.slices import Batch, chunks


@dataclass(frozen=True)
class ComponentSums:
    """Back-projection sums; over the images, the sums of the open probability, and of the variance of the scores among
    the open mates, as seen and as noise alone would make it."""

    volume: np.ndarray
    totals: np.ndarray


@dataclass(frozen=True)
class Component:
    """A direction in which `base` may change, as a map within `window`. With `unexplained` it is sought among the
    particles that the base takes for symmetric.

    The `basis` holds the directions tried so far, and `products` the covariance times each. After `steps_left` more,
    the best of their sums gets one plain round, which scales it to the variance that it has over noise.
    """

    base: WholeModel
    volume: np.ndarray
    window: np.ndarray
    unexplained: bool = False
    steps_left: int = 0
    basis: tuple[np.ndarray, ...] = ()
    products: tuple[np.ndarray, ...] = ()

    @staticmethod
    def from_noise(
        base: WholeModel, window: np.ndarray, rounds: int, rng: np.random.Generator, unexplained: bool = False
    ) -> Component:
        """To be fitted for just that many rounds."""
        return Component(base, rng.standard_normal(window.shape, np.float32) * window, window, unexplained, rounds - 1)

    def near(self, guess: np.ndarray) -> Component:
        """For one from noise."""
        own, noise = (
            volume / (np.linalg.norm(volume) + np.float32(1e-30)) for volume in (guess * self.window, self.volume)
        )
        return replace(self, volume=own + np.float32(thresholds.WARM_NOISE) * noise)

    @property
    def band(self) -> Band:
        return self.base.band

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.volume, self.base.band.inner, thresholds.PADDING)

    def gather(self, batches: Iterable[Batch], own_set: int) -> ComponentSums:
        base, cosets, blank = self.base, self.base.cosets, not self.base.maps.any()
        sums, totals = empty_sums(base.band.inner, thresholds.PADDING), np.zeros(5)
        for chunk in (chunk for batch in batches for chunk in chunks(batch, base.band, base.group)):
            weights = np.full((len(chunk.rows), len(cosets)), 1 / len(cosets))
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
            if not self.steps_left:
                totals += (
                    weights.sum(),
                    unsure.sum(),
                    (weights * scores**2).sum(),
                    (unsure * chunk.norms(slices)).sum(),
                    weights.sum() * _rank(slices[0] * np.sqrt(chunk.ctf_powers[0, chunk.band.inner.shells])),
                )
        return ComponentSums(sums, totals)

    def updated(self, sums: Sequence[ComponentSums]) -> Component:
        present, unsure, seen, expected, rank = summed(part.totals for part in sums) + 1e-30
        mapped = solve_map(summed(part.volume for part in sums), self.base.band.inner)
        if self.steps_left:
            return self._arnoldi_step(mapped * self.window)
        excess, open_fraction = seen / expected - 1, unsure / present
        volume = (mapped - np.float32(thresholds.SHIFT * open_fraction) * self.volume) * self.window
        # An image's squared norm of the structure is the excess times the number of directions that it spreads over.
        wanted = max(excess, thresholds.LEAST_EXCESS) * min(
            open_fraction / max(1 - open_fraction, 1e-3), rank / present
        )
        scale = np.sqrt(wanted / (expected / present)) * np.linalg.norm(self.volume) / (np.linalg.norm(volume) + 1e-30)
        return replace(self, volume=volume * np.float32(scale))

    def _arnoldi_step(self, product: np.ndarray) -> Component:
        norm = np.linalg.norm(self.volume) + np.float32(1e-30)
        basis, products = (*self.basis, self.volume.ravel() / norm), (*self.products, product.ravel() / norm)
        rows = np.stack(basis)
        if self.steps_left > 1:
            following = products[-1] - (rows @ products[-1]) @ rows
            following -= (rows @ following) @ rows
        else:
            values, vectors = np.linalg.eig(np.stack([rows @ own for own in products], axis=1))
            following, basis, products = vectors[:, values.real.argmax()].real @ np.stack(products), (), ()
        volume = (following / (np.linalg.norm(following) + 1e-30)).astype(np.float32).reshape(self.volume.shape)
        return replace(self, volume=volume, steps_left=self.steps_left - 1, basis=basis, products=products)


def _rank(slices: np.ndarray) -> float:
    """How many directions some (C, B) projections spread over."""
    products = slices.view(np.float32) @ slices.view(np.float32).T
    products = products.astype(float)
    return float(np.trace(products) ** 2 / ((products**2).sum() + 1e-300))
