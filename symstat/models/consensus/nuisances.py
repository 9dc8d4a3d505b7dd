"""What is left of an image once everything that a symmetric particle can explain is taken out.

Small errors of contrast, shift, pose and magnification leave residuals on a fully symmetric particle. They are fitted
per image, under priors estimated from the data, so that they are removed where they show and cost nothing elsewhere.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.batches import batch_size
from symstat.compiled import fast_kernel
from symstat.imaging.projection import Projector
from symstat.imaging.scaling import weighted
from symstat.models.consensus.rows import combined, inner_products, products_with_first

NUISANCES = 7  # contrast, two shifts, three rotations, magnification


@dataclass(frozen=True)
class SymmetricModel:
    """The symmetric map, the (M,) noise amplitudes, the prior variances of the nuisances, and how many fits to run."""

    projector: Projector
    noise: np.ndarray
    prior_variances: np.ndarray
    steps: int = 1


@dataclass(frozen=True)
class Fit:
    """Residual spectra and CTFs, both divided by the noise amplitude; the fitted poses; the (N, 8, 8) inner
    products of the nuisances and the residual before the first fit; and the (N,) fitted contrasts."""

    residuals: np.ndarray
    ctfs: np.ndarray
    poses: np.ndarray
    products: np.ndarray
    contrasts: np.ndarray


def fit_images(
    model: SymmetricModel,
    spectra: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    rng: np.random.Generator | None = None,
    sign: int = 1,
) -> Fit:
    """Subtract the best-fitting projection of the symmetric map from each of (N, M) centred spectra times `sign`.

    The best fit also takes out some noise, most of it where the map has edges, and a test could mistake the quieter
    positions for structure. With `rng` the fit is drawn from its posterior, which leaves the noise the same everywhere.
    """
    whitening = (1 / model.noise).astype(np.float32)
    products, contrasts = np.empty((len(poses), 8, 8)), np.empty(len(poses))
    fit = Fit(weighted(spectra, sign * whitening), ctfs * whitening, poses.copy(), products, contrasts)
    step = batch_size(model.projector.grid.size)
    for start in range(0, len(poses), step):
        rows = slice(start, start + step)
        fit.residuals[rows], fit.poses[rows], products[rows], contrasts[rows] = _fit_chunk(
            model, fit.residuals[rows], fit.ctfs[rows], fit.poses[rows], rng
        )
    return fit


def _fit_chunk(
    model: SymmetricModel, spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    grid = model.projector.grid
    basis = np.empty((len(poses), NUISANCES + 1, spectra.shape[1]), np.complex64)
    real = basis.view(np.float32)
    precision = 1 / model.prior_variances
    moved = np.zeros((len(poses), NUISANCES))
    for step in range(model.steps):
        model.projector.project_with_derivatives(poses, ctfs, basis)
        np.subtract(spectra, basis[:, 0], out=basis[:, NUISANCES])
        products = inner_products(real)
        if step == 0:
            first_products = products
        gradient = products[:, :-1, -1] - moved * precision
        curvature = products[:, :-1, :-1] + np.diag(precision)
        change = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        moved[:, 1:6] += change[:, 1:6]
        poses = poses @ Rotation.from_rotvec(-change[:, 3:6]).as_matrix()
        if step == model.steps - 1:
            drawn = change if rng is None else change + _posterior_scatter(curvature, rng)
            mix = np.append(-drawn, np.ones((len(poses), 1)), axis=1).astype(np.float32)
            spectra = combined(mix, real).view(np.complex64)
        spectra = grid.shifted(spectra, -change[:, 1:3] * grid.pixel_angstrom)
    return spectra, poses, first_products, 1 + drawn[:, 0]


def without_nuisances(
    projector: Projector,
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    band: np.ndarray,
    stretches: bool = True,
) -> np.ndarray:
    """(N, D, B) versions of whitened residuals, which hold the B coefficients `band`, for (N, 1 + D, 3, 3) poses.

    Version d has lost all that a nuisance or a stretch of the particle could explain at the first pose or at pose
    1 + d. It thus favours neither of the two, whatever the priors and the noise are like.
    """
    (count, tried), kinds = poses.shape[:2], NUISANCES + 2
    flat = poses.reshape(-1, 3, 3)
    basis = np.empty((count * tried, kinds + 1, len(band)), np.complex64)
    projector.project_with_derivatives(flat, ctfs.repeat(tried, axis=0), basis, band)
    basis[:, kinds] = residuals.repeat(tried, axis=0)
    x, y = projector.grid.indices[band].T
    twice = ((x + 1j * y) ** 2 / (x * x + y * y)).repeat(2)
    real = basis.view(np.float32)
    _add_stretches(real, np.ascontiguousarray(flat[:, 2], np.float32), np.array([twice.real, twice.imag], np.float32))
    real[:, NUISANCES:kinds] *= stretches
    own = inner_products(real).reshape(count, tried, kinds + 1, -1)[:, :, :-1]
    real = real.reshape(count, tried, kinds + 1, -1)
    first, other = np.broadcast_arrays(own[:, :1], own[:, 1:])
    cross = products_with_first(real)[:, :, :-1, :-1]
    curvature = np.block([[first[..., :-1], cross.swapaxes(2, 3)], [cross, other[..., :-1]]])
    gradient, ridge = np.concatenate([first[..., -1:], other[..., -1:]], axis=2), np.eye(2 * kinds)
    fitted = np.linalg.solve(curvature * (1 + 1e-4 * ridge) + 1e-20 * ridge, gradient).astype(np.float32)
    return _unexplained(real, fitted.reshape(count, tried - 1, 2, kinds)).view(np.complex64)


@fast_kernel
def _unexplained(basis: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The last row of each pose but the first, less the fitted amounts of the first pose's rows and of its own."""
    out = np.empty((len(basis), fitted.shape[1], basis.shape[3]), np.float32)
    for n, d in np.ndindex(out.shape[:2]):
        rest, image = out[n, d], basis[n, d + 1, -1]
        for m in range(len(rest)):
            rest[m] = image[m]
        for k in range(fitted.shape[3]):
            first, own, of_first, of_own = basis[n, 0, k], basis[n, d + 1, k], fitted[n, d, 0, k], fitted[n, d, 1, k]
            for m in range(len(rest)):
                rest[m] -= of_first * first[m] + of_own * own[m]
    return out


@fast_kernel
def _add_stretches(basis: np.ndarray, directions: np.ndarray, twice_azimuth: np.ndarray) -> None:
    """Fill the two rows after the nuisances with the derivatives per unit of stretch in the image plane.

    They are those of magnification and of in-plane rotation, mixed by twice each frequency's azimuth. With the
    nuisances they span every linear strain of the particle.
    """
    for n in range(len(basis)):
        rows, (x, y, z) = basis[n], directions[n]
        for m in range(rows.shape[1]):
            spin, cosine, sine = (
                x * rows[3, m] + y * rows[4, m] + z * rows[5, m],
                twice_azimuth[0, m],
                twice_azimuth[1, m],
            )
            rows[7, m], rows[8, m] = cosine * rows[6, m] - sine * spin, sine * rows[6, m] + cosine * spin


def _posterior_scatter(curvature: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    scale = np.sqrt(np.einsum("nii->ni", curvature))
    root = np.linalg.cholesky(curvature / scale[:, None] / scale[:, :, None] + 1e-5 * np.eye(NUISANCES))
    return np.linalg.solve(root.transpose(0, 2, 1), rng.standard_normal((*scale.shape, 1)))[:, :, 0] / scale


def estimate_prior_variances(products: np.ndarray) -> np.ndarray:
    """Variances of the nuisances, from how far their correlations with the residuals exceed those of noise."""
    curvature = np.einsum("nii->ni", products)[:, :-1]
    scale = np.maximum((curvature**2).mean(axis=0), 1e-30)
    excess = (products[:, :-1, -1] ** 2 - curvature).mean(axis=0)
    return np.maximum(excess / scale, 1e-3 / np.sqrt(scale))


def pose_scatter(products: np.ndarray) -> float:
    """The power of the residuals along the derivatives by orientation, over that of noise.

    Pose errors raise it. It falls below 1 where the poses were refined against this very noise.
    """
    curvature = np.einsum("nii->ni", products)[:, 3:6]
    return float((products[:, 3:6, -1] ** 2).sum() / max(curvature.sum(), 1e-300))
