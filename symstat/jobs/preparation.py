"""The steps that the image jobs share, from the checks on the images to their residuals."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Mapping

import numpy as np

from symstat.errors import InputError
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import sum_of_copies
from symstat.imaging.spectra import Whitened
from symstat.io import ImageStacks, Particles
from symstat.jobs.framing import Framed
from symstat.jobs.images import ImageSet, coarse_default_warning, load_images
from symstat.jobs.sorting import Sorted, add_sorted, sort_particles, unsorted
from symstat.jobs.user_maps import UserMaps
from symstat.models.consensus.filters import BLURRED
from symstat.models.consensus.fit import Consensus, ResidualsOnRead, fit_consensus
from symstat.models.consensus.nuisances import SymmetricModel
from symstat.options import MAX_OPERATORS, ImageOptions
from symstat.results.describe_input import describe_sorting
from symstat.results.folder import Result, Table
from symstat.results.summaries import ImageSummary
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 10


@dataclass(frozen=True)
class Prepared:
    """`images` are those of the particles that fit, and `left_out` the rows whose image is blank or not finite.

    With several `conformations`, the map of the `consensus` is their mean.
    """

    framed: Framed
    images: ImageSet
    sorted: Sorted
    consensus: Consensus
    conformations: list[SymmetricModel]
    left_out: np.ndarray

    def summary(self) -> dict[str, Any]:
        grid = self.images.grid
        images: ImageSummary = {
            "working_size": grid.size,
            "pixel_size_angstrom": grid.pixel_angstrom,
            "working_resolution_angstrom": round(2 * grid.pixel_angstrom, 1),
            "particle_radius_angstrom": self.consensus.radius_angstrom,
            "contrast": "white" if self.consensus.sign > 0 else "black",
            "image_filter": self.consensus.image_filter,
            "left_out_rows": self.left_out + 1,
            "warnings": [],
        }
        return {**images, **self.framed.summary(), **describe_sorting(self.sorted.labels, self.sorted.distinct)}

    def result(self, job: str, summary: Mapping[str, Any]) -> Result:
        """That of a job which has found nothing yet: the particles that fit as they came, and the symmetric map."""
        rows, usable = self.images.rows, self.framed.particles.take(self.images.rows)
        return Result(
            job,
            {**summary, "better_job": None, "better_job_gain": None, **self.summary()},
            {"particles.star": Table(usable, usable.poses)},
            {"rows": rows, "operators": np.zeros(len(rows), int)},
            {"symmetric.mrc": self.consensus.model.projector.volume},
        )

    def complete(self, result: Result) -> None:
        """The last step of a job: add the conformations and the unfit particles to its result."""
        if self.sorted.distinct:
            for number, model in enumerate(self.conformations, 1):
                result.images[f"conformation{number}.mrc"] = model.projector.volume
        add_sorted(result, self.framed.particles, self.sorted)

    def residuals(self, seed: int | None) -> ResidualsOnRead:
        if len(self.conformations) == 1:
            return ResidualsOnRead(self.images.raw, self.consensus, seed)
        return ResidualsOnRead(self.images.raw, self.consensus, seed, self.conformations, self.labels_by_row)

    @property
    def labels_by_row(self) -> np.ndarray:
        """The number of each particle's conformation, or 0."""
        labels = np.zeros(len(self.framed.particles), np.int8)
        labels[self.sorted.rows] = self.sorted.labels
        return labels

    def symmetric_map_of(self, chosen: np.ndarray) -> np.ndarray:
        """The mean of the conformations of some of the particles that fit."""
        if len(self.conformations) == 1 or not chosen.any():
            return self.consensus.model.projector.volume
        return _mean_map(self.conformations, self.sorted.labels[self.sorted.fit][chosen])


def _mean_map(conformations: list[SymmetricModel], labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels, minlength=len(conformations) + 1)[1:]
    return np.average([own.projector.volume for own in conformations], axis=0, weights=sizes).astype(np.float32)


def require_particles(particles: Particles, least: int) -> None:
    if len(particles) < least:
        raise InputError(f"{particles.path} has {len(particles)} particles. This needs {least} at the least.")


def check_operators(group: PointGroup, work: str) -> None:
    if not 1 < group.order <= MAX_OPERATORS:
        raise InputError(
            f"{work} needs a symmetry of 2 to {MAX_OPERATORS} operators, and {group} has {group.order}. Give that "
            "of the refinement."
        )


def prepare(
    work: Workspace,
    framed: Framed,
    stacks: ImageStacks,
    grid: Grid,
    options: ImageOptions,
    user_maps: UserMaps | None = None,
    wanted: np.ndarray | None = None,
) -> Prepared:
    """Read all images onto the grid, or those of the `wanted` rows. Sort them, fit the consensus of those that fit,
    and check the user's masks by it."""
    particles, group, seed = framed.particles, framed.group, options.seed
    require_particles(particles, _LEAST_PARTICLES)
    wanted = np.arange(len(particles)) if wanted is None else wanted
    user_maps = user_maps or UserMaps.of(framed, stacks, grid)
    reference = user_maps.map(options.symmetric_map)
    if reference is not None and framed.check.moved:  # it comes from a refinement without this symmetry
        reference = sum_of_copies(reference, group.matrices, np.full(group.order, 1 / group.order))
    usable = load_images(work, particles, stacks, grid, wanted, seed)
    found = unsorted(usable.rows) if framed.check.fitting_symbol else sort_particles(work, usable, group, seed)
    _log_sorting(found)

    def consensus_of(number: int, contrast: str) -> Consensus:
        halves, own = replace(usable, rows=found.rows_of(number)).halves, reference if number == 1 else None
        fit = partial(fit_consensus, work, usable.raw, halves, grid, group, own, contrast, seed)
        consensus = work.checkpoint(f"symmetric-{number}", fit)
        consensus.model.projector.fourier_volume(True, work.threads)
        return consensus

    consensus = consensus_of(1, options.contrast)
    models, colour = [consensus.model], "white" if consensus.sign > 0 else "black"
    models += [consensus_of(number, colour).model for number in range(2, found.labels.max() + 1)]
    if len(models) > 1:
        mean = Projector(_mean_map(models, found.labels), grid)
        consensus = replace(consensus, model=replace(consensus.model, projector=mean))
    _log_consensus(consensus)
    work.keep_on_refusal()
    user_maps.check_masks(consensus.model.projector.volume)
    if consensus.image_filter:
        log.warning(
            "The noise shows that the images were %s. No detection limit can be given for them, and masses may be far "
            "off. Give the particles as they were extracted.",
            "low-pass filtered or denoised" if consensus.image_filter == BLURRED else "sharpened",
        )
    if consensus.nearly_noise_free:
        log.warning(
            "The images have far less noise than micrographs do. Errors of interpolation then show, and may pass for a "
            "faint feature. Add noise to simulated images."
        )
    if options.resolution_angstrom is None and (coarse := coarse_default_warning(particles, grid)):
        log.warning("%s", coarse)
    images = replace(usable, rows=found.rows[found.fit])
    return Prepared(framed, images, found, consensus, models, np.setdiff1d(wanted, usable.rows))


def _log_sorting(found: Sorted) -> None:
    unfit, *sizes = np.bincount(found.labels).tolist()
    log.info("%d of %d particles fit no symmetric map of this protein, and are set aside.", unfit, len(found.rows))
    if len(sizes) > 1:
        kind = "conformations" if found.distinct else "steps of a symmetric variation"
        log.info("The others are %d %s, with %s particles.", len(sizes), kind, ", ".join(map(str, sizes)))


def _log_consensus(consensus: Consensus) -> None:
    spread, colour = np.sqrt(consensus.model.prior_variances), "white" if consensus.sign > 0 else "black"
    log.info("Protein is %s; the particle's radius is %.0f A.", colour, consensus.radius_angstrom)
    log.info(
        "Errors taken out of the residuals (rms): contrast %.0f%%, shift %.1f A, pose %.1f degrees.",
        100 * spread[0],
        np.linalg.norm(spread[1:3]) * consensus.model.projector.grid.pixel_angstrom,
        np.degrees(np.linalg.norm(spread[3:6])),
    )


def store_residuals(work: Workspace, prepared: Prepared, seed: int, keep_raw: bool = False) -> RecordFile[Whitened]:
    """They replace the raw images on disk, unless those are kept."""
    images = prepared.images
    file = work.records(Whitened, images.raw.coefficients)
    task = partial(_store_batch, prepared.residuals(seed), file)
    work.map_with_checkpoints("residuals", task, images.batches(images.rows), "Residual images")
    if not keep_raw:
        work.discard(images.raw)
    return file


def _store_batch(source: ResidualsOnRead, target: RecordFile[Whitened], rows: np.ndarray) -> None:
    target.write(rows, source.read(rows))
