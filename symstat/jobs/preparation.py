"""The steps that the image jobs share, from the checks on the images to their residuals."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any, Mapping

import numpy as np

from symstat.errors import InputError
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.spectra import Whitened
from symstat.io import ImageStacks, Particles
from symstat.io.cryosparc import explicit_symbol
from symstat.jobs.images import ImageSet, coarse_default_warning, load_images
from symstat.jobs.user_maps import UserMaps
from symstat.models.consensus.fit import Consensus, ResidualsOnRead, fit_consensus
from symstat.models.rivals import Rival
from symstat.options import ImageOptions
from symstat.results.describe import describe_rival
from symstat.results.folder import Result, Table
from symstat.results.summaries import ImageSummary
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 10
_NEARLY_NOISE_FREE = 20
_MOST_OPERATORS = 120


@dataclass(frozen=True)
class Prepared:
    """`left_out` are the rows whose image is blank or not finite."""

    images: ImageSet
    consensus: Consensus
    left_out: np.ndarray
    warnings: list[str]

    def summary(self) -> ImageSummary:
        grid = self.images.grid
        return {
            "working_size": grid.size,
            "pixel_size_angstrom": grid.pixel_angstrom,
            "working_resolution_angstrom": round(2 * grid.pixel_angstrom, 1),
            "particle_radius_angstrom": self.consensus.radius_angstrom,
            "contrast": "white" if self.consensus.sign > 0 else "black",
            "left_out_rows": self.left_out + 1,
            "fitting_symmetry": self.consensus.better_symbol,
            "warnings": self.warnings,
        }

    def result(self, job: str, particles: Particles, summary: Mapping[str, Any]) -> Result:
        """That of a job which has found nothing yet: the usable particles as they came, and the symmetric map."""
        rows, usable = self.images.rows, particles.take(self.images.rows)
        return Result(
            job,
            {**summary, **describe_rival(Rival()), **self.summary()},
            {"particles.star": Table(usable, usable.poses)},
            {"rows": rows, "operators": np.zeros(len(rows), int)},
            {"symmetric.mrc": self.consensus.model.projector.volume},
        )


def check_operators(group: PointGroup, work: str) -> None:
    if not 1 < group.order <= _MOST_OPERATORS:
        raise InputError(
            f"{work} needs a symmetry of 2 to {_MOST_OPERATORS} operators, and {group} has {group.order}. Give that "
            "of the refinement."
        )


def prepare(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    grid: Grid,
    group: PointGroup,
    options: ImageOptions,
    wanted: np.ndarray,
    user_maps: UserMaps | None = None,
) -> Prepared:
    """Read the images of the `wanted` rows onto the grid, fit their consensus, and check the user's masks by it."""
    if len(particles) < _LEAST_PARTICLES:
        raise InputError(
            f"{particles.path} has {len(particles)} particles. This needs {_LEAST_PARTICLES} at the least."
        )
    user_maps = user_maps or UserMaps.of(particles, stacks, grid)
    reference = user_maps.map(options.symmetric_map)
    images = load_images(work, particles, stacks, grid, wanted, options.seed)
    fit = partial(
        fit_consensus, work, images.raw, images.halves, grid, group, reference, options.contrast, options.seed
    )
    consensus = work.checkpoint("symmetric", fit)
    consensus.model.projector.fourier_volume(True, work.threads)
    _log_consensus(consensus)
    work.keep_on_refusal()
    user_maps.check_masks(consensus.model.projector.volume)
    warnings = [_symmetry_warning(group, consensus.better_symbol)] if consensus.better_symbol else []
    if consensus.power_over_noise > _NEARLY_NOISE_FREE:
        warnings.append(
            "The images have far less noise than micrographs do. Errors of interpolation then show, and may pass for a "
            "faint feature. Add noise to simulated images."
        )
    coarse = coarse_default_warning(particles, grid) if options.resolution_angstrom is None else None
    warnings += [coarse] if coarse else []
    for warning in warnings:
        log.warning("%s", warning)
    return Prepared(images, consensus, np.setdiff1d(wanted, images.rows), warnings)


def _log_consensus(consensus: Consensus) -> None:
    spread, colour = np.sqrt(consensus.model.prior_variances), "white" if consensus.sign > 0 else "black"
    log.info("Protein is %s; the particle's radius is %.0f A.", colour, consensus.radius_angstrom)
    log.info(
        "Errors taken out of the residuals (rms): contrast %.0f%%, shift %.1f A, pose %.1f degrees.",
        100 * spread[0],
        np.linalg.norm(spread[1:3]) * consensus.model.projector.grid.pixel_angstrom,
        np.degrees(np.linalg.norm(spread[3:6])),
    )


def _symmetry_warning(group: PointGroup, better_symbol: str) -> str:
    if better_symbol == "C1":
        remedy = "No usual setting fits either. Check that the particles were refined with this symmetry."
    else:
        remedy = f"{better_symbol} fits. Run again with symmetry {explicit_symbol(better_symbol)}."
    return f"The particles do not have the symmetry {group.symbol} on these axes. {remedy}"


def store_residuals(work: Workspace, prepared: Prepared, seed: int, keep_raw: bool = False) -> RecordFile[Whitened]:
    """They replace the raw images on disk, unless those are kept."""
    images = prepared.images
    file = work.records(Whitened, images.raw.coefficients)
    task = partial(_store_batch, ResidualsOnRead(images.raw, prepared.consensus, seed), file)
    work.map_with_checkpoints("residuals", task, images.batches(images.rows), "Residual images")
    if not keep_raw:
        work.discard(images.raw)
    return file


def _store_batch(source: ResidualsOnRead, target: RecordFile[Whitened], rows: np.ndarray) -> None:
    target.write(rows, source.read(rows))
