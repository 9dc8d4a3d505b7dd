"""Reading maps, and writing maps and stacks as MRC files."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Sequence

import mrcfile
import numpy as np

from symstat.errors import InputError
from symstat.io import limits
from symstat.io.files import PathLike, open_unzipped, replacing
from symstat.io.image_headers import HEADER_BYTES, mrc_header, parse_layout

log = logging.getLogger(__name__)

_VOXEL_TOLERANCE = 1e-3
_SKEW_DEGREES = 0.5
LABEL = b"Written by symstat"  # mrcfile's label has the time, which makes equal results differ


@dataclass(frozen=True)
class MapFile:
    """Float32 `values` indexed [z, y, x]. The header gives the voxel's (x, y, z) size, if it has one, and the position
    of the first voxel."""

    path: Path
    values: np.ndarray
    voxel_angstrom: np.ndarray | None = None
    origin_angstrom: np.ndarray = field(default_factory=lambda: np.zeros(3))
    start_voxels: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def sides(self) -> np.ndarray:
        """Voxels along x, y and z."""
        return np.array(self.values.shape[::-1])

    def corner_angstrom(self, voxel_angstrom: np.ndarray | float) -> np.ndarray:
        """Where the first voxel lies if voxels have that size. An origin overrules start indices, as in ChimeraX."""
        if not self.origin_angstrom.any():
            return self.start_voxels * voxel_angstrom
        return self.origin_angstrom * (1 if self.voxel_angstrom is None else voxel_angstrom / self.voxel_angstrom)


def read_map(path: PathLike) -> tuple[np.ndarray, float | None]:
    """A cubic float32 map indexed [z, y, x], and its pixel size in angstroms if the header has one."""
    found = read_map_file(path)
    if np.ptp(found.sides):
        raise InputError(
            f"{found.path} has {' x '.join(map(str, found.sides))} voxels, so it is not a cubic map. Give the map of "
            "the refinement, in its full box."
        )
    limits.check_box(found.path, len(found.values))
    require_contrast(found)
    sizes = found.voxel_angstrom
    if sizes is not None and np.ptp(sizes) > _VOXEL_TOLERANCE * sizes[0]:
        shape = " x ".join(f"{size:g}" for size in sizes)
        raise InputError(f"{found.path} has voxels of {shape} A. Resample it to cubic voxels, or correct its header.")
    return found.values, None if sizes is None else float(sizes[0])


def require_contrast(found: MapFile) -> None:
    if (least := found.values.min()) == found.values.max():
        raise InputError(f"{found.path} is blank: every voxel is {least:g}. Give a map that holds the particle.")


def read_map_file(path: PathLike) -> MapFile:
    """A map or a mask of any shape, with what its header says about its place."""
    file = Path(str(path)[:-4] if str(path).endswith(":mrc") else path)  # Scipion's way to mark a volume
    with open_unzipped(file) as stream:
        start = stream.read(HEADER_BYTES)
        layout = parse_layout(file, start)
        sides = layout.width, layout.height, layout.sections
        if min(sides) < 2 or max(sides) > limits.MAX_BOX:
            raise InputError(
                f"{file} has {' x '.join(map(str, sides))} voxels. Give a 3D map with 2 to {limits.MAX_BOX} a side."
            )
        stream.seek(layout.offset_bytes)
        # Section by section, so that a damaged header cannot make us reserve memory for data that is not there.
        sections: list[np.ndarray] = []
        for _ in range(layout.sections):
            raw = stream.read(layout.stride_bytes)
            if len(raw) < layout.section_bytes:
                held = f"{len(sections)} of its {layout.sections} sections"
                raise InputError(f"{file} is truncated: it holds {held}. Copy it again.")
            sections.append(layout.pixels(raw, 1)[0])
    with np.errstate(invalid="ignore"):
        volume = np.array(sections, np.float32)
    if not np.isfinite(volume).all():
        raise InputError(f"{file} has voxels that are not finite. Replace them, or reconstruct the map again.")
    if layout.oddity:
        log.warning("%s has %s. It is read all the same.", file, layout.oddity)
    header = mrc_header(start)
    return MapFile(file, volume) if header is None else _by_header(file, volume, header)


def _by_header(path: Path, volume: np.ndarray, header: np.void) -> MapFile:
    axes = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    stored = np.argsort(axes if sorted(axes) == [1, 2, 3] else [1, 2, 3])  # column, row or section, for x, y and z
    volume = np.ascontiguousarray(volume.transpose(2 - stored[::-1]))
    starts = np.array([header[name] for name in ("nxstart", "nystart", "nzstart")], float)[stored]
    samples = np.array([header[name] for name in ("mx", "my", "mz")], int)
    with np.errstate(invalid="ignore"):
        cell, angles, origin = (np.array(header[name].tolist()) for name in ("cella", "cellb", "origin"))
    if (np.abs(angles[(angles > 0) & (angles < 180)] - 90) > _SKEW_DEGREES).any():
        shape = ", ".join(f"{angle:g}" for angle in angles)
        raise InputError(f"{path} has a skewed cell, with angles of {shape}. Resample it on the refinement's grid.")
    sizes = cell / np.where(samples > 1, samples, volume.shape[::-1])
    sizes = np.array([float(f"{size if 0 < size < np.inf else sizes[0]:.7g}") for size in sizes])
    origin = origin if np.isfinite(origin).all() else np.zeros(3)
    return MapFile(path, volume, sizes if 0 < sizes[0] < np.inf else None, origin, starts)


def write_map(
    path: PathLike,
    volume: np.ndarray,
    pixel_size_angstrom: float,
    *,
    origin_angstrom: Sequence[float] = (0, 0, 0),
    note: str = "",
) -> None:
    """Write a [z, y, x] map as float32, with a `note` as the header's second label. It appears whole or not at all."""
    _write(path, volume, pixel_size_angstrom, False, origin_angstrom, note)


def write_stack(path: PathLike, images: np.ndarray, pixel_size_angstrom: float) -> None:
    """Write (n, y, x) images as float32. The file appears whole or not at all."""
    _write(path, images, pixel_size_angstrom, stack=True)


def start_stack(path: PathLike, count: int, box: int, pixel_size_angstrom: float) -> int:
    """A float32 stack whose images are still to be written. Returns the offset of the first, in bytes."""
    with mrcfile.new_mmap(path, (count, box, box), mrc_mode=2, overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel_size_angstrom
        stack.header.label[0] = LABEL
        return int(stack.header.nbytes)


def _write(
    path: PathLike,
    values: np.ndarray,
    pixel_size_angstrom: float,
    stack: bool,
    origin_angstrom: Sequence[float] = (0, 0, 0),
    note: str = "",
) -> None:
    data = np.asarray(values, np.float32)
    if data.ndim != 3 or not data.size:
        raise InputError(f"{path} needs a three-dimensional array with values in it, not the shape {data.shape}.")
    if not 0 < pixel_size_angstrom < np.inf:
        raise InputError(f"{path} needs a positive pixel size in angstroms, not {pixel_size_angstrom}.")
    with replacing(path) as scratch, mrcfile.new(scratch, overwrite=True) as mrc:
        mrc.set_data(data)
        if stack:
            mrc.set_image_stack()
        mrc.voxel_size = pixel_size_angstrom
        mrc.header.label[0] = LABEL
        mrc.header.origin = tuple(origin_angstrom)
        if note:
            mrc.header.label[1], mrc.header.nlabl = note.encode(), 2
