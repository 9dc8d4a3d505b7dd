"""Image files: those that only Scipion can read, and results resampled to the particles' box."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, Iterable, Sequence

import mrcfile
import numpy as np
from pwem.emlib.image import ImageHandler

from symstat.errors import InputError
from symstat.io import write_map
from symstat.io.maps import MapFile, read_map_file
from symstat.results.full_size import resampling_matrix as resampling_matrix

_TYPE_SUFFIX = re.compile(r":[A-Za-z0-9]{2,4}$")
_OWN_FORMATS = {".mrc", ".mrcs", ".map", ".st", ".ali", ".stk", ".spi", ".xmp", ".vol"}


def plain_path(name: str) -> str:
    """Without a suffix such as :mrcs, by which Scipion gives the format."""
    return _TYPE_SUFFIX.sub("", name)


def needs_conversion(name: str) -> bool:
    """Whether the file is neither MRC nor SPIDER, going by its name as Scipion does."""
    stated = _TYPE_SUFFIX.search(name)
    return ("." + stated[0][1:] if stated else Path(name).suffix).lower() not in _OWN_FORMATS


def read_with_scipion(index: int, name: str) -> np.ndarray:
    try:
        image = ImageHandler().read((index, name))
        return np.array(image.getData(), np.float32)
    except Exception as error:  # the library's own error type derives from nothing narrower
        raise InputError(f"Scipion cannot read image {index} of {name}. Convert the file to MRC. ({error})") from error


def write_images(path: Path, images: Iterable[np.ndarray], count: int, box: int, pixel_size_angstrom: float) -> None:
    """Write a stack one image at a time."""
    with mrcfile.new_mmap(path, (count, box, box), mrc_mode=2, overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel_size_angstrom
    with open(path, "r+b") as file:  # plain writes report a full disk, where a memory map would crash
        file.seek(-4 * count * box**2, 2)
        for image in images:
            file.write(image.astype(np.float32).tobytes())


def convert_images(locations: Sequence[tuple[int, str]], path: Path, box: int, pixel_size_angstrom: float) -> None:
    def read(index: int, name: str) -> np.ndarray:
        image = read_with_scipion(index, name)
        if image.shape != (box, box):
            raise InputError(
                f"Image {index} of {name} has the shape {image.shape}, but the set has a box of {box} pixels. "
                "Extract all particles in one square box."
            )
        return image

    write_images(path, (read(*location) for location in locations), len(locations), box, pixel_size_angstrom)


def convert_volume(volume: Any, path: Path) -> None:
    """Write a Scipion volume as MRC. Its sampling rate in the project overrules that of its file's header, and so does
    its origin, unless that is only Scipion's default of a centred box."""
    (index, name), sampling = volume.getLocation(), volume.getSamplingRate()
    if index > 1 or name.endswith(".stk") or needs_conversion(name):
        found = MapFile(Path(name), read_with_scipion(index, name))
    else:
        found = read_map_file(plain_path(name))
    corner, centred = found.corner_angstrom(sampling), -(found.sides // 2) * sampling
    shifts = np.array(volume.getShiftsFromOrigin()) if volume.hasOrigin() else centred
    if np.abs(shifts - centred).max() > sampling:
        corner = shifts
    elif np.ptp(found.sides) and not corner.any():
        corner = centred
    write_map(path, found.values, sampling, origin_angstrom=corner.tolist())


def resampled(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """An image or a map, with the matrix applied along every axis."""
    for _ in range(values.ndim):
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values
