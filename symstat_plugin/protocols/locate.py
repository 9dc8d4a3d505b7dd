"""The protocol "locate asymmetric features"."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import FSC, SetOfAverages, SetOfClasses2D, SetOfFSCs, SetOfParticles, Volume, VolumeMask
from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

from symstat.errors import InputError
from symstat.io import read_particles, write_map
from symstat.options import LocateOptions
from symstat.results.folder import StoredResult
from symstat_plugin.convert.geometry import to_matrices
from symstat_plugin.convert.images import resampled
from symstat_plugin.convert.to_star import ITEM_ID
from symstat_plugin.convert.write_back import Changes, ClassFiller, changed_particles, set_matrix
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import IMAGE_FLAGS, ImageJobProtocol

_PROBABILITIES = {
    "_symstatFeatureProbability": "feature_probability",
    "_symstatSiteProbability": "site_probability",
    "_symstatMateProbability": "mate_probability",
}
_COPIES = "_symstatCopies"


class SymstatProtLocateFeatures(ImageJobProtocol):
    """Tests whether particles refined with symmetry carry an asymmetric feature. If so, it finds the site, the share
    of particles that have it, and the symmetry mate that is each particle's true pose. The outputs are ready for a
    local refinement in C1."""

    _label = "locate asymmetric features"
    _job = "locate"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        "outputVolume": Volume,
        "outputDifferenceVolume": Volume,
        "outputSymmetricVolume": Volume,
        "outputMask": VolumeMask,
        "outputFSCs": SetOfFSCs,
        "outputParticles": SetOfParticles,
        "outputWithFeature": SetOfParticles,
        "outputWithoutFeature": SetOfParticles,
        "outputConfident": SetOfParticles,
        "outputSubparticles": SetOfParticles,
        "outputClasses": SetOfClasses2D,
        "outputDifferenceAverages": SetOfAverages,
    }
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        "--radii": "Search_radii__Å_",  # the name that Scipion gives the line
        "--search-mask": "searchMask",
        "--feature-radius": "featureRadius",
        "--significance": "significance",
        "--max-sites": "maxSites",
        "--classes": "numberOfClasses",
        "--min-probability": "minProbability",
        "--subparticles": "makeSubparticles",
    }

    def _defineParams(self, form: Any) -> None:
        defaults = LocateOptions()
        forms.add_input(form, "SetOfParticles", "The particles of a 3D refinement with symmetry imposed.")
        radii = form.addLine(
            "Search radii (Å)",
            expertLevel=LEVEL_ADVANCED,
            help="Search only between these distances from the centre, such as outside the shell. Empty: everywhere.",
        )
        radii.addParam("innerRadius", params.FloatParam, allowsNull=True, label="inner")
        radii.addParam("outerRadius", params.FloatParam, allowsNull=True, label="outer")
        forms.optional_input(
            form,
            "searchMask",
            "VolumeMask",
            "Search mask",
            "Search only where this mask, or a symmetry copy of it, is over 0.5.",
        )
        forms.advanced(
            form,
            "featureRadius",
            params.FloatParam,
            "Feature radius (Å)",
            "The radius of a ball that holds the feature. Empty: it is measured.",
        )
        forms.advanced(
            form,
            "significance",
            params.FloatParam,
            "Significance",
            "A site is reported if its p-value is below this. The test uses data that had no part in the search.",
            defaults.significance,
        )
        forms.advanced(
            form,
            "maxSites",
            params.IntParam,
            "Most sites to report",
            "The poses and the maps always follow the best site.",
            defaults.max_sites,
        )
        forms.advanced(
            form,
            "numberOfClasses",
            params.IntParam,
            "Class averages",
            "How many averages to make by the assigned views. Empty: as suits the particle count, up to 1,000.",
        )
        forms.advanced(
            form,
            "minProbability",
            params.FloatParam,
            "Confident above (0 to 1)",
            "Also output the particles whose site is at least this certain, such as 0.9. Empty: no such set.",
        )
        forms.advanced(
            form,
            "makeSubparticles",
            params.BooleanParam,
            "Output sub-particles",
            "Also output the same images with their shifts and defocus centred on the site. Extract them anew, with "
            "recentring, to get a smaller box.",
            False,
        )
        forms.add_imaging(form)
        forms.add_seed(form)
        forms.add_memory(form)
        forms.add_scheduler(form)
        forms.add_threads(form)

    def _options(self) -> LocateOptions:
        radii = self.innerRadius.get(), self.outerRadius.get()
        if radii[0] is not None and radii[1] is None:
            raise InputError("--radii has an inner radius but no outer one. Give both, or the outer alone.")
        return self._make(
            LocateOptions,
            **self._image_options(),
            radii_angstrom=None if radii[1] is None else (radii[0] or 0.0, radii[1]),
            search_mask=self._volume_file("searchMask"),
            feature_radius_angstrom=self.featureRadius.get(),
            significance=self.significance.get(),
            max_sites=self.maxSites.get(),
            classes=self.numberOfClasses.get(),
            min_probability=self.minProbability.get(),
            subparticles=self.makeSubparticles.get(),
        )

    def _check_input(self, options: LocateOptions) -> None:
        super()._check_input(options)
        count, (box, sampling) = self.inputParticles.get().getSize(), self.image_geometry()
        if self.point_group().order == 1:
            raise InputError("Under C1 there is no symmetry to break. Set --sym to that of the refinement.")
        if (options.classes or 1) > count:
            raise InputError(f"--classes is {options.classes}, more than the {count} particles. Ask for fewer.")
        if options.radii_angstrom and options.radii_angstrom[0] >= box * sampling / 2:
            raise InputError(f"--radii lie outside the box, whose half is {box * sampling / 2:.0f} A. Give less.")

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        outputs = {"outputSymmetricVolume": self._volume(result, "symmetric.mrc")}
        if result.summary["detected"]:
            outputs.update(self._map_outputs(result), **self._particle_outputs(result))
        else:
            self._remove_finding()
            outputs["outputParticles"] = self._new_particles()
            self._write_back(self._changes(result, obsolete=[*_PROBABILITIES, _COPIES]), outputs["outputParticles"])
        return {name: outputs[name] for name in self._possibleOutputs if name in outputs}

    def _remove_finding(self) -> None:
        """The maps and averages of an earlier run with other parameters."""
        maps = [f"{name}.mrc" for name in ("asymmetric", "difference", "half1", "half2", "mask")]
        for name in (*maps, "classes.mrcs", "differences.mrcs"):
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
        for label, name in (("whole map", "fsc"), ("inside the site's mask", "fsc_site")):
            curve = FSC(objLabel=label)
            curve.setData(result.arrays["fsc_frequencies"].tolist(), result.arrays[name].tolist())
            curves.append(curve)
        return {
            "outputVolume": volume,
            "outputDifferenceVolume": self._volume(result, "difference.mrc"),
            "outputMask": self._volume(result, "mask.mrc", VolumeMask),
            "outputFSCs": curves,
        }

    def _particle_outputs(self, result: StoredResult) -> dict[str, Any]:
        arrays = result.arrays
        attributes = {attribute: arrays[name] for attribute, name in _PROBABILITIES.items()}
        if "copy_probabilities" in arrays:
            attributes[_COPIES] = arrays["copy_probabilities"].sum(axis=1)
        changes = self._changes(result, class_numbers=arrays["classes"], attributes=attributes, obsolete=[_COPIES])
        bound = arrays["feature_probability"] >= 0.5
        chosen = {"WithFeature": bound, "WithoutFeature": ~bound}
        if "confident.star" in result.summary["files"]:
            chosen["Confident"] = np.isin(changes.ids, _item_ids(read_particles(result.folder / "confident.star")))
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
        if "subparticles.star" in result.summary["files"]:
            outputs["outputSubparticles"] = self._subparticles(result, changes)
        return outputs

    def _subparticles(self, result: StoredResult, changes: Changes) -> SetOfParticles:
        table, output = read_particles(result.folder / "subparticles.star"), self._new_particles("Subparticles")
        output.setIsSubparticles(True)
        rows = {item_id: row for row, item_id in enumerate(_item_ids(table).tolist())}
        matrices = to_matrices(table.poses, table.origins_angstrom / table.pixel_size_angstrom[:, None])
        for _, particle in changed_particles(self.inputParticles.get(), changes):
            row = rows.get(particle.getObjId())
            if row is None:
                continue
            set_matrix(particle, matrices[row])
            if (ctf := table.ctf) is not None:
                particle.getCTF().setStandardDefocus(
                    ctf.defocus_u_angstrom[row], ctf.defocus_v_angstrom[row], ctf.defocus_angle_degrees[row]
                )
            output.append(particle)
        return output


def _item_ids(particles: Any) -> np.ndarray:
    return particles.table.numbers(ITEM_ID).astype(int)
