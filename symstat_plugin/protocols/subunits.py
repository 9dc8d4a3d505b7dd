"""The protocol "subunit states"."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import SetOfClasses3D, SetOfParticles, Volume, VolumeMask
from pyworkflow.object import Float, Pointer
from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

from symstat.errors import InputError
from symstat.models.priors.census import MOST_ARRANGEMENTS
from symstat.options import MAX_STATES, SubunitsOptions, number_list
from symstat.results.folder import StoredResult
from symstat_plugin.convert.geometry import mate_factors
from symstat_plugin.convert.write_back import Changes, ClassFiller, changed_particles, set_matrix
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import EXTRACT_FLAGS, IMAGE_FLAGS, SORTED_OUTPUTS, ImageJobProtocol

_ATTRIBUTES = {
    "_symstatCount": "counts",
    "_symstatArrangement": "arrangements",
    "_symstatArrangementProbability": "arrangement_probability",
}
_STATES = range(1, MAX_STATES + 1)


STATE_OUTPUTS: dict[str, type] = {
    "outputSubunits": SetOfParticles,
    "outputClasses": SetOfClasses3D,
    **{f"outputState{number}": Volume for number in _STATES},
    "outputDifferenceVolume": Volume,
    "outputSymmetricVolume": Volume,
    "outputMask": VolumeMask,
    "outputParticles": SetOfParticles,
    "outputChosen": SetOfParticles,
    "outputExtracted": SetOfParticles,
    **{f"outputArrangement{number}": SetOfParticles for number in range(1, MOST_ARRANGEMENTS + 1)},
    **SORTED_OUTPUTS,
}


class StateJobProtocol(ImageJobProtocol):
    def _state_outputs(self, result: StoredResult) -> dict[str, Any]:
        arrays, files = result.arrays, result.summary["files"]
        volumes = {f"outputState{number}": f"state{number}.mrc" for number in _STATES}
        volumes.update(outputDifferenceVolume="difference.mrc", outputSymmetricVolume="symmetric.mrc")
        for name in (*volumes.values(), "mask.mrc"):  # of an earlier run with other parameters
            Path(self._getExtraPath(name)).unlink(missing_ok=True)
        outputs = {name: self._volume(result, file) for name, file in volumes.items() if file in files}
        attributes = {attribute: arrays[name] for attribute, name in _ATTRIBUTES.items() if name in arrays}
        changes = self._changes(result, attributes=attributes)
        chosen = {f"Arrangement{n}": arrays["arrangements"] == n for n in np.unique(arrays.get("arrangements", []))}
        if "counts" in arrays:
            chosen["Chosen"] = np.isin(arrays["counts"], result.summary["parameters"].get("counts") or [])
        outputs.update(self._with_subsets(changes, chosen), **self._extracted(result))
        if result.summary["detected"]:
            outputs["outputMask"] = self._volume(result, "mask.mrc", VolumeMask)
            outputs.update(self._expanded(result, changes, outputs))
        return {name: outputs[name] for name in self._possibleOutputs if name in outputs}

    def _expanded(self, result: StoredResult, turned: Changes, volumes: dict[str, Any]) -> dict[str, Any]:
        """A row for each mate of each particle, and the same by state."""
        arrays, subunits, classes = result.arrays, self._new_particles("Subunits"), self._new_classes(SetOfClasses3D)
        classes.setImages(Pointer(self, extended="outputSubunits"))
        filler = ClassFiller(
            classes, subunits, lambda own: own.setRepresentative(volumes[f"outputState{own.getObjId()}"].clone())
        )
        numbers = {"_symstatParticleId": turned.ids, "_rlnRandomSubset": arrays["half_sets"]}
        unmoved = replace(self._changes(result, attributes=numbers), operators=0 * turned.operators)
        factors, states, certainty = mate_factors(turned.group_matrices), arrays["states"], arrays["state_probability"]
        for row, particle in changed_particles(self.inputParticles.get(), unmoved):
            matrix = particle.getTransform().getMatrix().copy()
            for mate, factor in enumerate(factors):
                set_matrix(particle, factor @ matrix)
                particle.setObjId(row * len(factors) + mate + 1)
                particle.setClassId(int(states[row, mate]))
                particle._symstatStateProbability = Float(float(certainty[row, mate]))
                subunits.append(particle)
                filler.add(particle)
        filler.finish()
        return {"outputSubunits": subunits, "outputClasses": classes}


class SymstatProtSubunitStates(StateJobProtocol):
    """Finds where the subunits of a symmetric particle differ, such as domains that are up or down, or partial
    binding. It gives each subunit a state, counts the states per particle, and tests whether neighbours agree. It needs
    no mask and no reference."""

    _label = "subunit states"
    _job = "subunits"
    _possibleOutputs: ClassVar[dict[str, type]] = STATE_OUTPUTS
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        **EXTRACT_FLAGS,
        "--site": "Site__Å_",  # the name that Scipion gives the line
        "--mask": "searchMask",
        "--states": "numberOfStates",
        "--significance": "significance",
        "--count": "chosenCounts",
        "--extract-states": "extractStates",
    }

    def _defineParams(self, form: Any) -> None:
        defaults = SubunitsOptions()
        forms.add_input(form, "SetOfParticles", "The particles of a 3D refinement with symmetry imposed.")
        site = form.addLine(
            "Site (Å)",
            expertLevel=LEVEL_ADVANCED,
            help="The middle of one subunit's changing part, from the centre of the map. Empty: it is sought.",
        )
        for axis in "XYZ":
            site.addParam(f"site{axis}", params.FloatParam, allowsNull=True, label=axis.lower())
        forms.optional_input(
            form,
            "searchMask",
            "VolumeMask",
            "Mask",
            "Round one subunit's changing part. One that covers all subunits alike limits the search for the site.",
        )
        forms.advanced(
            form, "numberOfStates", params.IntParam, "States", "How many states a subunit may have.", defaults.states
        )
        forms.advanced(
            form,
            "significance",
            params.FloatParam,
            "Significance",
            "States are reported if their p-value is below this. The test uses particles that had no part in the fit.",
            defaults.significance,
        )
        forms.advanced(
            form,
            "chosenCounts",
            params.StringParam,
            "Choose particles by count",
            "Also output the particles with so many subunits that are not in state 1, such as 2 or 1,2.",
        )
        forms.add_extraction(form)
        forms.advanced(
            form,
            "extractStates",
            params.StringParam,
            "States to extract",
            "Such as 2. Empty: all.",
            condition="extractImages",
        )
        forms.add_image_job_ending(form)

    def _numbers(self, name: str) -> tuple[int, ...] | None:
        text = self._text(name)
        return number_list(text) if text else None

    def _options(self) -> SubunitsOptions:
        site = tuple(self.getAttributeValue(f"site{axis}") for axis in "XYZ")
        if 0 < site.count(None) < 3:
            raise InputError("--site needs x, y and z. Give all three, or none.")
        return self._make(
            SubunitsOptions,
            **self._image_options(),
            **self._extract_options(),
            site_angstrom=None if None in site else site,
            mask=self._volume_file("searchMask"),
            states=self.numberOfStates.get(),
            significance=self.significance.get(),
            counts=self._numbers("chosenCounts"),
            extract_states=self._numbers("extractStates") if self.extractImages.get() else None,
        )

    def _check_input(self, options: SubunitsOptions) -> None:
        super()._check_input(options)
        box, sampling = self.image_geometry()
        if self.point_group().order == 1:
            raise InputError("Under C1 there is only one subunit. Set --sym to that of the refinement.")
        if options.site_angstrom and np.linalg.norm(options.site_angstrom) >= box * sampling / 2:
            raise InputError(f"--site lies outside the box, whose half is {box * sampling / 2:.0f} A. Give less.")

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        return self._state_outputs(result)
