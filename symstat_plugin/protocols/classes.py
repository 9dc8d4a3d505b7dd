"""The protocol "asymmetric classes"."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from pwem.objects import SetOfAverages, SetOfClasses2D, SetOfParticles
from pyworkflow.object import Float, Integer, String
from pyworkflow.protocol import params

from symstat.errors import InputError
from symstat.options import ClassifyOptions, number_list
from symstat.results.folder import StoredResult
from symstat_plugin.convert.sets import first_particle, images_of, template_of
from symstat_plugin.convert.to_star import CLUSTER, SetContent
from symstat_plugin.convert.write_back import ClassFiller
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.cluster import CLUSTER_SYMMETRY, add_cluster_count
from symstat_plugin.protocols.image_job import IMAGE_FLAGS, SORTED_OUTPUTS, ImageJobProtocol


class SymstatProtAsymmetricClasses(ImageJobProtocol):
    """Makes class averages in which an asymmetric feature shows. The particles are grouped by view, the symmetric
    part of each image is subtracted, and the rest is sorted into classes of equal size. A feature gets a box only if
    noise does not explain it."""

    _label = "asymmetric classes"
    _job = "classify"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        "outputClasses": SetOfClasses2D,
        "outputAverages": SetOfAverages,
        "outputDifferenceAverages": SetOfAverages,
        "outputParticles": SetOfParticles,
        **SORTED_OUTPUTS,
    }
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        "--clusters": "numberOfClusters",
        "--keep-clusters": "keepClusters",
        "--only-clusters": "onlyClusters",
        "--classes": "classesPerCluster",
        "--rounds": "rounds",
        "--mask-radius": "maskRadius",
    }

    def _defineParams(self, form: Any) -> None:
        forms.add_input(
            form,
            "SetOfParticles, SetOfClasses2D",
            'The particles of a 3D refinement with symmetry imposed, or either output of "cluster orientations".',
        )
        forms.advanced(
            form,
            "keepClusters",
            params.BooleanParam,
            "Keep the input's clusters",
            'Particles that come from "cluster orientations" stay in their clusters. No: they are clustered anew, as '
            "other particles always are.",
            True,
        )
        add_cluster_count(form)
        forms.advanced(
            form, "onlyClusters", params.StringParam, "Only these clusters", "Numbers such as 1, 4. Empty: all of them."
        )
        forms.advanced(
            form,
            "classesPerCluster",
            params.IntParam,
            "Classes per cluster",
            "A feature can sit on any symmetry mate, so this should be above the number of mates. Empty: 100 for "
            "icosahedral particles, as far as the number of particles allows.",
        )
        forms.advanced(
            form,
            "maskRadius",
            params.FloatParam,
            "Mask radius (Å)",
            "Features are looked for inside this circle, which the wizard draws. Empty: the particle's radius, with "
            "room for a bound protein.",
        )
        forms.advanced(
            form,
            "rounds",
            params.IntParam,
            "Rounds",
            "Rounds of balanced K-means. More can give purer classes.",
            ClassifyOptions().rounds,
        )
        forms.advanced(
            form,
            "subtractSymmetric",
            params.BooleanParam,
            "Subtract the symmetric map",
            "No classifies the images themselves, as Zhang et al. do. That finds only large features.",
            True,
        )
        forms.add_imaging(form)
        forms.add_seed(form)
        forms.add_memory(form)
        forms.add_scheduler(form)
        forms.add_threads(form)

    def _keeps_clusters(self) -> bool:
        source = self.inputParticles.get()
        return bool(self.keepClusters.get() and source and hasattr(first_particle(source), CLUSTER))

    def _options(self) -> ClassifyOptions:
        keep, only = self._keeps_clusters(), self._text("onlyClusters")
        if keep and self.numberOfClusters.hasValue():
            raise InputError("The particles are in clusters already. Empty --clusters, or set --keep-clusters to No.")
        return self._make(
            ClassifyOptions,
            **self._image_options(),
            clusters=self.numberOfClusters.get(),
            keep_clusters=keep,
            only_clusters=only and number_list(only),
            classes=self.classesPerCluster.get(),
            rounds=self.rounds.get(),
            mask_radius_angstrom=self.maskRadius.get(),
            no_subtract=not self.subtractSymmetric.get(),
        )

    def _check_input(self, options: ClassifyOptions) -> None:
        super()._check_input(options)
        source, (box, sampling) = self.inputParticles.get(), self.image_geometry()
        made_under = template_of(source).getAttributeValue(CLUSTER_SYMMETRY)
        if options.keep_clusters and made_under not in (None, self.point_group().symbol):
            raise InputError(
                f"The input's clusters were made under {made_under}, not {self.point_group()}. Correct --sym, or set "
                "--keep-clusters to No."
            )
        count = images_of(source).getSize()
        total = (options.classes or 1) * (len(set(options.only_clusters or ())) or options.clusters or 1)
        if total > count:
            raise InputError(f"{total} classes are more than the {count} particles. Lower --classes or --clusters.")
        if options.clusters and max(options.only_clusters or [0]) > options.clusters:
            raise InputError(f"--only-clusters names a cluster past the {options.clusters} of --clusters.")
        if (options.mask_radius_angstrom or 0) > box * sampling / 2:
            raise InputError(f"--mask-radius is more than half the box, {box * sampling / 2:.0f} A. Give less.")

    def _star_columns(self, content: SetContent) -> dict[str, np.ndarray]:
        # Whether they are kept or not, so that changing that choice needs no new conversion.
        return {"rlnClassNumber": content.values[CLUSTER].astype(int)}

    def _class_views(self, result: StoredResult) -> dict[int, list[float]]:
        views = {cluster["number"]: cluster["euler_degrees"] for cluster in result.summary["clusters"]}
        return {entry["number"]: views[entry["cluster"]] for entry in result.summary["classes"]}

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        particles, classes = self._new_particles(), self._new_classes()
        setattr(particles, CLUSTER_SYMMETRY, String(result.summary["symmetry"]))
        pictures = self._representatives(result, "classes.mrcs")
        entries = {entry["number"]: entry for entry in result.summary["classes"]}

        def describe(group: Any) -> None:
            entry = entries[group.getObjId()]
            group.setRepresentative(pictures[group.getObjId()])
            group._symstatCluster, group._symstatHighlights = (
                Integer(entry["cluster"]),
                Integer(len(entry["highlights"])),
            )
            group._symstatScore = Float(max((box["score"] for box in entry["highlights"]), default=0))

        clusters = {CLUSTER: result.arrays["clusters"]}
        changes = self._changes(result, class_numbers=result.arrays["classes"], attributes=clusters)
        self._write_back(changes, particles, ClassFiller(classes, particles, describe))
        return {
            "outputClasses": classes,
            "outputAverages": self._averages(pictures, "classes"),
            "outputDifferenceAverages": self._averages(
                self._representatives(result, "differences.mrcs"), "differences"
            ),
            "outputParticles": particles,
        }
