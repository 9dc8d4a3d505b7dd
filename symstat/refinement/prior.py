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

    A move is five numbers: a rotation vector in radians, and a shift in angstroms. A `fixed` prior is not learnt.
    """

    turn_radians: float = float(np.radians(thresholds.WIDE_DEGREES))
    shift_angstrom: float = thresholds.WIDE_ANGSTROM
    fixed: bool = False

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
        if self.fixed:
            return self
        step = len(pulls) // _SAMPLE + 1
        prior, curvatures, pulls = self, curvatures[::step], pulls[::step]
        precisions = np.tile(1 / self._variances.repeat(_AXES), (len(pulls), 1))
        least = np.array([np.radians(thresholds.NARROW_DEGREES), thresholds.NARROW_ANGSTROM])
        for _ in range(_ROUNDS):
            covariances = np.linalg.inv(curvatures + precisions[:, :, None] * np.eye(5))
            squares = np.einsum("nij,nj->ni", covariances, pulls) ** 2 + np.einsum("nii->ni", covariances)
            precisions = prior.precisions(squares)
            variances = _by_kind(squares * precisions).mean(axis=0) / _by_kind(precisions).mean(axis=0)
            prior = PosePrior(*np.maximum(np.sqrt(variances), least).tolist())
        return prior


def scatter(curvatures: np.ndarray, pulls: np.ndarray) -> float:
    """How hard the images pull away from their input poses, over what noise alone would do.

    Errors of the poses raise it. It is under 1 if they were refined on these images, and then they say nothing about
    their own errors, which may be large: a symmetric refinement pulls an asymmetric particle far off.
    """
    steps = np.linalg.solve(curvatures + 1e-12 * np.eye(5), pulls[:, :, None])[:, :, 0]
    return float((steps * pulls).mean())


def _by_kind(values: np.ndarray) -> np.ndarray:
    """(N, 2) sums of (N, 5) values over the turn and over the shift."""
    return np.add.reduceat(values, [0, 3], axis=1)
