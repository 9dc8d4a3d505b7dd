"""The images of a refinement: at their own pixel size, with the whole image model, in independent half sets."""

from __future__ import annotations

import logging
import shutil
from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.batches import batch_size, sample_of, split
from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.aberrations import Aberrations
from symstat.imaging.grid import Grid
from symstat.imaging.maps import contrast_sign
from symstat.imaging.projection import fourier_shape, reach_of
from symstat.imaging.spectra import InMemory, Raw
from symstat.io import ImageStacks, Particles
from symstat.io.aberrations import applied_terms, read_aberrations, unapplied_terms
from symstat.io.stacks import first_group_sampling
from symstat.jobs.images import StackBatch, half_sets_of, read_raw, usable_rows
from symstat.models.scheduling import Unrecorded
from symstat.refinement import thresholds
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.half_maps import final_padding, parts_of
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_SIZE = 24
_SIGN_SIZE, _SIGN_PARTICLES = 48, 1000
_RECORD_BYTES = 6  # for each Fourier coefficient
_NOT_APPLIED = " not applied"  # in the reader's notes for the coarse jobs


@dataclass(frozen=True)
class MapBox:
    """The maps are worked out on the `grid`, which is even, and written `size` voxels across."""

    grid: Grid
    size: int

    @staticmethod
    def of(particles: Particles, stacks: ImageStacks, resolution_angstrom: float | None) -> MapBox:
        box, pixel = first_group_sampling(particles, stacks)
        size = box if resolution_angstrom is None else 2 * round(box * pixel / resolution_angstrom)
        if not _LEAST_SIZE <= size <= box:
            span = f"Give one between {2 * pixel:.1f} and {2 * box * pixel / _LEAST_SIZE:.1f} A."
            raise InputError(
                f"A box of {box} pixels is too small to refine: it needs {_LEAST_SIZE}."
                if box < _LEAST_SIZE
                else f"A resolution of {resolution_angstrom:g} A does not suit these images. {span}"
            )
        if resolution_angstrom is None and particles.pixel_size_angstrom.min() < 0.99 * pixel:
            log.warning(
                "The maps have the box of the first optics group, as in RELION. Another group has finer pixels; put it "
                "first to use them."
            )
        even = size + size % 2
        return MapBox(Grid(even, box * pixel * even / size), size)

    def cut(self, volume: np.ndarray) -> np.ndarray:
        extra = self.grid.size - self.size
        return volume[extra:, extra:, extra:]


def require_room(work: Workspace, count: int, grid: Grid, stores: int) -> None:
    """Refuse at once what would not fit in memory, or on the disk that many times over."""
    final = np.prod(fourier_shape(reach_of(grid.size, final_padding(grid.size))), dtype=float)
    rounds = min(grid.size, thresholds.LARGEST_SIZE) ** 3
    # Solving holds the sums twice and tables of their cells; a round holds a projector with its gradient.
    fit_to_budget(work, count, None, 20 * final, max(65 * final + 16 * grid.size**3, 200 * rounds))
    needed, free = stores * count * _RECORD_BYTES * len(grid.indices), shutil.disk_usage(work.folder).free
    if needed > free + sum(path.stat().st_size for path in work.folder.glob("*.records")):
        raise InputError(
            f"The images need {needed / 1e9:.1f} GB of scratch space beside --out, and {free / 1e9:.1f} GB are free. "
            "Name a folder on another disk, or ask for a coarser --resolution."
        )


def independent_halves(particles: Particles, seed: int) -> np.ndarray:
    """1 or 2 for each row. All copies of an image follow its first row."""
    half_sets = half_sets_of(particles, seed)
    if half_sets is not particles.half_sets:
        log.warning(
            "The particles have no two usable half sets, so they are split at random. The halves are independent only "
            "beyond the resolution at which the input's poses were refined against one map."
        )
    assert particles.image_locations is not None
    together = half_sets[particles.image_locations.first_row_of_each()]
    if half_sets is particles.half_sets and (together != half_sets).any():
        log.warning("Copies of one image were in both half sets. Each now follows that image's first row.")
    return together


def protein_sign(work: Workspace, particles: Particles, stacks: ImageStacks, grid: Grid, group: PointGroup) -> int:
    """1 if protein is white, from a coarse map of some of the particles."""

    def measured() -> int:
        coarse = Grid(min(_SIGN_SIZE, grid.size), grid.field_angstrom)
        rows = sample_of(np.arange(len(particles)), _SIGN_PARTICLES, 0)
        batches = [StackBatch.of(particles, stacks, own, None) for own in split(rows, batch_size(coarse.size))]
        raw = Raw(*map(np.concatenate, zip(*(own[0] for own in work.map(partial(read_raw, coarse), batches)))))
        images = Images(InMemory(raw), coarse, group.matrices, np.eye(3)[None])
        parts = parts_of(Unrecorded(work, here=True), images, [Alignment.as_given(np.arange(len(rows)))], coarse.size)
        return contrast_sign(parts[0].symmetric, coarse)

    work.require_shared(stacks.files[0])
    return work.checkpoint("sign", measured)


@dataclass(frozen=True)
class Stored:
    """The `file` holds the `usable` rows. `terms` names the aberrations that are applied."""

    file: RecordFile[Raw]
    usable: np.ndarray
    terms: list[str]


def store_images(
    work: Workspace, particles: Particles, stacks: ImageStacks, grid: Grid, wanted: np.ndarray, sign: int
) -> Stored:
    """With protein white, and the phases that the microscope has added taken out."""
    for note in particles.notes:
        if _NOT_APPLIED not in note:
            log.log(logging.WARNING if note in particles.warnings else logging.INFO, "%s", note)
    groups = read_aberrations(particles)
    if terms := applied_terms(groups):
        log.info("The image model holds: %s.", ", ".join(terms))
    if missing := unapplied_terms(particles):
        log.warning("These terms of the input are not applied, which may cost resolution: %s.", ", ".join(missing))
    work.require_shared(work.folder)
    work.require_shared(stacks.files[0])
    tasks = [
        (StackBatch.of(particles, stacks, rows, None), aberrations)
        for number, aberrations in groups.items()
        for rows in split(wanted[particles.optics_groups[wanted] == number], 4 * batch_size(grid.size))
    ]
    file = work.records(Raw, len(grid.indices))
    found = work.map_with_checkpoints("read", partial(_store, file, grid, sign), tasks, "Reading images")
    usable = np.isin(wanted, np.concatenate([batch.rows[own] for (batch, _), own in zip(tasks, found)]))
    return Stored(file, usable_rows(particles, wanted, usable), terms)


def _store(file: RecordFile[Raw], grid: Grid, sign: int, task: tuple[StackBatch, Aberrations]) -> np.ndarray:
    batch, aberrations = task
    (spectra, ctfs, poses), usable = read_raw(grid, batch, aberrations)
    # Beyond its own Nyquist frequency, an image with coarser pixels has only aliases.
    ctfs *= np.abs(grid.frequencies).max(axis=1) < 0.5 / batch.pixel_size_angstrom[:, None]
    spectra *= sign * np.exp(-1j * aberrations.odd_phases(grid.frequencies)).astype(np.complex64)
    file.write(batch.rows, Raw(spectra, ctfs, poses))
    return usable
