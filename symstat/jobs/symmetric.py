"""The symmetric model of a particle set, and each image's residual from it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, Iterable, Sequence

import numpy as np

from symstat.asymmetry.setting_check import better_symmetry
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
from symstat.imaging.residuals import NUISANCES, SymmetricModel, estimate_prior_variances, fit_images, pose_scatter
from symstat.jobs.images import Images, batch_size, sample_of
from symstat.jobs.workspace import Arrays, RecordFile, Workspace, split
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_CALIBRATION_PARTICLES = 500
# Past this chi-square per image, the nuisances are too large for one linear fit.
_LARGE_NUISANCE = 25.0
# Past this one, the particle is so clear that what a single sharpening leaves could pass for a feature.
_STRONG_SIGNAL = 1000.0
# Below this, the poses were refined against the noise at this resolution. Chance moves it by 0.04.
_FITTED_SCATTER = 0.85


@dataclass(frozen=True)
class SymmetricPart:
    """`sign` makes protein white. `better_symbol` names the symmetry that fits, if the given one does not.

    `power_over_noise` is that of the images, in the median shell.
    """

    model: SymmetricModel
    sign: int
    radius_angstrom: float
    better_symbol: str | None
    power_over_noise: float
    poses_fit_noise: bool


def map_sample_size(group: PointGroup, particle_count: int) -> int:
    """Enough particles for the symmetric map's noise to be small beside one image's, and beside what the whole set
    can detect."""
    return max(2000, 120_000 // group.order, particle_count // 10)


def fit_symmetric_part(
    work: Workspace, images: Images, group: PointGroup, reference: np.ndarray | None, contrast: str, seed: int
) -> SymmetricPart:
    """Reconstruct the symmetric map from a sample, or scale the user's map to the data; then measure the noise."""
    found = work.checkpoint("symmetric", partial(_fit, work, images, group, reference, contrast, seed))
    model = SymmetricModel(
        Projector(found["volume"], images.grid), found["noise"], found["priors"], int(found["steps"])
    )
    model.projector.table(True, work.executor.threads)
    radius, better = particle_radius_angstrom(found["volume"], images.grid), str(found["better"]) or None
    part = SymmetricPart(
        model,
        int(found["sign"]),
        radius,
        better,
        float(found["power_over_noise"]),
        bool(found["pose_scatter"] < _FITTED_SCATTER),
    )
    spread = np.sqrt(model.prior_variances)
    log.info("Protein is %s; the particle's radius is %.0f A.", ["black", "white"][part.sign > 0], part.radius_angstrom)
    log.info(
        "Errors taken out of the residuals (rms): contrast %.0f%%, shift %.1f A, pose %.1f degrees.",
        100 * spread[0],
        np.linalg.norm(spread[1:3]) * images.grid.pixel_angstrom,
        np.degrees(np.linalg.norm(spread[3:6])),
    )
    return part


def symmetry_warning(group: PointGroup, better_symbol: str) -> str:
    if better_symbol == "C1":
        remedy = "No usual setting fits either. Check that the particles were refined with this symmetry."
    else:
        remedy = f"{better_symbol} fits. Run again with symmetry {PointGroup.parse(better_symbol).description}."
    return f"The particles do not have the symmetry {group.symbol} on these axes. {remedy}"


def summed(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The sum in the given order, in place."""
    remaining = iter(parts)
    total = next(remaining).copy()
    for part in remaining:
        total += part
    return total


def back_projection_tasks(rows: np.ndarray) -> list[np.ndarray]:
    """Few and large, since each task returns a whole table."""
    return split(rows, max(1250, len(rows) // 16 + 1))


def half_sums(
    work: Workspace, task: Callable[[np.ndarray], np.ndarray], halves: Sequence[np.ndarray], label: str
) -> list[np.ndarray]:
    """The summed tables of a back-projecting task, for each half of the particles."""
    tasks = [back_projection_tasks(rows) for rows in halves]
    results = work.executor.map(task, [rows for half in tasks for rows in half], label)
    sums = [summed(next(results) for _ in half) for half in tasks]
    next(results, None)  # closes the progress bar
    return sums


def _fit(
    work: Workspace, images: Images, group: PointGroup, reference: np.ndarray | None, contrast: str, seed: int
) -> Arrays:
    grid, file = images.grid, images.file
    halves = [sample_of(images.half(number), map_sample_size(group, len(images.rows)) // 2, seed) for number in (1, 2)]
    sums = half_sums(work, partial(_back_project_images, file, grid), halves, "Symmetric map")
    better = better_symmetry(sums, group)
    solve = partial(solve_map, grid=grid, operators=group.matrices, threads=work.executor.threads)
    volume = solve(sums[0] + sums[1])
    del sums
    sign = {"white": 1, "black": -1}.get(contrast) or contrast_sign(volume, grid)
    volume = above_solvent(sign * volume, grid)
    if reference is not None:
        volume = _scaled_to(volume, reference * ball_mask(grid))
    sample = images.batches(sample_of(np.concatenate(halves), _CALIBRATION_PARTICLES, seed))
    model = _calibrated(work, file, sign, Projector(volume, grid), sample)
    if reference is None:
        # Back-projecting the residuals undoes the blur of interpolation and of pose errors.
        for _ in range(3 if _signal_chi_square(model, *file.read(sample[0])[1:]) > _STRONG_SIGNAL else 1):
            sums = half_sums(work, partial(_back_project_residuals, file, sign, model), halves, "Sharpening the map")
            volume = volume + solve(sums[0] + sums[1])
            model = _calibrated(work, file, sign, Projector(volume, grid), sample)
    else:
        # What a supplied map lacks would stay in every residual. Only what both halves see of it is added.
        sums = half_sums(work, partial(_back_project_residuals, file, sign, model), halves, "Checking the map")
        lacking = [solve(table) for table in sums]
        agreement = np.clip(shell_correlation(*lacking), 0, 1)
        volume = volume + filter_map((lacking[0] + lacking[1]) / 2, 2 * agreement / (1 + agreement))
        model = _calibrated(work, file, sign, Projector(volume, grid), sample)
    power = (np.abs(file.read(sample[0])[0]) ** 2).mean(axis=0)
    products = [measured[2] for measured in work.executor.map(partial(_measure, file, sign, model), sample)]
    return {
        "pose_scatter": np.array(pose_scatter(np.concatenate(products))),
        "power_over_noise": np.array(np.median(grid.shell_means(power / model.noise**2))),
        "volume": volume,
        "noise": model.noise,
        "priors": model.prior_variances,
        "steps": np.array(model.steps),
        "sign": np.array(sign),
        "better": np.array(better.symbol if better else ""),
    }


def _signal_chi_square(model: SymmetricModel, ctfs: np.ndarray, poses: np.ndarray) -> float:
    return float(2 * (np.abs(model.projector.project(poses) * ctfs / model.noise) ** 2).sum(axis=1).mean())


def _scaled_to(volume: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The user's map with each shell scaled to the data, which takes care of its sign, units and sharpening."""
    cross, own, theirs = shell_products(volume, reference)
    low = slice(2, max(len(cross) // 2, 4))
    agreement = np.abs(cross / np.maximum(np.sqrt(own * theirs), 1e-300))[low].mean()
    if agreement < 0.5:
        raise InputError(
            f"The supplied map does not match the particles (mean shell correlation {agreement:.2f}). Give the map of "
            "the same refinement with the right pixel size, or none, to have it reconstructed."
        )
    return filter_map(reference, cross / (theirs + 1e-12 * theirs.max()))


def _calibrated(
    work: Workspace, file: RecordFile, sign: int, projector: Projector, sample: list[np.ndarray]
) -> SymmetricModel:
    """Noise and nuisance priors, each estimated given the other."""
    projector.table(True, work.executor.threads)
    model = SymmetricModel(projector, np.ones(file.coefficients, np.float32), np.full(NUISANCES, 1e-30))
    for round_number in range(2):
        powers, signal_powers, products = zip(*work.executor.map(partial(_measure, file, sign, model), sample))
        # The floor keeps interpolation error from looking like a feature in images without noise.
        power = np.maximum(np.mean(powers, axis=0), 3e-3 * np.mean(signal_powers, axis=0))
        power = np.maximum(power, 1e-4 * power.mean())
        gain = np.mean(model.noise**2) / power[projector.grid.shells].mean() if round_number == 0 else 1
        scaled = np.concatenate(products) * gain
        priors = estimate_prior_variances(scaled)
        large = np.einsum("nii->i", scaled)[:-1] @ priors / len(scaled) > _LARGE_NUISANCE
        model = SymmetricModel(projector, np.sqrt(power[projector.grid.shells]).astype(np.float32), priors, 1 + large)
    return model


def _measure(file: RecordFile, sign: int, model: SymmetricModel, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    spectra, ctfs, poses = file.read(rows)
    fit, grid = fit_images(model, sign * spectra, ctfs, poses), model.projector.grid
    power = (np.abs(fit.residuals) ** 2).mean(axis=0) * model.noise**2
    return grid.shell_means(power), grid.shell_means((np.abs(spectra) ** 2).mean(axis=0)), fit.products


def _back_project_images(file: RecordFile, grid: Grid, rows: np.ndarray) -> np.ndarray:
    sums = empty_sums(grid)
    for batch in split(rows, batch_size(grid)):
        spectra, ctfs, poses = file.read(batch)
        back_project(sums, grid, poses, spectra * ctfs, ctfs**2)
    return sums


def _back_project_residuals(file: RecordFile, sign: int, model: SymmetricModel, rows: np.ndarray) -> np.ndarray:
    grid = model.projector.grid
    sums = empty_sums(grid)
    for batch in split(rows, batch_size(grid)):
        spectra, ctfs, poses = file.read(batch)
        fit = fit_images(model, sign * spectra, ctfs, poses)
        ctfs = fit.ctfs * model.noise
        back_project(sums, grid, fit.poses, fit.residuals * (ctfs * model.noise), ctfs**2)
    return sums


def store_residuals(work: Workspace, images: Images, part: SymmetricPart, seed: int) -> Images:
    """Whitened residuals, whitened CTFs and fitted poses, in a scratch file that replaces the images'."""
    file = work.records("residuals", images.file.coefficients)
    work.map(
        "residuals",
        partial(_store_residuals, ResidualsOnRead(images.file, part, seed), file),
        images.batches(images.rows),
        "Residual images",
    )
    work.discard(images.file)
    return replace(images, file=file)


@dataclass(frozen=True)
class ResidualsOnRead:
    """The same residuals, made as they are read, for a job that needs few of them."""

    images: RecordFile
    part: SymmetricPart
    seed: int

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spectra, ctfs, poses = self.images.read(rows)
        rng = np.random.default_rng([self.seed, rows[0], 1])
        fit = fit_images(self.part.model, self.part.sign * spectra, ctfs, poses, rng)
        return fit.residuals, fit.ctfs, fit.poses


def _store_residuals(source: ResidualsOnRead, target: RecordFile, rows: np.ndarray) -> Arrays:
    target.write(rows, *source.read(rows))
    return {}
