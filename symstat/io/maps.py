"""Reading maps, and writing maps and stacks as MRC files."""

from __future__ import annotations

import logging
from pathlib import Path

import mrcfile
import numpy as np

from symstat.errors import InputError
from symstat.io import limits
from symstat.io.files import PathLike, open_unzipped, replacing
from symstat.io.image_headers import HEADER_BYTES, mrc_header, parse_layout

log = logging.getLogger(__name__)

_VOXEL_TOLERANCE = 1e-3
LABEL = b"Written by symstat"  # mrcfile's label has the time, which makes equal results differ


def read_map(path: PathLike) -> tuple[np.ndarray, float | None]:
    """A cubic float32 map indexed [z, y, x], and its pixel size in angstroms if the header has one."""
    file = Path(str(path)[:-4] if str(path).endswith(":mrc") else path)  # Scipion's way to mark a volume
    with open_unzipped(file) as stream:
        start = stream.read(HEADER_BYTES)
        layout = parse_layout(file, start)
        box = layout.width
        if not box == layout.height == layout.sections:
            raise InputError(
                f"{file} has {box} x {layout.height} x {layout.sections} voxels, so it is not a cubic map. Give the "
                "map of the refinement, in its full box."
            )
        limits.check_box(file, box)
        stream.seek(layout.offset_bytes)
        # Section by section, so that a damaged header cannot make us reserve memory for data that is not there.
        sections: list[np.ndarray] = []
        for _ in range(box):
            raw = stream.read(layout.stride_bytes)
            if len(raw) < layout.section_bytes:
                raise InputError(f"{file} is truncated: it holds {len(sections)} of its {box} sections. Copy it again.")
            sections.append(layout.pixels(raw, 1)[0])
    with np.errstate(invalid="ignore"):
        volume = np.array(sections, np.float32)
    if not np.isfinite(volume).all():
        raise InputError(f"{file} has voxels that are not finite. Replace them, or reconstruct the map again.")
    if volume.min() == volume.max():
        raise InputError(f"{file} is blank: every voxel is {volume.min():g}. Give the map of the refinement.")
    if layout.oddity:
        log.warning("%s has %s. It is read all the same.", file, layout.oddity)
    header = mrc_header(start)
    if header is None:
        return volume, None
    stored_axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if sorted(stored_axes) == [1, 2, 3]:
        volume = np.ascontiguousarray(volume.transpose([stored_axes.index(axis) for axis in (3, 2, 1)]))
    return volume, _pixel_size_angstrom(file, header, box)


def _pixel_size_angstrom(path: Path, header: np.void, box: int) -> float | None:
    samples = [int(header[name]) if header[name] > 1 else box for name in ("mx", "my", "mz")]
    sizes = np.array(header["cella"].tolist()) / samples
    if not 0 < sizes[0] < np.inf:
        return None
    if (np.abs(sizes[sizes > 0] / sizes[0] - 1) > _VOXEL_TOLERANCE).any():
        shape = " x ".join(f"{size:g}" for size in sizes)
        raise InputError(f"{path} has voxels of {shape} A. Resample it to cubic voxels, or correct its header.")
    return float(f"{sizes[0]:.7g}")


def write_map(path: PathLike, volume: np.ndarray, pixel_size_angstrom: float) -> None:
    """Write a [z, y, x] map as float32. The file appears whole or not at all."""
    _write(path, volume, pixel_size_angstrom, stack=False)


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


def _write(path: PathLike, values: np.ndarray, pixel_size_angstrom: float, stack: bool) -> None:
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
