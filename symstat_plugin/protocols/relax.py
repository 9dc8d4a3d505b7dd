"""The protocol "relax symmetry"."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pwem.objects import SetOfParticles, Volume, VolumeMask
from pyworkflow.protocol import params

from symstat.options import MAX_STRUCTURES, RelaxOptions
from symstat.results.folder import StoredResult
from symstat.symmetry.subgroups import target_subgroups
from symstat_plugin.convert.geometry import CRYOSPARC_MARK
from symstat_plugin.convert.write_back import changed_particles
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import IMAGE_FLAGS
from symstat_plugin.protocols.mates import MATE_OUTPUTS, MateJobProtocol

_VOLUMES = {
    "outputStandardVolume": "standard.mrc",
    "outputVariationVolume": "variation.mrc",
    **{f"outputVolume{number}": f"asymmetric{number}.mrc" for number in range(2, MAX_STRUCTURES + 1)},
}


STRUCTURE_OUTPUTS: dict[str, type] = {
    "outputStandardParticles": SetOfParticles,
    **dict.fromkeys(_VOLUMES, Volume),
    "outputStandardMask": VolumeMask,
    **{f"outputStructure{number}": SetOfParticles for number in range(1, MAX_STRUCTURES + 1)},
}


class StructureJobProtocol(MateJobProtocol):
    _more_files: ClassVar[tuple[str, ...]] = (*_VOLUMES.values(), "standard_mask.mrc")

    def _more_outputs(self, result: StoredResult) -> dict[str, Any]:
        summary = result.summary
        outputs = {name: self._volume(result, file) for name, file in _VOLUMES.items() if file in summary["files"]}
        if "standard.star" in summary["files"]:
            changes, standard = self._found_changes(result), self._new_particles("Standard")
            operators = changes.group_matrices @ np.array(summary["standard_rotation"]).T
            # The standard frame is RELION's, whichever program refined the particles.
            moved = replace(changes, group_matrices=operators, obsolete=[*changes.obsolete, CRYOSPARC_MARK])
            self._write_back(moved, standard)
            outputs["outputStandardParticles"] = standard
            outputs["outputStandardMask"] = self._volume(result, "standard_mask.mrc", VolumeMask)
        if len(summary.get("structures", ())) > 1:
            numbers = result.arrays["structures"]
            sets = {number: self._new_particles(f"Structure{number}") for number in set(numbers.tolist()) - {0}}
            for row, particle in changed_particles(self.inputParticles.get(), self._found_changes(result)):
                if numbers[row]:
                    sets[numbers[row]].append(particle)
            outputs.update({f"outputStructure{number}": own for number, own in sets.items()})
        return outputs


class SymstatProtRelaxSymmetry(StructureJobProtocol):
    """Tests whether particles refined with symmetry really have a lower one, such as unequal subunits, a spiral, a
    portal or an ordered genome. If so, it names the true point group, and finds the map and each particle's true pose.
    It needs no reference."""

    _label = "relax symmetry"
    _job = "relax"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        **MATE_OUTPUTS,
        **STRUCTURE_OUTPUTS,
    }
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        "--to": "targetSymmetry",
        "--mask": "searchMask",
        "--start": "startVolume",
        "--structures": "numberOfStructures",
        "--search-resolution": "searchResolution",
        "--significance": "significance",
        "--classes": "numberOfClasses",
        "--min-probability": "minProbability",
    }

    def _defineParams(self, form: Any) -> None:
        defaults = RelaxOptions()
        forms.add_input(form, "SetOfParticles", "The particles of a 3D refinement with symmetry imposed.")
        forms.advanced(
            form,
            "targetSymmetry",
            params.StringParam,
            "Relax only to",
            "A subgroup, such as T for I or C7 for D7. Empty: as far as the data go.",
        )
        forms.optional_input(
            form,
            "searchMask",
            "VolumeMask",
            "Mask",
            "Look for differences only within this mask. One symmetry copy is enough.",
        )
        forms.optional_input(
            form,
            "startVolume",
            "Volume",
            "Starting map",
            "An asymmetric map on the axes of the refinement. Empty: start from the data alone.",
        )
        forms.advanced(
            form,
            "numberOfStructures",
            params.IntParam,
            "Structures",
            "Empty: as many as unseen particles show. Symmetric particles are set apart in any case.",
            defaults.structures,
        )
        forms.advanced(
            form,
            "searchResolution",
            params.FloatParam,
            "Search resolution (Å)",
            "Choose the mates at no finer a resolution. Empty: as fine as helps, up to the working resolution.",
        )
        forms.advanced(
            form,
            "significance",
            params.FloatParam,
            "Significance",
            "A structure is reported if its p-value is below this. The test uses particles that had no part in "
            "the fit.",
            defaults.significance,
        )
        forms.add_view_classes(form)
        forms.add_min_probability(form, "mate")
        forms.add_image_job_ending(form)

    def _options(self) -> RelaxOptions:
        return self._make(
            RelaxOptions,
            **self._image_options(),
            to=self._text("targetSymmetry"),
            mask=self._volume_file("searchMask"),
            start=self._volume_file("startVolume"),
            structures=self.numberOfStructures.get(),
            search_resolution_angstrom=self.searchResolution.get(),
            significance=self.significance.get(),
            classes=self.numberOfClasses.get(),
            min_probability=self.minProbability.get(),
        )

    def _check_input(self, options: RelaxOptions) -> None:
        super()._check_input(options)
        target_subgroups(self.point_group(), options.to)
        self._check_class_count(options.classes)
