"""How far the true poses lie from the input's, learnt from the images."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.refinement import thresholds

_AXES = np.array([3, 2])  # of a turn, and of a shift
_ROUNDS, _SAMPLE = 40, 1500


@dataclass(frozen=True)
class PosePrior:
    """Student's t distributions of the turn and of the shift, with these scales on each axis.

    A move is five numbers: a rotation vector in radians, and a shift in angstroms.
    """

    turn_radians: float = float(np.radians(thresholds.WIDEST_DEGREES))
    shift_angstrom: float = thresholds.WIDEST_ANGSTROM

    @property
    def _variances(self) -> np.ndarray:
        return np.array([self.turn_radians, self.shift_angstrom]) ** 2

    def nats(self, moves: np.ndarray) -> np.ndarray:
        """(N,) minus the log density, up to a constant."""
        freedom = thresholds.DEGREES_OF_FREEDOM
        return np.log1p(_by_kind(moves**2) / (freedom * self._variances)) @ (freedom + _AXES) / 2

    def precisions(self, squares: np.ndarray) -> np.ndarray:
        """(N, 5) those of the Gaussian that stands in for the prior, at moves with these (N, 5) squares."""
        freedom = thresholds.DEGREES_OF_FREEDOM
        return ((freedom + _AXES) / (freedom * self._variances + _by_kind(squares))).repeat(_AXES, axis=1)

    def fitted(self, curvatures: np.ndarray, pulls: np.ndarray) -> PosePrior:
        """Fitted by EM to images whose log likelihood is `pull @ move - move @ curvature @ move / 2`."""
        step = len(pulls) // _SAMPLE + 1
        prior, curvatures, pulls = self, curvatures[::step], pulls[::step]
        precisions = np.tile(1 / self._variances.repeat(_AXES), (len(pulls), 1))
        least = np.array([np.radians(thresholds.NARROWEST_DEGREES), thresholds.NARROWEST_ANGSTROM])
        for _ in range(_ROUNDS):
            covariances = np.linalg.inv(curvatures + precisions[:, :, None] * np.eye(5))
            squares = np.einsum("nij,nj->ni", covariances, pulls) ** 2 + np.einsum("nii->ni", covariances)
            precisions = prior.precisions(squares)
            variances = _by_kind(squares * precisions).mean(axis=0) / _by_kind(precisions).mean(axis=0)
            prior = PosePrior(*np.maximum(np.sqrt(variances), least).tolist())
        return prior


def _by_kind(values: np.ndarray) -> np.ndarray:
    """(N, 2) sums of (N, 5) values over the turn and over the shift."""
    return np.add.reduceat(values, [0, 3], axis=1)
