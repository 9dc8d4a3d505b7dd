"""Sub-particles: the images cropped round a site at their own pixel size, with a STAR file for RELION."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass, replace
from functools import partial
from typing import Iterator

import numpy as np

from symstat.batches import split
from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.cropping import crop_images, suited_box, synthesised_crops
from symstat.imaging.grid import soft_edge
from symstat.imaging.projection import Projector
from symstat.imaging.resample import warped_spectra
from symstat.io import ImageStacks, Particles, labels
from symstat.io.maps import start_stack
from symstat.io.optics import optics_rows
from symstat.jobs.analysis import Analysis
from symstat.jobs.export import recentred
from symstat.jobs.images import StackBatch, recorded_ctfs
from symstat.options import ExtractOptions
from symstat.results.folder import Result, Table

STACK, STAR = "extracted.mrcs", "extracted.star"
_KEPT_RADIUS_ANGSTROM = 50.0  # a domain or two
_TASK_BYTES, _ROWS_AT_ONCE = 2**24, 100_000
_MICROGRAPH_PIXEL = "rlnMicrographPixelSize"


@dataclass(frozen=True)
class Subparticles:
    """For each, in order of the `rows` of their particles: which of the (G, 3, 3) `matrices` gives its mate, and its
    further columns."""

    rows: np.ndarray
    matrices: np.ndarray
    operators: np.ndarray
    columns: dict[str, np.ndarray]


@dataclass(frozen=True)
class _Task:
    """`owners` index the batch, and `shifts` are whole pixels from the image's centre to the crop's."""

    batch: StackBatch
    owners: np.ndarray
    poses: np.ndarray
    shifts: np.ndarray
    offset_bytes: int


def _box(particles: Particles, stacks: ImageStacks, options: ExtractOptions) -> int:
    return options.extract_box or suited_box(particles.pixel_size_angstrom.min(), int(stacks.boxes.min()))


def _check_room(work: Workspace, count: int, box: int) -> None:
    needed, free = 4 * box**2 * count, shutil.disk_usage(work.folder).free
    if needed > free:
        raise InputError(
            f"{count:,} sub-particles of {box} pixels take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. "
            "Make room, or give a smaller --extract-box."
        )


def check_extraction(
    work: Workspace, particles: Particles, stacks: ImageStacks, options: ExtractOptions, per_particle: int
) -> None:
    """Before the long work."""
    if options.extract:
        if _box(particles, stacks, options) > stacks.box:
            raise InputError(f"--extract-box is larger than the images' {stacks.box} pixels. Give less.")
        _check_room(work, per_particle * len(particles), _box(particles, stacks, options))


def extract(
    analysis: Analysis, result: Result, chosen: Subparticles, site_angstrom: np.ndarray, options: ExtractOptions
) -> None:
    """Add the stack and its STAR file to the result. Protein is white in it."""
    work, prepared, particles, stacks = analysis.work, analysis.prepared, analysis.particles, analysis.stacks
    count, box, grid = len(chosen.rows), _box(particles, stacks, options), prepared.images.grid
    if count == 0:
        return result.warn("No subunit is in the states to extract, so no sub-particles are written.")
    _check_room(work, count, box)
    path, rest = work.folder.resolve() / STACK, None
    start = start_stack(path, count, box, float(np.median(particles.pixel_size_angstrom)))
    if options.subtract:
        kept = soft_edge(grid.distances_angstrom(3, site_angstrom), _KEPT_RADIUS_ANGSTROM + 10, 15)
        rest = Projector(prepared.consensus.model.projector.volume * (1 - kept), grid)

    def placed(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The poses, and where the site lies in the recorded image: in whole pixels, and the rest in angstroms."""
        rows = chosen.rows[part]
        poses, pixel = (
            particles.poses[rows] @ chosen.matrices[chosen.operators[part]],
            particles.pixel_size_angstrom[rows],
        )
        at = particles.magnified(poses[:, :2] @ site_angstrom, rows) - particles.origins_angstrom[rows]
        shifts = np.rint(at / pixel[:, None])
        return poses, shifts.astype(int), at - shifts * pixel[:, None]

    def task(part: np.ndarray) -> _Task:
        rows, owners = np.unique(chosen.rows[part], return_inverse=True)
        batch = StackBatch.of(particles, stacks, rows, particles.magnification)
        return _Task(batch, owners, *placed(part)[:2], start + 4 * box**2 * int(part[0]))

    per_particle = count / len(np.unique(chosen.rows))
    size = max(int(_TASK_BYTES / 4 / (box**2 + stacks.box**2 / per_particle)), 1)
    write = partial(_write_crops, str(path), box, prepared.consensus.sign, rest)
    for block in split(np.arange(count), 200 * size):
        list(work.map(write, [task(part) for part in split(block, size)], "Extracting sub-particles"))

    def tables() -> Iterator[Table]:
        for part in split(np.arange(count), _ROWS_AT_ONCE):
            own, (poses, shifts, remainders) = particles.take(chosen.rows[part]), placed(part)
            columns = {label: values[part] for label, values in chosen.columns.items()}
            table = replace(recentred(Table(own, poses, columns), site_angstrom), origins_angstrom=-remainders)
            yield replace(table, particles=_cropped(own, shifts, box), stack=(STACK, part + 1))

    result.files[STACK], result.long_tables[STAR] = path, tables
    result.summary["extracted"] = {"count": count, "box": box, "subtracted": options.subtract}


def _crops(box: int, sign: int, rest: Projector | None, task: _Task, whole_box: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the task's sub-particles come from images of that box, and their crops."""
    batch, alike = task.batch, np.flatnonzero(task.batch.stacks.boxes == whole_box)
    rows = np.flatnonzero(np.isin(task.owners, alike))
    owners, shifts = task.owners[rows], task.shifts[rows]
    images = batch.stacks.take(alike).read() * (sign * batch.sign[alike, None, None]).astype(np.float32)
    sources = np.searchsorted(alike, owners)
    crops = crop_images(images, sources, shifts, box)
    if rest is not None:
        grid, pixel = rest.grid, batch.pixel_size_angstrom[owners]
        # The map has the units of images that were scaled to unit variance, and then to the working pixels.
        scales = (images.std(axis=(1, 2))[sources] * grid.pixel_angstrom / pixel).astype(np.float32)
        spectra = rest.project(task.poses[rows])
        if batch.magnification is not None:
            spectra = warped_spectra(spectra, grid, np.linalg.inv(batch.magnification[owners].transpose(0, 2, 1)))
        spectra *= recorded_ctfs(batch, grid)[owners] * scales[:, None]
        spectra = grid.shifted(spectra, -batch.origins_angstrom[owners] - shifts * pixel[:, None])
        inside = crop_images(np.ones_like(images[:1]), 0 * owners, shifts, box, 0.0)
        for size in np.unique(pixel):
            crops[pixel == size] -= synthesised_crops(spectra[pixel == size], grid, box, size) * inside[pixel == size]
    return rows, crops


def _write_crops(path: str, box: int, sign: int, rest: Projector | None, task: _Task) -> None:
    crops = np.empty((len(task.owners), box, box), np.float32)
    for whole_box in np.unique(task.batch.stacks.boxes):
        rows, own = _crops(box, sign, rest, task, whole_box)
        crops[rows] = own
    with open(path, "r+b") as stack:
        stack.seek(task.offset_bytes)
        stack.write(crops.tobytes())
        stack.flush()
        os.fsync(stack.fileno())  # a worker on another machine must not leave it in its cache


def _cropped(particles: Particles, shifts: np.ndarray, box: int) -> Particles:
    """With the new box, and coordinates on the crop's centre; or with none, if the micrographs' pixel is unknown."""
    table, optics = particles.table, particles.optics
    columns = {label: own for label, own in table.columns.items() if label not in (labels.IMAGE_SIGN, labels.BOX)}
    columns.setdefault("rlnImageOriginalName", columns[labels.IMAGE_NAME])
    for label, steps in zip(labels.COORDINATES, shifts.T):
        if columns.pop(label, None) is not None and _MICROGRAPH_PIXEL in optics:
            pixel = optics.numbers(_MICROGRAPH_PIXEL)[optics_rows(particles.path, table, optics)]
            columns[label] = table.numbers(label) + steps * particles.pixel_size_angstrom / pixel
    optics = optics.with_columns({labels.BOX: np.full(len(optics), box)})
    return replace(particles, table=replace(table, columns=columns), optics=optics, dataset=None)
