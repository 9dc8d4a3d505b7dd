"""What is left of an image once everything that a symmetric particle can explain is taken out.

Small errors of contrast, shift, pose and magnification leave residuals on a fully symmetric particle. They are fitted
per image, under priors estimated from the data, so that they are removed where they show and cost nothing elsewhere.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.imaging.projection import Projector

NUISANCES = 7  # contrast, two shifts, three turns, magnification
_CHUNK = 16


@dataclass(frozen=True)
class SymmetricModel:
    """The symmetric map, the (M,) noise amplitudes, the prior variances of the nuisances, and how many fits to run."""

    projector: Projector
    noise: np.ndarray
    prior_variances: np.ndarray
    steps: int = 1


@dataclass(frozen=True)
class Fit:
    """Residual spectra and CTFs, both divided by the noise amplitude; the fitted poses; and the (N, 8, 8) inner
    products of the nuisances and the residual before the first fit."""

    residuals: np.ndarray
    ctfs: np.ndarray
    poses: np.ndarray
    products: np.ndarray


def fit_images(model: SymmetricModel, spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> Fit:
    """Subtract the best-fitting projection of the symmetric map from each of (N, M) centred spectra."""
    whitening = (1 / model.noise).astype(np.float32)
    fit = Fit(spectra * whitening, ctfs * whitening, poses.copy(), np.empty((len(poses), 8, 8)))
    for start in range(0, len(poses), _CHUNK):
        rows = slice(start, start + _CHUNK)
        fit.residuals[rows], fit.poses[rows], fit.products[rows] = _fit_chunk(
            model, fit.residuals[rows], fit.ctfs[rows], fit.poses[rows]
        )
    return fit


def _fit_chunk(
    model: SymmetricModel, spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    grid = model.projector.grid
    basis = np.empty((len(poses), NUISANCES + 1, spectra.shape[1]), np.complex64)
    real = basis.view(np.float32)
    precision = 1 / model.prior_variances
    moved = np.zeros((len(poses), NUISANCES))
    for step in range(model.steps):
        model.projector.project_with_changes(poses, ctfs, basis)
        np.subtract(spectra, basis[:, 0], out=basis[:, NUISANCES])
        products = 2 * np.matmul(real, real.transpose(0, 2, 1)).astype(float)
        if step == 0:
            first_products = products
        pull = products[:, :-1, -1] - moved * precision
        change = np.linalg.solve(products[:, :-1, :-1] + np.diag(precision), pull[:, :, None])[:, :, 0]
        moved[:, 1:6] += change[:, 1:6]
        poses = poses @ Rotation.from_rotvec(-change[:, 3:6]).as_matrix()
        if step == model.steps - 1:
            mix = np.append(-change, np.ones((len(poses), 1)), axis=1).astype(np.float32)
            spectra = np.matmul(mix[:, None], real)[:, 0].view(np.complex64)
        spectra = grid.shifted(spectra, -change[:, 1:3] * grid.pixel_angstrom)
    return spectra, poses, first_products


def estimate_prior_variances(products: np.ndarray) -> np.ndarray:
    """Variances of the nuisances, from how far their correlations with the residuals exceed those of noise."""
    curvature = np.einsum("nii->ni", products)[:, :-1]
    scale = np.maximum((curvature**2).mean(axis=0), 1e-30)
    excess = (products[:, :-1, -1] ** 2 - curvature).mean(axis=0)
    return np.maximum(excess / scale, 1e-3 / np.sqrt(scale))
