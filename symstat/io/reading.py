"""Reading a particle file of any supported format."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from symstat.errors import InputError
from symstat.io import labels
from symstat.io.cryosparc import read_cryosparc
from symstat.io.cs_file import NUMPY_MAGIC
from symstat.io.cs_stream import STREAM_MAGIC
from symstat.io.files import PathLike, open_input
from symstat.io.foreign import SNIFFED_BYTES, refuse_foreign
from symstat.io.locations import StackSearch
from symstat.io.particles import Particles
from symstat.io.refinement import recorded_phase_flipping
from symstat.io.relion import read_relion

log = logging.getLogger(__name__)


def read_particles(
    path: PathLike,
    *,
    passthrough: PathLike | None = None,
    pixel_size_angstrom: float | None = None,
    stacks_folder: PathLike | None = None,
    phase_flipped: str = "auto",
) -> Particles:
    """Every row of a .star, .star.gz or .cs file. No stack is opened: see `require_images`.

    `passthrough` is cryoSPARC's second file; one with the usual name beside `path` is found unasked.
    `pixel_size_angstrom` fills in where the file has none. It never overrides, and is refused if it contradicts.
    `stacks_folder` is where the stacks of a moved project are now.
    `phase_flipped` is "yes", "no", or "auto" for what the file or the refinement's optimiser beside it says.
    """
    file = Path(path)
    with open_input(file) as stream:
        start = stream.read(SNIFFED_BYTES)
    from_cryosparc = start.startswith((NUMPY_MAGIC, STREAM_MAGIC)) or file.suffix.lower() == ".cs"
    if stacks_folder is not None and not os.path.isdir(stacks_folder):
        raise InputError(f"The stacks folder {stacks_folder} is not a folder. Name the one that holds the stacks now.")
    search = StackSearch(_absolute(file), None if stacks_folder is None else Path(stacks_folder).resolve())
    if from_cryosparc:
        particles = read_cryosparc(
            file, None if passthrough is None else Path(passthrough), pixel_size_angstrom, search
        )
    elif passthrough is not None:
        raise InputError(f"A passthrough file goes with a cryoSPARC .cs file, which {file} is not. Leave it out.")
    else:
        refuse_foreign(file, start)
        particles = read_relion(file, pixel_size_angstrom, search)
    return _with_phase_flipping(particles, phase_flipped)


def _with_phase_flipping(particles: Particles, choice: str) -> Particles:
    if choice not in ("auto", "yes", "no"):
        raise InputError(f'phase_flipped must be "auto", "yes" or "no", not {choice!r}.')
    if choice == "yes" and particles.ctf is None:
        raise InputError(f"{particles.path} gives no defocus, so its images cannot be phase-flipped. Leave that out.")
    recorded = recorded_phase_flipping(particles.path) if choice == "auto" else None
    if particles.ctf is None or (choice == "auto" and (recorded is None or recorded.value != "1")):
        return particles
    if recorded is not None:
        log.info("The images are phase-flipped, as %s says.", recorded.file)
    flipped = choice != "no"
    optics = particles.optics.with_columns({labels.PHASE_FLIPPED: np.full(len(particles.optics), int(flipped))})
    return replace(particles, ctf=replace(particles.ctf, phase_flipped=np.full(len(particles), flipped)), optics=optics)


def _absolute(file: Path) -> Path:
    """Links are kept, as the folders around a link may be the project; a ".." has to be followed on the disk."""
    return file.parent.resolve() / file.name if ".." in file.parts else file.absolute()
