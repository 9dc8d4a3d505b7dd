"""The images of a particle set: checked once, then read in batches."""

from __future__ import annotations

import logging
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Sequence

import numpy as np

from symstat.errors import InputError
from symstat.io import cells, labels, limits
from symstat.io.files import open_input
from symstat.io.image_headers import Layout, read_stack_layout
from symstat.io.locations import BAD_INDEX, WHOLE_FILE, ImageLocations, find_stack
from symstat.io.optics import optics_rows
from symstat.io.particles import Particles, row_indices

log = logging.getLogger(__name__)

_NATIVE_FLOAT32 = np.dtype(np.float32).str
_CONVERSION_BYTES = 1 << 23
_PIXEL_SIZES_ANGSTROM = (0.01, 1000)


@dataclass(frozen=True, eq=False)
class ImageStacks:
    """Where each image lies. It holds no open file, so it can be shared by threads and sent to other machines.

    Optics groups may differ in box. `box` is then the largest, and `boxes` has each image's own.
    """

    box: int
    files: tuple[Path, ...]
    layouts: tuple[Layout, ...]
    file_indices: np.ndarray  # (n,), into `files`
    sections: np.ndarray  # (n,), from 0

    def __len__(self) -> int:
        return len(self.sections)

    @property
    def boxes(self) -> np.ndarray:
        """(n,) pixels across each image."""
        return np.array([layout.width for layout in self.layouts], int)[self.file_indices]

    def take(self, rows: np.ndarray | Sequence[int] | slice) -> ImageStacks:
        """The images at some indices, in that order, or under a mask, with only the files that they need."""
        picked = row_indices(rows, len(self))
        needed, file_indices = np.unique(self.file_indices[picked], return_inverse=True)
        files, layouts = tuple(self.files[index] for index in needed), tuple(self.layouts[index] for index in needed)
        box = max((layout.width for layout in layouts), default=self.box)
        return ImageStacks(box, files, layouts, file_indices.astype(np.int32), self.sections[picked])

    def read(self) -> np.ndarray:
        """(n, box, box) float32 images in row order, with the values that the files hold."""
        if any(layout.width != self.box for layout in self.layouts):
            raise InputError("These images differ in box, so they make no one array. Take each of `boxes` by itself.")
        images = np.empty((len(self), self.box, self.box), np.float32)
        order = np.lexsort((self.sections, self.file_indices))
        bounds = np.searchsorted(self.file_indices[order], np.arange(len(self.files) + 1))
        for path, layout, begin, end in zip(self.files, self.layouts, bounds, bounds[1:]):
            rows = order[begin:end]
            sections = self.sections[rows]
            breaks = (np.flatnonzero((np.diff(rows) != 1) | (np.diff(sections) != 1)) + 1).tolist()
            with open_input(path) as file:
                for first, stop in zip([0, *breaks], [*breaks, len(rows)]):
                    _read_run(file, layout, int(sections[first]), images[rows[first] : rows[first] + stop - first])
        return images


def _read_run(file: BinaryIO, layout: Layout, first_section: int, images: np.ndarray) -> None:
    direct = layout.pixel_type == _NATIVE_FLOAT32 and not layout.gap_bytes
    step = len(images) if direct else max(_CONVERSION_BYTES // layout.stride_bytes, 1)
    for start in range(0, len(images), step):
        part = images[start : start + step]
        size = layout.span_bytes(len(part))
        buffer = part if direct else np.empty(size, np.uint8)
        file.seek(layout.offset_bytes + (first_section + start) * layout.stride_bytes)
        if file.readinto(buffer.data) != size:  # type: ignore[attr-defined]
            raise InputError(f"{file.name} has been truncated since the job started. Restore it and run again.")
        if not direct:
            with np.errstate(invalid="ignore"):
                part[...] = layout.pixels(buffer.data, len(part))


def require_images(particles: Particles) -> ImageStacks:
    """Refuse now whatever would stop an image job later. Only the headers of the stacks are read."""
    limits.check_row_count(particles.path, len(particles))
    locations = particles.image_locations
    if locations is None:
        field = "blob/path" if particles.path.suffix == ".cs" else labels.IMAGE_NAME
        raise InputError(
            f"{particles.path} names no images (it lacks {field}), and this job needs them. Give the full particle "
            "file of the refinement and, from cryoSPARC, its passthrough file."
        )
    _check_pixel_sizes(particles)
    if particles.image_refusals:
        raise InputError(particles.image_refusals[0])
    malformed = np.isin(locations.numbers, (BAD_INDEX, 0))
    if malformed.any():
        raise _refusal(particles, malformed.argmax(), "has no valid index. Name images as in 1@stack.mrcs, from 1")

    first_rows = np.unique(locations.stacks, return_index=True)[1]
    files = _find_files(particles, locations, first_rows)
    layouts = [_square_layout(particles, path, row) for path, row in zip(files, first_rows)]
    boxes = np.array([layout.width for layout in layouts])[locations.stacks]
    _check_one_box_per_group(particles, boxes, files, locations)
    _check_indices(particles, locations, layouts)
    _check_stated_box(particles, boxes)
    for oddity, count in Counter(layout.oddity for layout in layouts if layout.oddity).items():
        example = next(path for path, layout in zip(files, layouts) if layout.oddity == oddity)
        log.warning("%d of the stacks, such as %s, have %s. They are read all the same.", count, example, oddity)
    sections = (locations.numbers - 1).clip(min=0).astype(np.int32)
    return ImageStacks(int(boxes.max()), tuple(files), tuple(layouts), locations.stacks.astype(np.int32), sections)


def _place(particles: Particles, row: int | np.integer) -> str:
    return f"{particles.path}, row {particles.file_rows[row]}"


def _refusal(particles: Particles, row: int | np.integer, cause_and_remedy: str) -> InputError:
    name = particles.table.text(labels.IMAGE_NAME, int(row))
    return InputError(f"{_place(particles, row)}: the image {name} {cause_and_remedy}.")


def _check_pixel_sizes(particles: Particles) -> None:
    sizes, (low, high) = particles.pixel_size_angstrom, _PIXEL_SIZES_ANGSTROM
    if np.isnan(sizes).any():
        raise InputError(
            f"{_place(particles, np.isnan(sizes).argmax())}: the file gives no pixel size, and this job needs it. "
            "Give it, in angstroms, with the pixel size option."
        )
    outside = (sizes < low) | (sizes > high)
    if outside.any():
        raise InputError(
            f"{_place(particles, outside.argmax())}: a pixel size of {sizes[outside][0]:g} A is not between {low} and "
            f"{high}. Correct it in the file."
        )


def _find_files(particles: Particles, locations: ImageLocations, first_rows: np.ndarray) -> list[Path]:
    search = particles.stack_search
    roots = search.roots()
    files = []
    owners: dict[Path, tuple[bytes, bool]] = {}
    warned = False
    for name, row in zip(locations.stack_names, first_rows):
        found = find_stack(name, roots)
        if found is None:
            places = f"under {search.stacks_folder}, " if search.stacks_folder else ""
            places += f"from the working folder {Path.cwd()}"
            places += ", nor from the particle file's folder or its parents" if search.particle_file else ""
            remedy = "Run from the project's folder, or say where the stacks are now with the stacks folder option"
            if any(os.path.islink(os.path.join(root.folder, os.fsdecode(name))) for root in roots):
                remedy = "It is a link whose target is gone: restore the target, or give the stacks folder option"
            raise _refusal(particles, row, f"is in a stack that was not found {places}. {remedy}")
        owner, shortened = owners.setdefault(found.path, (name, found.shortened))
        if owner != name and (shortened or found.shortened):
            cause = f"and the stack {cells.decode(owner)} would both be read from {found.path}"
            raise _refusal(particles, row, f"{cause}. Restore the subfolders that tell the two apart")
        if search.recorded and not warned and not found.root.moved:
            original = search.recorded.find(name)
            if original and not os.path.samefile(original.path, found.path):
                warned = True
                log.warning("%s is read, although %s was written for %s.", found.path, particles.path, original.path)
        files.append(found.path)
    return files


def _square_layout(particles: Particles, path: Path, row: int) -> Layout:
    try:
        layout = read_stack_layout(path)
        if layout.width != layout.height:
            raise InputError(f"{path} has images of {layout.width} x {layout.height} pixels. Extract square images.")
        limits.check_box(path, layout.width)
    except InputError as error:
        raise InputError(f"{_place(particles, row)}: {error}") from None
    return layout


def _check_indices(particles: Particles, locations: ImageLocations, layouts: list[Layout]) -> None:
    held = np.array([layout.sections for layout in layouts])[locations.stacks]
    beyond = locations.numbers > held
    if beyond.any():
        row = beyond.argmax()
        cause = f"lies past the end of its stack, which holds {held[row]} images"
        raise _refusal(particles, row, f"{cause}. Give the stacks that this particle file was made from")
    ambiguous = (locations.numbers == WHOLE_FILE) & (held != 1)
    if ambiguous.any():
        row = ambiguous.argmax()
        cause = f"has no index, but its file holds {held[row]} sections"
        raise _refusal(particles, row, f"{cause}. Name images as in 1@stack.mrcs; subtomograms are not supported")


def _check_one_box_per_group(
    particles: Particles, boxes: np.ndarray, files: list[Path], locations: ImageLocations
) -> None:
    _, first_rows, groups = np.unique(particles.optics_groups, return_index=True, return_inverse=True)
    differs = boxes != boxes[first_rows][groups]
    if differs.any():
        row = differs.argmax()
        first = first_rows[groups[row]]
        cause = f"has a box of {boxes[row]} pixels, but {files[locations.stacks[first]]} has {boxes[first]}"
        raise _refusal(particles, row, f"{cause}. Give each box an optics group of its own, with its pixel size")


def _check_stated_box(particles: Particles, boxes: np.ndarray) -> None:
    if labels.BOX not in particles.optics:
        return
    stated = particles.optics.numbers(labels.BOX)[optics_rows(particles.path, particles.table, particles.optics)]
    differs = (stated > 0) & (stated != boxes)
    if differs.any():
        row = differs.argmax()
        cause = f"has a box of {boxes[row]} pixels where the particle file says {stated[row]:g}"
        remedy = "Give the matching stacks, or correct the box and the pixel size"
        raise _refusal(particles, row, f"{cause}, so its pixel size is in doubt. {remedy}")


def samplings(boxes: np.ndarray, pixel_sizes_angstrom: np.ndarray) -> list[tuple[int, float, np.ndarray]]:
    """Each distinct box and pixel size, with the rows that have it."""
    return [
        (int(box), float(pixel), np.flatnonzero((boxes == box) & (pixel_sizes_angstrom == pixel)))
        for box in np.unique(boxes)
        for pixel in np.unique(pixel_sizes_angstrom[boxes == box])
    ]


def first_group_sampling(particles: Particles, stacks: ImageStacks) -> tuple[int, float]:
    """The box and the pixel size of the optics table's first group, which RELION wants a reference to have."""
    rows = optics_rows(particles.path, particles.table, particles.optics)
    if rows.min() > 0 and labels.BOX in particles.optics and labels.PIXEL_SIZE in particles.optics:
        box, pixel = (particles.optics.numbers(label)[0] for label in (labels.BOX, labels.PIXEL_SIZE))
        if limits.MIN_BOX <= box <= limits.MAX_BOX and 0 < pixel < np.inf:  # RELION heeds it even without particles
            return int(box), float(pixel)
    return int(stacks.boxes[rows.argmin()]), float(particles.pixel_size_angstrom[rows.argmin()])
