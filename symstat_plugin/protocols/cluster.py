"""The protocol "cluster orientations"."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from pwem.objects import Particle, SetOfClasses2D, SetOfParticles, Transform
from pyworkflow.object import String
from pyworkflow.protocol import params

from symstat.errors import InputError
from symstat.options import ClusterOptions
from symstat.results.folder import StoredResult
from symstat_plugin.convert.to_star import CLUSTER
from symstat_plugin.convert.write_back import ClassFiller
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.job import JobProtocol
from symstat_plugin.protocols.statistics import set_spread

# On a set: the symmetry under which its particles' clusters were made.
CLUSTER_SYMMETRY = "_symstatClusterSymmetry"
_METHODS = ("local", "nug")


def add_cluster_count(form: Any) -> None:
    forms.advanced(
        form,
        "numberOfClusters",
        params.IntParam,
        "Orientation clusters",
        "How many groups of similar views. Empty: 10 for icosahedral particles and more for lower symmetries, as far "
        "as the number of particles allows.",
    )


class SymstatProtClusterOrientations(JobProtocol):
    """Groups particles by their view, counting symmetry mates as one orientation. Each pose is moved to the mate
    nearest its cluster's mean. The output shows preferred views, and can go into "asymmetric classes"."""

    _label = "cluster orientations"
    _job = "cluster"
    _possibleOutputs: ClassVar[dict[str, type]] = {"outputClasses": SetOfClasses2D, "outputParticles": SetOfParticles}
    _flags: ClassVar[dict[str, str]] = {
        "--clusters": "numberOfClusters",
        "--restarts": "restarts",
        "--method": "method",
    }

    def _defineParams(self, form: Any) -> None:
        forms.add_input(form, "SetOfParticles", "The particles of a 3D refinement with symmetry imposed.")
        add_cluster_count(form)
        forms.add_distance(form)
        forms.advanced(
            form,
            "restarts",
            params.IntParam,
            "Restarts",
            "K-means starts this many times, and the tightest clusters are kept. Empty: 20, or fewer with NUG.",
        )
        forms.advanced(
            form,
            "method",
            params.EnumParam,
            "Means by",
            "Local iteration uses all members of a cluster. The relaxation of Zhang et al. uses a sample and is slow.",
            0,
            choices=["local iteration", "relaxation (NUG)"],
        )
        forms.add_seed(form)
        forms.add_memory(form)
        forms.add_threads(form)

    def _options(self) -> ClusterOptions:
        return self._make(
            ClusterOptions,
            sym=self._symmetry(),
            seed=self.seed.get(),
            space=forms.SPACES[self.space.get()],
            metric=forms.METRICS[self.metric.get()],
            clusters=self.numberOfClusters.get(),
            restarts=self.restarts.get(),
            method=_METHODS[self.method.get()],
        )

    def _check_input(self, options: ClusterOptions) -> None:
        count = self.inputParticles.get().getSize()
        if (options.clusters or 1) > count:
            raise InputError(f"--clusters is {options.clusters}, more than the {count} particles. Ask for fewer.")

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        particles, classes, numbers = self._new_particles(), self._new_classes(), result.arrays["clusters"]
        setattr(particles, CLUSTER_SYMMETRY, String(result.summary["symmetry"]))
        entries = {entry["number"]: entry for entry in result.summary["clusters"]}
        central_rows = {_central_row(result, entry) for entry in entries.values()}
        pictures = {number: Particle() for number in entries}

        def describe(group: Any) -> None:
            set_spread(group, entries[group.getObjId()])
            pictures[group.getObjId()].setTransform(Transform())
            group.setRepresentative(pictures[group.getObjId()])

        def keep_if_central(row: int, particle: Any) -> None:
            if row in central_rows:
                picture = pictures[particle.getClassId()]
                picture.setLocation(particle.getLocation())
                picture.setSamplingRate(particle.getSamplingRate())
                picture.getTransform().setMatrix(particle.getTransform().getMatrix())

        changes = self._changes(result, class_numbers=numbers, attributes={CLUSTER: numbers})
        self._write_back(changes, particles, ClassFiller(classes, particles, describe), keep_if_central)
        return {"outputClasses": classes, "outputParticles": particles}


def _central_row(result: StoredResult, cluster: dict[str, Any]) -> int:
    """No image is read here, so the member whose view is nearest the mean stands for the cluster."""
    rows = np.flatnonzero(result.arrays["clusters"] == cluster["number"])
    direction = np.reshape(cluster["mean"], (-1, 3))[-1]
    return int(rows[np.argmax(result.arrays["directions"][rows] @ direction)])
