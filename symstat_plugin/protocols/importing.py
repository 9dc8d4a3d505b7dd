"""The protocol "import particles"."""

from __future__ import annotations

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import SetOfParticles
from pyworkflow.object import String
from pyworkflow.protocol import params

from symstat.errors import InputError
from symstat.io import Particles, read_particles, require_images
from symstat.io.refinement import recorded_symmetry
from symstat.jobs.input_checks import collected_warnings
from symstat.options import Source
from symstat_plugin.command import file_stamp
from symstat_plugin.convert.from_star import fill_set
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.base import SymstatProtocol, digest

_LARGEST_FILE_TO_CHECK_BYTES = 20_000_000  # the form must answer at once; the run checks a larger file first of all


class SymstatProtImportParticles(SymstatProtocol):
    """Imports the particles of a 3D refinement from a RELION STAR file or a cryoSPARC .cs file, with their poses, CTF,
    half sets and every optics group. It needs neither program. The stacks are linked, not copied."""

    _label = "import particles"
    _possibleOutputs: ClassVar[dict[str, type]] = {"outputParticles": SetOfParticles}
    _flags: ClassVar[dict[str, str]] = {"--pixel-size": "pixelSize"}

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.recordedSymmetry = String()  # later runs take it where their own field is empty

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Import")
        form.addParam(
            "particlesFile",
            params.FileParam,
            important=True,
            label="Particle file (.star or .cs)",
            help="RELION's run_data.star, of version 1.4 to 5, or cryoSPARC's particles.cs. The stacks are looked for "
            "from the file's folder and from the folders above it.",
        )
        forms.advanced(
            form,
            "passthroughFile",
            params.FileParam,
            "Passthrough file",
            "cryoSPARC's second .cs file. Empty: it is looked for beside the first, under its usual name.",
        )
        forms.advanced(
            form,
            "stacksFolder",
            params.FolderParam,
            "Stacks folder",
            "Where the image stacks are now, if they were moved away from the particle file.",
        )
        forms.advanced(
            form,
            "pixelSize",
            params.FloatParam,
            "Pixel size (Å)",
            "Only for a file that gives none. A value that contradicts the file is refused.",
        )
        forms.advanced(
            form,
            "phaseFlipped",
            params.EnumParam,
            "Images are phase-flipped",
            "Normally the particle file says, or RELION's optimiser beside it.",
            0,
            choices=["as recorded", "yes", "no"],
        )

    def _path(self, name: str) -> str | None:
        text = self._text(name)
        return text and os.path.expanduser(text)

    def _source(self) -> Source:
        return Source(
            self._path("passthroughFile"),
            self.pixelSize.get(),
            self._path("stacksFolder"),
            ("auto", "yes", "no")[self.phaseFlipped.get()],
        )

    def _read(self) -> Particles:
        return read_particles(self._path("particlesFile") or "", **asdict(self._source()))

    def _check(self) -> None:
        path = self._path("particlesFile")
        if path is None or not os.path.isfile(path):
            raise InputError(
                f"There is no file {path!r}. Choose a .star or .cs file." if path else "Choose a particle file."
            )
        self._source()
        if os.path.getsize(path) <= _LARGEST_FILE_TO_CHECK_BYTES:
            require_images(self._read())

    def _insertAllSteps(self) -> None:
        files = [self._path("particlesFile"), self._path("passthroughFile")]
        inputs = digest(files, [file_stamp(file) for file in files if file], asdict(self._source()))
        self._insertFunctionStep(self.importStep, inputs, needsGPU=False)

    def importStep(self, _digest: str) -> None:
        with self._refusals(), collected_warnings() as warnings:
            particles = self._read()
            particles.unique_images()  # warns of a symmetry expansion
            require_images(particles)
            self._forget_outputs()
            output = self._createSetOfParticles()
            fill_set(output, particles, Path(self._getExtraPath("stacks")))
        self._defineOutputs(outputParticles=output)
        recorded = recorded_symmetry(particles.path)
        self.recordedSymmetry.set(recorded and recorded.value)
        self._store(self.recordedSymmetry)
        found = [f"The symmetry is {recorded.value}, as {recorded.file.name} says."] if recorded else []
        self.summaryVar.set("\n".join([*_describe(particles), *found, *particles.notes, *dict.fromkeys(warnings)]))

    def _summary(self) -> list[str]:
        return self.summaryVar.get("").splitlines() if self.isFinished() else ["There are no particles yet."]

    def _methods(self) -> list[str]:
        return self._summary()[:1] * self.isFinished()


def _describe(particles: Particles) -> list[str]:
    groups, sizes = len(np.unique(particles.optics_groups)), np.unique(particles.pixel_size_angstrom)
    lines = [
        f"{len(particles)} particles in {groups} optics group{'s' * (groups > 1)} were imported from "
        f"{particles.path.name}, with their poses."
    ]
    if len(sizes) > 1:
        lines.append(
            f"The pixel sizes range from {sizes[0]:g} to {sizes[-1]:g} A. symstat uses each particle's own; other "
            f"plugins take {particles.pixel_size_angstrom[0]:g} A for all."
        )
    if particles.source == "cryosparc":
        lines.append("The poses follow cryoSPARC's axes: in symstat's forms, Dn means Dny and I means I1.")
    if (particles.image_sign < 0).any():
        lines.append("Protein is dark in these images. symstat allows for that; other plugins may need them inverted.")
    return lines
