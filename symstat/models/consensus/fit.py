"""The consensus of a particle set, and each image's residual from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Sequence

import numpy as np

from symstat.batches import batch_size, sample_of, split, summed_in_place
from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.imaging.maps import above_solvent, contrast_sign, particle_radius_angstrom
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import (
    back_project,
    ball_mask,
    empty_sums,
    filter_map,
    shell_correlation,
    shell_products,
    solve_map,
)
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw, Reader, Whitened
from symstat.models.consensus import thresholds
from symstat.models.consensus.filters import image_filter
from symstat.models.consensus.nuisances import (
    NUISANCES,
    SymmetricModel,
    estimate_prior_variances,
    fit_images,
    pose_scatter,
)
from symstat.models.half_maps import half_sums
from symstat.models.scheduling import Scheduler
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Consensus:
    """`sign` makes protein white. `power_over_noise` is that of the images, in the median shell."""

    model: SymmetricModel
    sign: int
    radius_angstrom: float
    power_over_noise: float
    poses_fit_noise: bool

    @property
    def nearly_noise_free(self) -> bool:
        return self.power_over_noise > thresholds.NEARLY_NOISE_FREE

    @property
    def image_filter(self) -> str | None:
        return None if self.nearly_noise_free else image_filter(self.model.noise, self.model.projector.grid)


@dataclass(frozen=True)
class ResidualsOnRead:
    """Whitened residuals, made from the raw images as they are read. Without a seed, they are those of the best fit.

    With `conformations`, each image loses the map that `labels` gives its row, counted from 1.
    """

    images: Reader[Raw]
    consensus: Consensus
    seed: int | None
    conformations: Sequence[SymmetricModel] = ()
    labels: np.ndarray | None = None

    def read(self, rows: np.ndarray, operators: np.ndarray | None = None) -> Whitened:
        """At the images' own poses, or at those times (N, 3, 3) operators."""
        spectra, ctfs, poses = self.images.read(rows)
        poses = poses if operators is None else poses @ operators
        rng = None if self.seed is None else np.random.default_rng([self.seed, rows[0], 1])
        if self.labels is None:
            fit = fit_images(self.consensus.model, spectra, ctfs, poses, rng, self.consensus.sign)
            return Whitened(fit.residuals, fit.ctfs, fit.poses)
        for number, model in enumerate(self.conformations, 1):
            own = self.labels[rows] == number
            fit = fit_images(model, spectra[own], ctfs[own], poses[own], rng, self.consensus.sign)
            spectra[own], ctfs[own], poses[own] = fit.residuals, fit.ctfs, fit.poses
        return Whitened(spectra, ctfs, poses)


def map_sample_size(group: PointGroup, particle_count: int) -> int:
    needed = max(thresholds.MAP_LEAST_PARTICLES, thresholds.MAP_ASYMMETRIC_UNITS // group.order)
    return max(needed, particle_count // thresholds.MAP_ONE_IN)


def fit_consensus(
    run: Scheduler,
    images: Reader[Raw],
    halves: Sequence[np.ndarray],
    grid: Grid,
    group: PointGroup,
    reference: np.ndarray | None = None,
    contrast: str = "auto",
    seed: int = 0,
) -> Consensus:
    """Reconstruct the symmetric map from a sample of both halves' rows, or scale a `reference` on the grid to the
    data; then measure the noise and the nuisances."""
    halves = [sample_of(rows, map_sample_size(group, sum(map(len, halves))) // 2, seed) for rows in halves]
    sums = half_sums(run, partial(_back_project_images, images, grid), halves, "Symmetric map")
    solve = partial(solve_map, grid=grid, operators=group.matrices, threads=run.threads)
    volume = solve(summed_in_place(sums))
    del sums
    sign = {"white": 1, "black": -1}.get(contrast) or contrast_sign(volume, grid)
    volume = above_solvent(sign * volume, grid)
    if reference is not None:
        reference = reference * ball_mask(grid)
        volume = filter_map(reference, shell_scales(volume, reference))
    sample = split(sample_of(np.concatenate(halves), thresholds.CALIBRATION_PARTICLES, seed), batch_size(grid.size))
    first, model = images.read(sample[0]), _calibrated(run, images, sign, Projector(volume, grid), sample)
    strong = reference is None and _signal_chi_square(model, first.ctfs, first.poses) > thresholds.STRONG_SIGNAL
    for _ in range(3 if strong else 1):
        sums = half_sums(run, partial(_back_project_residuals, images, sign, model), halves, "Sharpening the map")
        if reference is None:  # this undoes the blur of interpolation and of pose errors
            volume = volume + solve(summed_in_place(sums))
        else:  # what a supplied map lacks would stay in every residual; only what both halves see of it is added
            lacking = [solve(half) for half in sums]
            agreement = np.clip(shell_correlation(*lacking), 0, 1)
            volume = volume + filter_map((lacking[0] + lacking[1]) / 2, 2 * agreement / (1 + agreement))
        model = _calibrated(run, images, sign, Projector(volume, grid), sample)
    power = (np.abs(first.spectra) ** 2).mean(axis=0)
    products = [measured[2] for measured in run.map(partial(_measure, images, sign, model), sample)]
    return Consensus(
        model,
        sign,
        particle_radius_angstrom(volume, grid),
        float(np.median(grid.shell_means(power / model.noise**2))),
        pose_scatter(np.concatenate(products)) < thresholds.FITTED_SCATTER,
    )


def _signal_chi_square(model: SymmetricModel, ctfs: np.ndarray, poses: np.ndarray) -> float:
    return float(2 * (np.abs(model.projector.project(poses) * ctfs / model.noise) ** 2).sum(axis=1).mean())


def shell_scales(volume: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The factor for each shell of a user's map that fits it to the data's, whatever its sign, units and sharpening."""
    cross, own, theirs = shell_products(volume, reference)
    low = slice(2, max(len(cross) // 2, 4))
    agreement = np.abs(cross / np.maximum(np.sqrt(own * theirs), 1e-300))[low].mean()
    if agreement < thresholds.LEAST_MAP_AGREEMENT:
        raise InputError(
            f"The supplied map does not match the particles (mean shell correlation {agreement:.2f}). Give the map of "
            "the same refinement with the right pixel size, or none, to have it reconstructed."
        )
    return cross / (theirs + 1e-12 * theirs.max())


def _calibrated(
    run: Scheduler, images: Reader[Raw], sign: int, projector: Projector, sample: list[np.ndarray]
) -> SymmetricModel:
    """Noise and nuisance priors, each estimated given the other."""
    projector.fourier_volume(True, run.threads)
    model = SymmetricModel(projector, np.ones(len(projector.grid.indices), np.float32), np.full(NUISANCES, 1e-30))
    for round_number in range(2):
        powers, signal_powers, products = zip(*run.map(partial(_measure, images, sign, model), sample))
        power = np.maximum(np.mean(powers, axis=0), thresholds.NOISE_FLOOR * np.mean(signal_powers, axis=0))
        power = np.maximum(power, 1e-4 * power.mean())
        gain = np.mean(model.noise**2) / power[projector.grid.shells].mean() if round_number == 0 else 1
        scaled = np.concatenate(products) * gain
        priors = estimate_prior_variances(scaled)
        large = np.einsum("nii->i", scaled)[:-1] @ priors / len(scaled) > thresholds.LARGE_NUISANCE
        model = SymmetricModel(projector, np.sqrt(power[projector.grid.shells]).astype(np.float32), priors, 1 + large)
    return model


def _measure(images: Reader[Raw], sign: int, model: SymmetricModel, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    spectra, ctfs, poses = images.read(rows)
    fit, grid = fit_images(model, spectra, ctfs, poses, sign=sign), model.projector.grid
    power = (np.abs(fit.residuals) ** 2).mean(axis=0) * model.noise**2
    return grid.shell_means(power), grid.shell_means((np.abs(spectra) ** 2).mean(axis=0)), fit.products


def _back_project_images(images: Reader[Raw], grid: Grid, rows: np.ndarray) -> np.ndarray:
    sums = empty_sums(grid)
    for batch in split(rows, batch_size(grid.size)):
        spectra, ctfs, poses = images.read(batch)
        back_project(sums, grid, poses, weighted(spectra, ctfs), ctfs**2)
    return sums


def _back_project_residuals(images: Reader[Raw], sign: int, model: SymmetricModel, rows: np.ndarray) -> np.ndarray:
    grid = model.projector.grid
    sums = empty_sums(grid)
    for batch in split(rows, batch_size(grid.size)):
        spectra, ctfs, poses = images.read(batch)
        fit = fit_images(model, spectra, ctfs, poses, sign=sign)
        ctfs = fit.ctfs * model.noise
        back_project(sums, grid, fit.poses, weighted(fit.residuals, ctfs * model.noise), ctfs**2)
    return sums
