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
from symstat.models.evidence.projections import PADDING, Chunk
from symstat.models.fitting.model import Model

_SHIFT = 0.5  # of the noise's eigenvalue is taken off; with more, what the mates share would grow instead
_LEAST_EXCESS = 0.3  # sets the scale of a component that has not yet risen from the noise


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

    base: Model
    volume: np.ndarray
    window: np.ndarray
    unexplained: bool = False
    steps_left: int = 0
    basis: tuple[np.ndarray, ...] = ()
    products: tuple[np.ndarray, ...] = ()

    @staticmethod
    def from_noise(
        base: Model, window: np.ndarray, rounds: int, rng: np.random.Generator, unexplained: bool = False
    ) -> Component:
        """Return a random direction, which is to be fitted for just that many rounds."""
        return Component(base, rng.standard_normal(window.shape, np.float32) * window, window, unexplained, rounds - 1)

    def near(self, guess: np.ndarray) -> Component:
        """Return the guess with half as much of this random direction, from which another component can still rise."""
        own, noise = (
            volume / (np.linalg.norm(volume) + np.float32(1e-30)) for volume in (guess * self.window, self.volume)
        )
        return replace(self, volume=own + np.float32(0.5) * noise)

    @property
    def band(self) -> Band:
        return self.base.band

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.volume, self.base.band.inner, PADDING)

    def prepared(self, chunk: Chunk) -> tuple[Chunk, np.ndarray]:
        """Return the images less what the base expects of them, and the (n, M) weights of the mates that are open.

        Left in, the base would make equal mates serve as separate maps for separate views, and GroEL seem to be C1.
        """
        base, copies = self.base, len(self.base.copies)
        if not base.maps.any():
            return chunk, np.full((len(chunk.rows), copies), 1 / copies)
        slices = base.slices(chunk)
        means = base.prior.posterior(base.binned_evidence(chunk, slices, seen=True)).means
        symmetric = np.maximum(1 - means.sum(axis=1, keepdims=True), 0)
        weights = symmetric.repeat(copies, axis=1) / copies if self.unexplained else means[:, :copies]
        weights = weights if base.prior.exclusive else np.full(weights.shape, 1 / copies)
        return chunk.less(means - np.repeat(base.prior.mean, copies), slices), weights

    def gather(self, prepared: Iterable[tuple[Chunk, np.ndarray]]) -> ComponentSums:
        """Multiply the direction by the covariance of some images."""
        base, cosets, blank = self.base, self.base.copies.cosets, not self.base.maps.any()
        sums, totals = empty_sums(base.band.inner, PADDING), np.zeros(5)
        for chunk, weights in prepared:
            slices = chunk.project([self._projector], cosets)
            slices -= slices.mean(axis=1, keepdims=True) * (len(cosets) > 1)
            scores = chunk.correlate(slices)
            present = weights.sum(axis=1, keepdims=True) + 1e-30
            scores = scores - (weights * scores).sum(axis=1, keepdims=True) / present * (len(cosets) > 1)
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
        """Take a step of the iteration, or after the last one scale the direction."""
        present, unsure, seen, expected, rank = summed(part.totals for part in sums) + 1e-30
        mapped = solve_map(summed(part.volume for part in sums), self.base.band.inner)
        if self.steps_left:
            return self._arnoldi_step(mapped * self.window)
        excess, open_fraction = seen / expected - 1, unsure / present
        volume = (mapped - np.float32(_SHIFT * open_fraction) * self.volume) * self.window
        # An image's squared norm of the structure is the excess times the number of directions that it spreads over.
        wanted = max(excess, _LEAST_EXCESS) * min(open_fraction / max(1 - open_fraction, 1e-3), rank / present)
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
