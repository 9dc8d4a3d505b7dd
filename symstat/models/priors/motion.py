"""The prior of subunits that each lie somewhere along a continuous path."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.amounts import Amounts, Cavities
from symstat.models.priors.interface import Posterior

_STEPS = (np.arange(16) + 0.5) / 16
_MOST_SHAPE = 10.0  # a beta distribution is then as good as Gaussian


@dataclass(frozen=True)
class Motion:
    """The places along the path have a beta distribution whose two `shape` parameters are at least 1. That has one
    peak, and may be flat, one-sided or Gaussian.

    The first map goes with the place. A `bent` path has a map that goes with its square, as density that moves far
    does. With two `modes`, a last map has a Gaussian amount of its own.
    """

    shape: np.ndarray
    neighbours: np.ndarray
    bond: float = 0.0
    bent: bool = False
    modes: int = 1

    @property
    def exclusive(self) -> bool:
        return False

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of the subunits at each of the places."""
        weights = _STEPS ** (self.shape[0] - 1) * (1 - _STEPS) ** (self.shape[1] - 1)
        return weights / weights.sum()

    @cached_property
    def places(self) -> np.ndarray:
        """Even steps along the path, in standard deviations from the mean."""
        places = _STEPS - self.weights @ _STEPS
        return places / np.sqrt(self.weights @ places**2)

    def amounts_at(self, places: np.ndarray) -> np.ndarray:
        """Return the amounts of the path's maps, which have the variance of two equally common states."""
        skewness, kurtosis = self.weights @ self.places**3, self.weights @ self.places**4
        bend = (places**2 - skewness * places - 1) / np.sqrt(kurtosis - skewness**2 - 1)
        return np.column_stack([1 + places, bend][: 1 + self.bent]) / 2

    @cached_property
    def amounts(self) -> Amounts:
        path = Amounts(self.amounts_at(self.places), self.weights, self.neighbours, self.bond)
        return path if self.modes == 1 else path.with_gaussian_mode()

    @property
    def mean(self) -> np.ndarray:
        return self.amounts.mean

    @property
    def variance(self) -> np.ndarray:
        return self.amounts.variance

    def on(self, copies: Copies) -> Motion:
        return replace(self, neighbours=copies.neighbours)

    def posterior(self, evidence: Evidence) -> Posterior:
        return self.amounts.posterior(evidence)

    def refitted(self, evidence: Evidence) -> Motion:
        """Fit the bond between neighbours, and then the shape."""
        bonded = replace(self, bond=self.amounts.with_fitted_bond(evidence).bond)
        return bonded.with_fitted_shape(bonded.amounts.cavities(evidence)[0])

    def with_fitted_shape(self, cavities: Cavities) -> Motion:
        """Return the prior with the shape of highest likelihood."""

        def loss(logs: np.ndarray) -> float:
            amounts = replace(self, shape=np.exp(logs)).amounts
            return -float(cavities.weigh(amounts.centred, amounts.weights)[1].sum(dtype=float))

        bounds, start = [(0, np.log(_MOST_SHAPE))] * 2, np.log(self.shape)
        simplex = np.vstack([start, start + np.diag(np.where(start > 1, -0.7, 0.7))])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.2, "maxfev": 40}
        return replace(
            self, shape=np.exp(optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x)
        )
