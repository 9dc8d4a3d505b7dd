"""What the protocols that give each particle its true mate have in common."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import FSC, SetOfAverages, SetOfClasses2D, SetOfFSCs, SetOfParticles, Volume, VolumeMask

from symstat.errors import InputError
from symstat.io import read_particles
from symstat.results.folder import StoredResult
from symstat_plugin.convert.to_star import item_ids
from symstat_plugin.convert.write_back import Changes, ClassFiller
from symstat_plugin.protocols.image_job import SORTED_OUTPUTS, ImageJobProtocol

_ATTRIBUTES = {
    "_symstatFeatureProbability": "feature_probability",
    "_symstatSiteProbability": "site_probability",
    "_symstatMateProbability": "mate_probability",
    "_symstatStructure": "structures",
}
_COPIES = "_symstatCopies"
MATE_OUTPUTS: dict[str, type] = {
    "outputVolume": Volume,
    "outputDifferenceVolume": Volume,
    "outputSymmetricVolume": Volume,
    "outputMask": VolumeMask,
    "outputFSCs": SetOfFSCs,
    "outputParticles": SetOfParticles,
    "outputWithFeature": SetOfParticles,
    "outputWithoutFeature": SetOfParticles,
    "outputConfident": SetOfParticles,
    "outputClasses": SetOfClasses2D,
    "outputDifferenceAverages": SetOfAverages,
    **SORTED_OUTPUTS,
}


class MateJobProtocol(ImageJobProtocol):
    _more_files: ClassVar[tuple[str, ...]] = ()  # that `_more_outputs` may write

    def _check_class_count(self, classes: int | None) -> None:
        if (classes or 1) > (count := self.inputParticles.get().getSize()):
            raise InputError(f"--classes is {classes}, more than the {count} particles. Ask for fewer.")

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        self._remove_finding()
        outputs = {"outputSymmetricVolume": self._volume(result, "symmetric.mrc")}
        if "asymmetric.mrc" in result.summary["files"]:
            outputs.update(self._map_outputs(result), **self._particle_outputs(result))
        else:
            outputs["outputParticles"] = self._new_particles()
            self._write_back(self._changes(result), outputs["outputParticles"])
        outputs.update(self._more_outputs(result))
        return {name: outputs[name] for name in self._possibleOutputs if name in outputs}

    def _more_outputs(self, result: StoredResult) -> dict[str, Any]:
        raise NotImplementedError

    def _remove_finding(self) -> None:
        """The maps and averages of an earlier run with other parameters."""
        for name in (
            "asymmetric.mrc",
            "difference.mrc",
            "half1.mrc",
            "half2.mrc",
            "mask.mrc",
            "classes.mrcs",
            "differences.mrcs",
            *self._more_files,
        ):
            Path(self._getExtraPath(name)).unlink(missing_ok=True)

    def _map_outputs(self, result: StoredResult) -> dict[str, Any]:
        volume, curves = self._volume(result, "asymmetric.mrc"), self._createSetOfFSCs()
        # The files stay, but not as the volume's half maps: other plugins would post-process those as independent.
        for name in ("half1.mrc", "half2.mrc"):
            self._volume(result, name)
        curves.setObjLabel("FSC, not gold standard")
        for label, name in (("whole map", "fsc"), ("inside the mask", "fsc_site")):
            curve = FSC(objLabel=f"{label} (not gold standard)")
            curve.setData(result.arrays["fsc_frequencies"].tolist(), result.arrays[name].tolist())
            curves.append(curve)
        return {
            "outputVolume": volume,
            "outputDifferenceVolume": self._volume(result, "difference.mrc"),
            "outputMask": self._volume(result, "mask.mrc", VolumeMask),
            "outputFSCs": curves,
        }

    def _found_changes(self, result: StoredResult) -> Changes:
        arrays = result.arrays
        attributes = {attribute: arrays[name] for attribute, name in _ATTRIBUTES.items() if name in arrays}
        if "copy_probabilities" in arrays:
            attributes[_COPIES] = arrays["copy_probabilities"].sum(axis=1)
        return self._changes(result, class_numbers=arrays["classes"], attributes=attributes)

    def _particle_outputs(self, result: StoredResult) -> dict[str, Any]:
        arrays, changes = result.arrays, self._found_changes(result)
        bound = arrays["feature_probability"] >= 0.5
        chosen = {"WithFeature": bound, "WithoutFeature": ~bound}
        if "confident.star" in result.summary["files"]:
            chosen["Confident"] = np.isin(changes.ids, item_ids(read_particles(result.folder / "confident.star")))
        classes, pictures = self._new_classes(), self._representatives(result, "classes.mrcs")
        outputs = self._with_subsets(
            changes,
            chosen,
            lambda particles: ClassFiller(
                classes, particles, lambda own: own.setRepresentative(pictures[own.getObjId()])
            ),
        )
        outputs["outputClasses"] = classes
        outputs["outputDifferenceAverages"] = self._averages(
            self._representatives(result, "differences.mrcs"), "differences"
        )
        return outputs
