"""The three steps of a protocol that runs a job on a set of particles: convert, run, write back."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Callable, ClassVar

import numpy as np
from pwem.objects import SetOfClasses2D, SetOfParticles
from pyworkflow.object import Pointer

from symstat.errors import InputError
from symstat.io import symbol_for_source, write_particles
from symstat.report.verdict import methods
from symstat.results.folder import SUMMARY, StoredResult
from symstat.symmetry import PointGroup
from symstat_plugin.command import arguments_of, file_stamp
from symstat_plugin.convert.geometry import pose_source
from symstat_plugin.convert.sets import first_particle, images_of, template_of
from symstat_plugin.convert.to_star import SetContent, as_particles, read_set
from symstat_plugin.convert.write_back import POSE_ATTRIBUTES, Changes, ClassFiller, changed_particles
from symstat_plugin.protocols.ancestry import inherited_symmetry
from symstat_plugin.protocols.base import SymstatProtocol, digest
from symstat_plugin.protocols.wording import misfit, summary_lines


def set_stamp(pointer: Any) -> Any:
    return pointer.get() and (pointer.get().getFileName(), file_stamp(pointer.get().getFileName()))


def require_poses(source: Any, label: str) -> None:
    if source.isEmpty() or (particle := first_particle(source)) is None:
        raise InputError(f'"{label}" has no enabled particles. Choose another set.')
    if not (template_of(source).hasAlignmentProj() and particle.hasTransform()):
        raise InputError(f'"{label}" has no 3D angles. Choose the output of a 3D refinement.')


class JobProtocol(SymstatProtocol):
    _job: ClassVar[str]

    def _options(self) -> Any:
        """The form's values, as the job's class of `symstat.options`."""
        raise NotImplementedError

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        raise NotImplementedError

    def _shared_outputs(self, result: StoredResult, particles: SetOfParticles) -> dict[str, Any]:
        """Those that do not depend on the job, given its outputParticles."""
        return {}

    def _insertAllSteps(self) -> None:
        converted = digest(self._conversion_inputs())
        self._insertFunctionStep(self.convertInputStep, converted, needsGPU=False)
        computed = digest(converted, self._insert_more_inputs(), arguments_of(self._options()))
        self._insertFunctionStep(self.runJobStep, computed, needsGPU=False)
        self._insertFunctionStep(self.createOutputStep, computed, needsGPU=False)

    def _conversion_inputs(self) -> list[Any]:
        return [set_stamp(self.inputParticles)]

    def _insert_more_inputs(self) -> list[Any]:
        """Inserts the steps for the job's other input files, and returns what those files depend on."""
        return []

    def convertInputStep(self, _digest: str) -> list[str]:
        with self._refusals():
            content = self._prepared(read_set(self.inputParticles.get()))
            write_particles(self._star(), as_particles(content, self._star_columns(content)))
        np.save(self._ids_file(), content.ids)
        return [str(self._star()), str(self._ids_file())]

    def _prepared(self, content: SetContent) -> SetContent:
        """Orientations need no CTF, so an incomplete one is no reason to refuse."""
        return content if content.has_whole_ctf() else replace(content, defocus=None)

    def _star_columns(self, content: SetContent) -> dict[str, np.ndarray]:
        return {}

    def runJobStep(self, _digest: str) -> str:
        return self._run_symstat([self._job, str(self._star()), *arguments_of(self._options())])

    def createOutputStep(self, _digest: str) -> None:
        self._forget_outputs()
        with self._refusals():
            result = StoredResult(self.result_folder())
            if result.summary.get("fitting_symmetry"):  # its map would be wrongly symmetrised
                raise InputError(misfit(result.summary))
            outputs = self._create_outputs(result)
            outputs.update(self._shared_outputs(result, outputs["outputParticles"]))
        self._defineOutputs(**outputs)
        inputs = [pointer for _, pointer in self.iterInputAttributes() if pointer.get() is not None]
        for output in outputs.values():
            for pointer in inputs:
                if output is outputs["outputParticles"] and pointer is self.inputParticles:
                    self._defineTransformRelation(pointer, output)
                else:
                    self._defineSourceRelation(pointer, output)

    def _star(self) -> Path:
        return Path(self._getExtraPath("input.star"))

    def _ids_file(self) -> Path:
        return Path(self._getExtraPath("input_ids.npy"))

    def _changes(self, result: StoredResult, **more: Any) -> Changes:
        ids = np.load(self._ids_file())[result.arrays["rows"]]
        return Changes(ids, result.arrays["operators"], result.group.matrices, obsolete=POSE_ATTRIBUTES, **more)

    def _new_particles(self, suffix: str = "") -> SetOfParticles:
        """An empty set with the input's properties."""
        particles = self._createSetOfParticles(suffix)
        particles.copy(images_of(self.inputParticles.get()), copyId=False)
        particles.setAlignmentProj()
        particles.setObjLabel("")
        return particles

    def _new_classes(self, kind: Any = SetOfClasses2D, name: str = "classes") -> Any:
        classes = kind.create(self._getPath(), prefix=name)
        classes.setImages(Pointer(self, extended="outputParticles"))
        return classes

    def _write_back(
        self,
        changes: Changes,
        particles: SetOfParticles,
        filler: ClassFiller | None = None,
        visit: Callable[[int, Any], None] | None = None,
    ) -> None:
        """Fills the set and the classes in one pass. `visit` sees each particle with its row in the result."""
        for row, particle in changed_particles(self.inputParticles.get(), changes):
            particles.append(particle)
            if filler is not None:
                filler.add(particle)
            if visit is not None:
                visit(row, particle)
        if filler is not None:
            filler.finish()

    def _symmetry(self) -> str | None:
        """The form's, or else that of the run that refined the particles."""
        return self._text("symmetryGroup") or inherited_symmetry(self.inputParticles, self.getProject())

    def point_group(self) -> PointGroup:
        """In the axes of the program that refined the particles."""
        symbol, source = self._symmetry(), self.inputParticles.get()
        if symbol is None:
            raise InputError(
                "--sym is empty, and no earlier run names one. Give the point group of the refinement, such as C7, D2 "
                "or I2."
            )
        particle = None if source is None or source.isEmpty() else first_particle(source)
        return PointGroup.parse(symbol if particle is None else symbol_for_source(symbol, pose_source(particle)))

    def _check(self) -> None:
        self.point_group()
        self._execution()
        options = self._options()
        if self.inputParticles.get() is not None:
            require_poses(self.inputParticles.get(), "Particles")
            self._check_input(options)

    def _warnings(self) -> list[str]:
        source = self.inputParticles.get()
        particle = None if source is None or source.isEmpty() else first_particle(source)
        stale = [name[1:] for name in POSE_ATTRIBUTES if hasattr(particle, name)]
        mates, priors = ([name for name in stale if name.startswith(start)] for start in ("symstat", "rln"))
        chosen = (
            "An earlier run chose these particles' mates, and this run chooses them anew. Its output is no longer "
            f"aligned on that feature, and leaves out {', '.join(mates)}."
        )
        moved = f"The priors {', '.join(priors)} would lead a refinement back to the old poses, and are left out."
        return [chosen] * bool(mates) + [moved] * bool(priors)

    def _check_input(self, options: Any) -> None:
        """The checks that need the set."""

    def stored_result(self) -> StoredResult | None:
        folder = self.result_folder()
        return StoredResult(folder) if os.path.exists(folder / SUMMARY) else None

    def _finished_summary(self) -> dict[str, Any] | None:
        # While a continued run is unfinished, the folder still holds the result of the earlier parameters.
        result = self.stored_result() if self.isFinished() else None
        return None if result is None else result.summary

    def _summary(self) -> list[str]:
        summary = self._finished_summary()
        if summary is None:
            return ["There is no result yet. The run log shows the progress."]
        lines = [*summary_lines(summary), *(f"*Warning:* {warning}" for warning in self._warnings())]
        return [self.in_form_words(line) for line in lines]

    def _methods(self) -> list[str]:
        summary = self._finished_summary()
        return [] if summary is None else [methods(summary)]
