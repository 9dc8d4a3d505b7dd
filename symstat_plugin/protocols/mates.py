"""What the protocols that give each particle its true mate have in common."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import FSC, SetOfAverages, SetOfClasses2D, SetOfFSCs, SetOfParticles, Volume, VolumeMask

from symstat.errors import InputError
from symstat.io import read_particles, write_map
from symstat.results.folder import StoredResult
from symstat_plugin.convert.images import resampled
from symstat_plugin.convert.to_star import ITEM_ID
from symstat_plugin.convert.write_back import Changes, ClassFiller
from symstat_plugin.protocols.image_job import ImageJobProtocol

_ATTRIBUTES = {
    "_symstatFeatureProbability": "feature_probability",
    "_symstatSiteProbability": "site_probability",
    "_symstatMateProbability": "mate_probability",
    "_symstatStructure": "structures",
}
_COPIES = "_symstatCopies"
_OWN = [*_ATTRIBUTES, _COPIES]  # an earlier job's values would describe other poses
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
}


def item_ids(particles: Any) -> np.ndarray:
    return particles.table.numbers(ITEM_ID).astype(int)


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
            self._write_back(self._changes(result, obsolete=_OWN), outputs["outputParticles"])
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

    def _volume(self, result: StoredResult, name: str, kind: type = Volume) -> Any:
        path, sampling = self._getExtraPath(name), self.image_geometry()[1]
        values = resampled(result.image(name), self._to_particle_box(result, smooth=kind is not VolumeMask))
        write_map(path, values.clip(0, 1) if kind is VolumeMask else values, sampling)
        volume = kind(location=path)
        volume.setSamplingRate(sampling)
        return volume

    def _map_outputs(self, result: StoredResult) -> dict[str, Any]:
        volume, curves = self._volume(result, "asymmetric.mrc"), self._createSetOfFSCs()
        volume.setHalfMaps([self._volume(result, name).getFileName() for name in ("half1.mrc", "half2.mrc")])
        for label, name in (("whole map", "fsc"), ("inside the mask", "fsc_site")):
            curve = FSC(objLabel=label)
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
        return self._changes(result, class_numbers=arrays["classes"], attributes=attributes, obsolete=_OWN)

    def _particle_outputs(self, result: StoredResult) -> dict[str, Any]:
        arrays, changes = result.arrays, self._found_changes(result)
        bound = arrays["feature_probability"] >= 0.5
        chosen = {"WithFeature": bound, "WithoutFeature": ~bound}
        if "confident.star" in result.summary["files"]:
            chosen["Confident"] = np.isin(changes.ids, item_ids(read_particles(result.folder / "confident.star")))
        # Scipion cannot open or join an empty set.
        subsets = {name: self._new_particles(name) for name, rows in chosen.items() if rows.any()}

        def sort(row: int, particle: Any) -> None:
            for name, subset in subsets.items():
                if chosen[name][row]:
                    subset.append(particle)

        particles, classes = self._new_particles(), self._new_classes()
        pictures = self._representatives(result, "classes.mrcs")
        filler = ClassFiller(classes, particles, lambda group: group.setRepresentative(pictures[group.getObjId()]))
        self._write_back(changes, particles, filler, sort)
        outputs = {f"output{name}": subset for name, subset in subsets.items()}
        outputs.update(outputParticles=particles, outputClasses=classes)
        outputs["outputDifferenceAverages"] = self._averages(
            self._representatives(result, "differences.mrcs"), "differences"
        )
        return outputs
