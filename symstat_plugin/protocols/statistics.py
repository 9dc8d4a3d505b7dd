"""The protocol "orientation statistics"."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, ClassVar, Mapping

import numpy as np
from pwem.objects import SetOfClasses, SetOfParticles
from pyworkflow.object import Float
from pyworkflow.protocol import params

from symstat.io import write_particles
from symstat.options import StatsOptions
from symstat.results.folder import StoredResult
from symstat_plugin.convert.images import plain_path
from symstat_plugin.convert.sets import stack_files
from symstat_plugin.convert.to_star import SetContent, as_particles, read_set
from symstat_plugin.convert.write_back import ClassFiller
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.base import digest
from symstat_plugin.protocols.job import JobProtocol, require_poses, set_stamp

_METHODS = ("exact", "local", "nug")


def set_spread(group: Any, entry: Mapping[str, Any]) -> None:
    """Gives a class its mean orientation and spread, as columns for Scipion's viewer and filters."""
    group._symstatMeanRot, group._symstatMeanTilt, group._symstatMeanPsi = map(Float, entry["euler_degrees"])
    group._symstatSpreadDegrees = Float(entry["spread_degrees"])


class SymstatProtOrientationStatistics(JobProtocol):
    """Finds the mean orientation of particles and their spread about it, counting symmetry mates as one orientation.
    It describes each class of a set of classes, and measures how far two refinements of the same particles disagree.
    In the output, every pose is moved to the mate nearest the mean."""

    _label = "orientation statistics"
    _job = "stats"
    _possibleOutputs: ClassVar[dict[str, type]] = {"outputParticles": SetOfParticles, "outputClasses": SetOfClasses}
    _flags: ClassVar[dict[str, str]] = {"--method": "method", "--compare": "comparedParticles"}

    def _defineParams(self, form: Any) -> None:
        forms.add_input(
            form,
            "SetOfParticles, SetOfClasses2D, SetOfClasses3D",
            "Particles with 3D angles. For a set of classes, each class is also described by itself.",
        )
        forms.optional_input(
            form,
            "comparedParticles",
            "SetOfParticles",
            "Compare with",
            "Another refinement of the same images, in the same frame. The angle between the two poses of each "
            "particle is measured, taking the nearest symmetry mates.",
        )
        forms.add_distance(form)
        forms.advanced(
            form,
            "method",
            params.EnumParam,
            "Method",
            "Exact proves a lower bound on the variance. Local is quicker and proves nothing. The relaxation is the "
            "method of Zhang et al., for a few orientations only.",
            0,
            choices=["exact", "local", "relaxation (NUG)"],
        )
        forms.add_seed(form)
        forms.add_memory(form)
        forms.add_threads(form)

    def _by_class(self) -> bool:
        return isinstance(self.inputParticles.get(), SetOfClasses)

    def _compared_star(self) -> str | None:
        return None if self.comparedParticles.get() is None else self._getExtraPath("compared.star")

    def _options(self) -> StatsOptions:
        return self._make(
            StatsOptions,
            sym=self._symmetry(),
            seed=self.seed.get(),
            space=forms.SPACES[self.space.get()],
            metric=forms.METRICS[self.metric.get()],
            method=_METHODS[self.method.get()],
            by_class=self._by_class(),
            compare=self._compared_star(),
        )

    def _check_input(self, options: StatsOptions) -> None:
        if self.comparedParticles.get() is not None:
            require_poses(self.comparedParticles.get(), "Compare with")

    def _star_columns(self, content: SetContent) -> dict[str, np.ndarray]:
        return {"rlnClassNumber": content.values["_classId"].astype(int)} if self._by_class() else {}

    def _insert_more_inputs(self) -> list[Any]:
        stamps = [set_stamp(self.inputParticles), set_stamp(self.comparedParticles)]
        self._insertFunctionStep(self.convertComparedStep, digest(stamps), needsGPU=False)
        return stamps

    def convertComparedStep(self, _digest: str) -> str | None:
        star = self._compared_star()
        if star is None:
            return None
        with self._refusals():
            content = self._prepared(read_set(self.comparedParticles.get()))
            # Images are matched by name, and two imports reach the same stack through different links.
            own = {os.path.realpath(plain_path(name)): name for name in stack_files(self.inputParticles.get())}
            theirs = {name for _, name in content.locations}
            names = {name: own.get(os.path.realpath(plain_path(name)), name) for name in theirs}
            locations = [(index, names[name]) for index, name in content.locations]
            write_particles(star, as_particles(replace(content, locations=locations)))
        return star

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        particles = self._new_particles()
        outputs, filler = {"outputParticles": particles}, None
        if self._by_class():
            source = self.inputParticles.get()
            originals = {group.getObjId(): group.clone() for group in source}
            entries = {entry["number"]: entry for entry in result.summary["classes"]}

            def describe(group: Any) -> None:
                entry = entries[group.getObjId()]
                group.copyInfo(originals[group.getObjId()])
                set_spread(group, entry)
                group._symstatVariance, group._symstatLowerBound = Float(entry["variance"]), Float(entry["lower_bound"])

            outputs["outputClasses"] = self._new_classes(type(source))
            filler = ClassFiller(outputs["outputClasses"], particles, describe)
        angles = {"_symstatAngleToMean": result.arrays["angles_to_mean_degrees"]}
        self._write_back(self._changes(result, attributes=angles), particles, filler)
        return outputs
