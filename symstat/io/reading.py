"""Reading a particle file of any supported format."""

from __future__ import annotations

import os
from pathlib import Path

from symstat.errors import InputError
from symstat.io.cryosparc import read_cryosparc
from symstat.io.cs_file import NUMPY_MAGIC
from symstat.io.files import PathLike, open_input
from symstat.io.locations import StackSearch
from symstat.io.particles import Particles
from symstat.io.relion import read_relion


def read_particles(
    path: PathLike,
    *,
    passthrough: PathLike | None = None,
    pixel_size_angstrom: float | None = None,
    stacks_folder: PathLike | None = None,
) -> Particles:
    """Every row of a .star, .star.gz or .cs file. No stack is opened: see `require_images`.

    `passthrough` is cryoSPARC's second file; one with the usual name beside `path` is found unasked.
    `pixel_size_angstrom` fills in where the file has none. It never overrides, and is refused if it contradicts.
    `stacks_folder` is where the stacks of a moved project are now.
    """
    file = Path(path)
    with open_input(file) as stream:
        from_cryosparc = stream.read(len(NUMPY_MAGIC)) == NUMPY_MAGIC or file.suffix.lower() == ".cs"
    if stacks_folder is not None and not os.path.isdir(stacks_folder):
        raise InputError(f"The stacks folder {stacks_folder} is not a folder. Name the one that holds the stacks now.")
    search = StackSearch(_absolute(file), None if stacks_folder is None else Path(stacks_folder).resolve())
    if from_cryosparc:
        return read_cryosparc(file, None if passthrough is None else Path(passthrough), pixel_size_angstrom, search)
    if passthrough is not None:
        raise InputError(f"A passthrough file goes with a cryoSPARC .cs file, which {file} is not. Leave it out.")
    return read_relion(file, pixel_size_angstrom, search)


def _absolute(file: Path) -> Path:
    """Links are kept, as the folders around a link may be the project; a ".." has to be followed on the disk."""
    return file.parent.resolve() / file.name if ".." in file.parts else file.absolute()
