"""Where each subunit lies along its path, how those places are spread, and whether neighbours move together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from symstat.models.evidence.interface import Evidence
from symstat.models.fitting.model import Model
from symstat.models.priors.amounts import Amounts, GaussianFit, correlations
from symstat.models.priors.motion import Motion

FRAMES = 7


@dataclass(frozen=True)
class Path:
    """The fitted `motion`, for maps that are `amplitude` times the model's. `shares` of the subunits lie at its places.

    `correlation` is that of nearest neighbours with the ends of its 95% interval, and is empty for a single copy.
    """

    motion: Motion
    amplitude: float
    shares: np.ndarray
    correlation: np.ndarray
    particles: int

    @property
    def amounts(self) -> Amounts:
        """The prior that places the subunits."""
        own = self.motion.amounts
        weights = own.weights * np.repeat(self.shares / self.motion.weights, len(own.weights) // len(self.shares))
        return replace(own, points=self.amplitude * own.points, weights=weights)

    def frame_places(self, mode: int) -> np.ndarray:
        """Return even steps along the first or the second mode, between which 96% of the subunits lie."""
        low, high = np.interp([0.02, 0.98], np.cumsum(self.shares) - self.shares / 2, self.motion.places)
        return np.linspace(low, high, FRAMES) if mode == 0 else np.linspace(-2.05, 2.05, FRAMES)

    def frames(self, maps: np.ndarray, mode: int) -> np.ndarray:
        """Return what the site has over the symmetric map at each of those steps."""
        places = self.frame_places(mode)
        if mode:
            return np.multiply.outer(np.float32(self.amplitude * places / 2), maps[-1])
        centred = self.amplitude * (self.motion.amounts_at(places) - self.motion.mean[: 1 + self.motion.bent])
        return np.tensordot(centred.astype(np.float32), maps[: centred.shape[1]], 1)


def fit_path(evidence: Evidence, model: Model) -> Path:
    """Fit the strength of the maps, the bond between neighbours, and then the spread of the places."""
    motion = model.prior
    assert isinstance(motion, Motion)
    unit = motion.amounts

    def logs(parameters: np.ndarray) -> np.ndarray:
        covariance = replace(unit, bond=np.tanh(parameters[1])).covariance
        return GaussianFit(evidence, np.exp(2 * parameters[0]) * covariance).logs

    best = np.array([0.0, np.arctanh(motion.bond)])
    for _ in range(4):  # Newton's steps, with the scatter of the images' gradients for the curvature
        here = logs(best)
        gradients = np.column_stack([(logs(best + step) - here) / 1e-3 for step in 1e-3 * np.eye(2)])
        covariance = np.linalg.inv(len(gradients) * np.cov(gradients.T) + np.eye(2))
        best = np.clip(best + np.clip(covariance @ gradients.sum(axis=0), -0.4, 0.4), -2.6, 2.6)
    neighbours, amplitude = motion.neighbours, float(np.exp(best[0]))
    bonds = np.tanh(best[1] + 1.96 * np.sqrt(covariance[1, 1]) * np.array([0, -1, 1]))
    correlation = np.array([correlations(neighbours, bond)[neighbours][0] for bond in bonds if neighbours.any()])
    motion = replace(motion, bond=float(bonds[0]))
    scaled = Evidence.of_pairs(amplitude * evidence.scores, amplitude**2 * evidence.overlaps)
    cavities = motion.amounts.cavities(scaled)[0]
    motion = motion.with_fitted_shape(cavities)
    amounts, shares = motion.amounts, motion.weights
    ratios = cavities.weigh(amounts.centred, amounts.weights)[0].reshape(
        -1, len(shares), len(amounts.weights) // len(shares)
    )
    ratios = ratios.sum(axis=2) / shares
    for _ in range(50):  # free to leave the beta distribution, but kept smooth, as noise hides all finer shape
        shares = shares * (1 / (ratios @ shares) @ ratios) / len(ratios)
        shares = motion.weights * ndimage.gaussian_filter1d(shares / motion.weights, 0.5, mode="nearest")
        shares /= shares.sum()
    return Path(motion, amplitude, shares, correlation, len(evidence))


def place_subunits(evidence: Evidence, path: Path) -> np.ndarray:
    """Return (n, 2, modes, M) values: each subunit's expected place in standard deviations, and its standard error."""
    amounts = path.amounts
    chances = amounts.cavities(evidence)[0].weigh(amounts.centred, amounts.weights)[0]
    places = 2 * (path.motion.amounts.centred[:, [0, -1][: path.motion.modes]])
    means = chances @ places
    errors = np.sqrt(np.maximum(chances @ places**2 - means**2, 0))
    return np.stack([means, errors], axis=1).swapaxes(2, 3).astype(np.float32)
