"""A prior under which each copy takes one of some points in the space of the maps, with its weight.

The other copies are integrated out as if their amounts were Gaussian, with the same covariance. What then remains for
one copy is its *cavity*: a Gaussian likelihood, under which any points can be weighed. So states and motion meet on
equal terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.interface import Posterior


@dataclass(frozen=True)
class Cavities:
    """The log likelihood of the K centred amounts c of one of B blocks of terms is `linear @ c - c @ precision @ c /
    2`.

    The shapes are (n, B, K) and (n, B, K, K).
    """

    linear: np.ndarray
    precision: np.ndarray

    def logs(self, centred: np.ndarray) -> np.ndarray:
        """Return the (n, B, L) log likelihoods of (L, K) points."""
        products = (centred[:, None] * centred[:, :, None]).reshape(len(centred), -1)
        values = np.concatenate([self.linear, self.precision.reshape(*self.linear.shape[:2], -1)], axis=2)
        flat = values.reshape(-1, values.shape[2]).astype(np.float32) @ np.float32(
            np.hstack([centred, -products / 2]).T
        )
        return flat.reshape(*values.shape[:2], -1)

    def weigh(self, centred: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, B, L) probabilities of the points under their prior weights, and (n, B) log likelihoods."""
        logs = self.logs(centred) + np.log(weights + 1e-30).astype(np.float32)
        largest = logs.max(axis=2, keepdims=True)
        ratios = np.exp(np.maximum(logs - largest, -40))
        totals = ratios.sum(axis=2, keepdims=True)
        return ratios / totals, (largest + np.log(totals))[..., 0]


class GaussianFit:
    """The posterior of all centred amounts under a Gaussian prior with an (F, F) covariance."""

    def __init__(self, evidence: Evidence, covariance: np.ndarray) -> None:
        precision, self._prior = evidence.overlaps + np.linalg.inv(covariance), covariance
        self.covariances = np.linalg.inv(precision)
        self.means = (self.covariances @ evidence.scores[:, :, None])[:, :, 0]
        volumes = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
        self.logs = ((self.means * evidence.scores).sum(axis=1) - volumes) / 2

    def cavities(self, blocks: np.ndarray) -> tuple[Cavities, np.ndarray]:
        """Return those of the (B, K) blocks of terms, and the (n, B) log likelihoods of the Gaussian prior under
        them."""
        within = blocks[:, :, None], blocks[:, None]
        own, prior, means = self.covariances[:, within[0], within[1]], self._prior[within], self.means[:, blocks]
        inverse = 1 / own if blocks.shape[1] == 1 else np.linalg.inv(own)
        linear = np.einsum("nbkl,nbl->nbk", inverse, means)
        volumes = np.linalg.slogdet(own)[1] - np.linalg.slogdet(prior)[1]
        return Cavities(linear, inverse - np.linalg.inv(prior)), ((linear * means).sum(axis=2) + volumes) / 2


def blocks_by_copy(maps: int, copies: int) -> np.ndarray:
    """Return the (M, K) numbers of each copy's terms."""
    return np.arange(maps * copies).reshape(maps, copies).T


def correlations(neighbours: np.ndarray, bond: float) -> np.ndarray:
    """Return the (M, M) correlations of Gaussian amounts whose neighbours are tied by a `bond` between -1 and 1."""
    covariance = np.linalg.inv(np.eye(len(neighbours)) - bond * neighbours / max(neighbours[0].sum(), 1))
    return covariance / covariance[0, 0]


@dataclass(frozen=True)
class Amounts:
    """(L, K) `points` with their (L,) `weights`, on copies whose `neighbours` are tied by a `bond`."""

    points: np.ndarray
    weights: np.ndarray
    neighbours: np.ndarray
    bond: float = 0.0

    @property
    def exclusive(self) -> bool:
        return False

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.points

    @property
    def centred(self) -> np.ndarray:
        return self.points - self.mean

    @property
    def variance(self) -> np.ndarray:
        return self.weights @ self.centred**2

    @property
    def covariance(self) -> np.ndarray:
        """The (F, F) covariance of all terms."""
        own = self.centred.T @ (self.weights[:, None] * self.centred) + 1e-6 * np.eye(self.points.shape[1])
        return np.kron(own, correlations(self.neighbours, self.bond))

    def on(self, copies: Copies) -> Amounts:
        return replace(self, neighbours=copies.neighbours)

    def refitted(self, evidence: Evidence) -> Amounts:
        return self

    def cavities(self, evidence: Evidence) -> tuple[Cavities, np.ndarray]:
        """Return each copy's, and the (n,) log likelihood of each image that does not depend on the points."""
        fit = GaussianFit(evidence, self.covariance)
        cavities, logs = fit.cavities(blocks_by_copy(self.points.shape[1], len(self.neighbours)))
        return cavities, fit.logs - logs.sum(axis=1)

    def posterior(self, evidence: Evidence) -> Posterior:
        fit, blocks = GaussianFit(evidence, self.covariance), blocks_by_copy(self.points.shape[1], len(self.neighbours))
        cavities, gaussian = fit.cavities(blocks)
        chances, logs = cavities.weigh(self.centred, self.weights)
        means = (chances @ self.points).swapaxes(1, 2).reshape(len(evidence), -1)
        pairs = fit.covariances + means[:, None] * means[:, :, None]
        products = self.points[:, None] * self.points[:, :, None]
        pairs[:, blocks[:, :, None], blocks[:, None]] = np.tensordot(chances, products, 1)
        logs = fit.logs + (logs - gaussian).sum(axis=1)
        return Posterior(means.astype(np.float32), pairs.astype(np.float32), logs, chances.max(axis=2).mean(axis=1))

    def with_fitted_bond(self, evidence: Evidence) -> Amounts:
        """Return the prior with the bond that suits the evidence."""
        if not self.neighbours.any():
            return self

        def loss(strength: float) -> float:
            return -float(GaussianFit(evidence, replace(self, bond=np.tanh(strength)).covariance).logs.sum())

        best = optimize.minimize_scalar(loss, bounds=(-2.4, 2.4), method="bounded", options={"xatol": 0.03}).x
        return replace(self, bond=float(np.tanh(best)))

    def with_gaussian_mode(self) -> Amounts:
        """Return the prior for one more map, whose amount is Gaussian and independent of the others."""
        places, weights = special.roots_hermitenorm(5)
        points = np.column_stack([self.points.repeat(5, axis=0), np.tile(places / 2, len(self.points))])
        return replace(self, points=points, weights=np.outer(self.weights, weights / weights.sum()).ravel())


def fitted_points(cavities: Cavities, centred: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move a few (L, K) points and their weights towards the highest likelihood."""
    maps = centred.shape[1]
    linear, precision = cavities.linear.reshape(-1, maps), cavities.precision.reshape(-1, maps**2)
    for _ in range(40):
        chances = cavities.weigh(centred, weights)[0].reshape(len(linear), -1)
        weights, sums = chances.mean(axis=0, dtype=float), (chances.T @ precision).reshape(-1, maps, maps)
        centred = np.linalg.solve(sums + 1e-3 * np.eye(maps), (chances.T @ linear)[..., None])[..., 0]
    return centred, weights
