"""The one pass over the user's stacks: each image becomes a centred spectrum on the working grid."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from symstat.batches import batch_size, split
from symstat.errors import InputError
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.aberrations import Aberrations
from symstat.imaging.ctf import CtfParameters, ctf_values
from symstat.imaging.grid import Grid
from symstat.imaging.resample import warped_spectra
from symstat.imaging.scaling import standardise
from symstat.imaging.spectra import Raw
from symstat.io import ImageStacks, Particles
from symstat.io.stacks import samplings

log = logging.getLogger(__name__)

MIN_WORKING_SIZE, MAX_WORKING_SIZE = 16, 192
DEFAULT_RESOLUTION_ANGSTROM = 14.0
_LARGEST_DEFAULT = 96
_READ_BYTES = 4 * 2**20
_MOST_UNUSABLE = 0.2
_NEGLIGIBLE_PIXELS = 0.1


@dataclass(frozen=True)
class ImageSet:
    """Raw spectra on disk. `rows` are the particles that have one; `half_sets` holds 1 or 2 for every particle."""

    grid: Grid
    raw: RecordFile[Raw]
    rows: np.ndarray
    half_sets: np.ndarray

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return split(rows, batch_size(self.grid.size))

    @property
    def halves(self) -> list[np.ndarray]:
        return [self.rows[self.half_sets[self.rows] == number] for number in (1, 2)]

    def shuffled_halves(self, seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        return [rng.permutation(rows) for rows in self.halves]

    def by_half(self, values: np.ndarray, order: np.ndarray, chosen: np.ndarray | bool = True) -> list[np.ndarray]:
        """For each half set, its chosen (n, 2) rows beside their whole numbers, in that order. The arguments follow
        `rows`."""
        both = np.stack([self.rows, values], axis=1)[order]
        return [both[((self.half_sets[self.rows] == number) & chosen)[order]] for number in (1, 2)]


def choose_grid(
    particles: Particles, box: int | np.ndarray, resolution_angstrom: float | None, least_default: int = 64
) -> Grid:
    """The commonest field of view, sampled just finely enough. `box` is that of all images, or of each."""
    sizes = particles.pixel_size_angstrom
    fields, counts = np.unique(box * sizes, return_counts=True)
    field = float(fields[counts.argmax()])
    finest = int(field / sizes.max() + 1e-6) // 2 * 2
    if resolution_angstrom is None:
        size = min(
            int(np.clip(8 * round(field / DEFAULT_RESOLUTION_ANGSTROM / 4), least_default, _LARGEST_DEFAULT)), finest
        )
    else:
        size = 2 * round(field / resolution_angstrom)
    if not MIN_WORKING_SIZE <= size <= min(finest, MAX_WORKING_SIZE):
        best, worst = 2 * field / min(finest, MAX_WORKING_SIZE), 2 * field / MIN_WORKING_SIZE
        raise InputError(
            f"A resolution of {resolution_angstrom or 2 * field / max(size, 1):g} A does not suit these images. "
            f"Give one between {best:.1f} and {worst:.1f} A."
        )
    grid = Grid(size, field)
    log.info("Working size: %d pixels of %.2f A, to %.1f A resolution.", size, field / size, 2 * field / size)
    return grid


def coarse_default_warning(particles: Particles, grid: Grid) -> str | None:
    """The default working size is capped for speed, which in a large box costs resolution that the images have."""
    used = 2 * grid.pixel_angstrom
    best = max(
        2 * grid.field_angstrom / MAX_WORKING_SIZE, 2 * particles.pixel_size_angstrom.max(), DEFAULT_RESOLUTION_ANGSTROM
    )
    if used < 1.25 * best:
        return None
    return (
        f"The box spans {grid.field_angstrom:.0f} A, so the default working resolution is {used:.0f} A, not "
        f"{DEFAULT_RESOLUTION_ANGSTROM:.0f}. Smaller features may show with "
        f"--resolution {np.ceil(best + 0.2):.0f}, which is slower."
    )


class StackBatch(NamedTuple):
    rows: np.ndarray
    stacks: ImageStacks
    poses: np.ndarray
    origins_angstrom: np.ndarray
    pixel_size_angstrom: np.ndarray
    sign: np.ndarray
    ctf: CtfParameters | None
    magnification: np.ndarray | None

    @staticmethod
    def of(particles: Particles, stacks: ImageStacks, rows: np.ndarray, magnification: np.ndarray | None) -> StackBatch:
        return StackBatch(
            rows,
            stacks.take(rows),
            particles.poses[rows],
            particles.origins_angstrom[rows],
            particles.pixel_size_angstrom[rows],
            particles.image_sign[rows],
            particles.ctf.take(rows) if particles.ctf else None,
            magnification[rows] if magnification is not None else None,
        )


def load_images(
    work: Workspace, particles: Particles, stacks: ImageStacks, grid: Grid, wanted: np.ndarray, seed: int
) -> ImageSet:
    """Read the wanted rows into a scratch file. Blank and non-finite images are left out."""
    for note in particles.notes:
        log.log(logging.WARNING if note in particles.warnings else logging.INFO, "%s", note)
    magnification = magnification_that_matters(particles, grid)
    work.require_shared(work.folder)
    work.require_shared(stacks.files[0])
    batches = [StackBatch.of(particles, stacks, rows, magnification) for rows in split(wanted, batch_size(grid.size))]
    file = work.records(Raw, len(grid.indices))
    usable = np.concatenate(
        work.map_with_checkpoints("read", partial(_store_batch, file, grid), batches, "Reading images")
    )
    rows = usable_rows(particles, wanted, usable)
    half_sets = half_sets_of(particles, seed)
    if half_sets is not particles.half_sets:
        level = logging.WARNING if np.isin((1, 2), particles.half_sets).all() else logging.INFO
        log.log(level, "The particles have no two usable half sets, so they are split at random.")
    return ImageSet(grid, file, rows, half_sets)


def usable_rows(particles: Particles, wanted: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Those of the wanted rows whose images are `usable`. The others are named, or refused if they are many."""
    if not usable.all():
        numbers = ", ".join(str(particles.file_rows[row]) for row in wanted[~usable][:10]) + (
            " ..." if (~usable).sum() > 10 else ""
        )
        if (~usable).sum() > max(_MOST_UNUSABLE * len(wanted), 1):
            raise InputError(
                f"{(~usable).sum()} of {len(wanted)} images of {particles.path} are blank or not finite "
                f"(rows {numbers}). Check the stacks, or extract the particles again."
            )
        log.warning("%d blank or non-finite images are left out: rows %s.", (~usable).sum(), numbers)
    return wanted[usable]


def half_sets_of(particles: Particles, seed: int) -> np.ndarray:
    """1 or 2 for each particle: the input's own, or else at random."""
    counts = np.bincount(particles.half_sets, minlength=3)
    if counts[0] == 0 and counts[1:3].min() >= len(particles) / 4:
        return particles.half_sets
    return np.random.default_rng(seed).permutation(len(particles)) % 2 + 1


def magnification_that_matters(particles: Particles, grid: Grid) -> np.ndarray | None:
    if particles.magnification is None:
        return None
    edge_pixels = np.linalg.norm(particles.magnification - np.eye(2), axis=(1, 2)).max() * grid.size / 2
    if edge_pixels >= _NEGLIGIBLE_PIXELS:
        log.info("Anisotropic magnification is corrected: it moves the box's edge by %.2f working pixels.", edge_pixels)
        return particles.magnification
    log.info("Anisotropic magnification does not matter: it moves nothing by over %.2f working pixels.", edge_pixels)
    return None


def read_spectra(
    stacks: ImageStacks, pixel_size_angstrom: np.ndarray, grid: Grid, sign: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra of the images scaled to unit variance, times their `sign`; and which of them are usable."""
    spectra, usable = np.empty((len(stacks), len(grid.indices)), np.complex64), np.empty(len(stacks), bool)
    spreads = sign * pixel_size_angstrom / grid.pixel_angstrom
    for box, pixel, alike in samplings(stacks.boxes, pixel_size_angstrom):
        for rows in split(alike, max(_READ_BYTES // (4 * box**2), 1)):
            images = stacks.take(rows).read()
            usable[rows] = standardise(images, spreads[rows])
            spectra[rows] = grid.to_spectra(images, pixel)
    return spectra, usable


def _store_batch(file: RecordFile[Raw], grid: Grid, batch: StackBatch) -> np.ndarray:
    """Returns which images are usable."""
    raw, usable = read_raw(grid, batch)
    file.write(batch.rows, raw)
    return usable


def recorded_ctfs(batch: StackBatch, grid: Grid, aberrations: Aberrations | None = None) -> np.ndarray:
    """(n, M) what multiplies the projections in the images as they are stored."""
    if batch.ctf is None:
        return np.ones((len(batch.rows), len(grid.indices)), np.float32)
    if aberrations is None:
        ctfs = ctf_values(batch.ctf, grid.frequencies)
    else:
        ctfs = ctf_values(
            batch.ctf, aberrations.true_frequencies(grid.frequencies), aberrations.even_phases(grid.frequencies)
        )
    flipped, multiplied = batch.ctf.phase_flipped.astype(bool), batch.ctf.premultiplied.astype(bool)
    ctfs[flipped], ctfs[multiplied] = np.abs(ctfs[flipped]), ctfs[multiplied] ** 2
    ctfs[batch.ctf.corrected.astype(bool)] = 1
    return ctfs


def read_raw(grid: Grid, batch: StackBatch, aberrations: Aberrations | None = None) -> tuple[Raw, np.ndarray]:
    """And which images are usable. The `aberrations` enter the CTFs."""
    spectra, usable = read_spectra(batch.stacks, batch.pixel_size_angstrom, grid, batch.sign)
    spectra = grid.shifted(spectra, batch.origins_angstrom)
    if batch.magnification is not None:
        # RELION's matrix acts on frequencies, so its transpose takes true positions to recorded ones.
        spectra = warped_spectra(spectra, grid, batch.magnification.transpose(0, 2, 1))
    ctfs = recorded_ctfs(batch, grid, aberrations)
    if batch.ctf is not None and (multiplied := batch.ctf.premultiplied.astype(bool)).any():
        # Undoing a premultiplication, gently near the zeros, makes the noise the same in all images again.
        inverse = np.sqrt(ctfs[multiplied]) / (ctfs[multiplied] + np.float32(1e-3))
        spectra[multiplied] *= inverse
        ctfs[multiplied] *= inverse
    return Raw(spectra, ctfs, batch.poses), usable
