"""The protocol "subunit states"."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import SetOfClasses3D, SetOfParticles, SetOfVolumes, Volume, VolumeMask
from pyworkflow.object import Float, Pointer
from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

from symstat.errors import InputError
from symstat.options import MAX_ARRANGEMENTS, MAX_SITES, MAX_STATES, SubunitsOptions, number_list
from symstat.results.folder import StoredResult, StoredSite, motion_name, name_at_site
from symstat.results.populations import label_of
from symstat_plugin.convert.geometry import mate_factors
from symstat_plugin.convert.write_back import Changes, ClassFiller, changed_particles, set_matrix
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import EXTRACT_FLAGS, IMAGE_FLAGS, SORTED_OUTPUTS, ImageJobProtocol

_ATTRIBUTES = {
    "_symstatCount": "counts",
    "_symstatArrangement": "arrangements",
    "_symstatArrangementProbability": "arrangement_probability",
}
_OF_SUBUNITS = {
    "_symstatStateProbability": "state_probability",
    "_symstatMotion": "motion",
    "_symstatMotionError": "motion_error",
    "_symstatMotion2": "motion2",
    "_symstatMotion2Error": "motion2_error",
}
_STATES, _FURTHER_SITES = range(1, MAX_STATES + 1), range(2, MAX_SITES + 1)


STATE_OUTPUTS: dict[str, type] = {
    "outputSubunits": SetOfParticles,
    "outputClasses": SetOfClasses3D,
    "outputMotion": SetOfVolumes,
    **{f"outputSubunits{site}": SetOfParticles for site in _FURTHER_SITES},
    **{f"outputClasses{site}": SetOfClasses3D for site in _FURTHER_SITES},
    **{f"outputMask{site}": VolumeMask for site in _FURTHER_SITES},
    **{f"outputState{number}": Volume for number in _STATES},
    "outputDifferenceVolume": Volume,
    "outputSymmetricVolume": Volume,
    "outputMask": VolumeMask,
    "outputParticles": SetOfParticles,
    "outputChosen": SetOfParticles,
    "outputExtracted": SetOfParticles,
    **{f"outputArrangement{number}": SetOfParticles for number in range(1, MAX_ARRANGEMENTS + 1)},
    **SORTED_OUTPUTS,
}


class StateJobProtocol(ImageJobProtocol):
    def _state_outputs(self, result: StoredResult) -> dict[str, Any]:
        arrays, files = result.arrays, result.summary["files"]
        volumes = {f"outputState{number}": f"state{number}.mrc" for number in _STATES}
        volumes.update(outputDifferenceVolume="difference.mrc", outputSymmetricVolume="symmetric.mrc")
        for pattern in (*volumes.values(), "mask.mrc", "motion?.mrc", "site?_*.mrc"):  # of a run with other parameters
            for path in Path(self._getExtraPath()).glob(pattern):
                path.unlink()
        outputs = {name: self._volume(result, file) for name, file in volumes.items() if file in files}
        attributes = {attribute: arrays[name] for attribute, name in _ATTRIBUTES.items() if name in arrays}
        changes = self._changes(result, attributes=attributes)
        chosen = {f"Arrangement{n}": arrays["arrangements"] == n for n in np.unique(arrays.get("arrangements", []))}
        if "counts" in arrays:
            chosen["Chosen"] = np.isin(arrays["counts"], result.summary["parameters"].get("counts") or [])
        outputs.update(self._with_subsets(changes, chosen), **self._extracted(result))
        for own in result.summary.get("arrangements", ()):
            if (name := f"outputArrangement{own['number']}") in outputs:
                outputs[name].setObjLabel(f"arrangement {label_of(own)}")
        count = 1 + len(result.summary.get("further_sites", ())) if result.summary["detected"] else 0
        for site in range(1, count + 1):
            outputs.update(self._of_site(result, changes, site, outputs))
        return {name: outputs[name] for name in self._possibleOutputs if name in outputs}

    def _of_site(self, result: StoredResult, turned: Changes, site: int, first: dict[str, Any]) -> dict[str, Any]:
        """A row for each mate of each particle, the same by state or by step of the path, and the site's mask."""
        own, suffix = (result, "") if site == 1 else (StoredSite(result, site), str(site))
        motion, arrays = own.summary.get("motion"), own.arrays
        files = [f"state{state['number']}.mrc" for state in own.summary["states"]]
        files += [motion_name(step + 1) for step in range(len(motion["frame_places"][0]))] if motion else []
        known = [first.get(f"outputState{number}") if site == 1 else None for number in range(1, len(files) + 1)]
        volumes = [made or self._volume(result, name_at_site(file, site)) for made, file in zip(known, files)]
        subunits, classes = (
            self._new_particles(f"Subunits{suffix}"),
            self._new_classes(SetOfClasses3D, f"classes{suffix}"),
        )
        outputs = {f"outputSubunits{suffix}": subunits, f"outputClasses{suffix}": classes}
        outputs[f"outputMask{suffix}"] = self._volume(result, name_at_site("mask.mrc", site), VolumeMask)
        if motion and site == 1:
            series = outputs["outputMotion"] = self._createSetOfVolumes("Motion")
            series.setSamplingRate(volumes[0].getSamplingRate())
            for volume in volumes:
                series.append(volume.clone())
        classes.setImages(Pointer(self, extended=f"outputSubunits{suffix}"))
        filler = ClassFiller(classes, subunits, lambda one: one.setRepresentative(volumes[one.getObjId() - 1].clone()))
        stored = {name: name_at_site(array, site) for name, array in _OF_SUBUNITS.items()}
        values = {name: result.arrays[array] for name, array in stored.items() if array in result.arrays}
        numbers = {"_symstatParticleId": turned.ids, "_rlnRandomSubset": arrays["half_sets"]}
        unmoved = replace(self._changes(result, attributes=numbers), operators=0 * turned.operators)
        factors, states = mate_factors(turned.group_matrices), arrays["states"]
        for row, particle in changed_particles(self.inputParticles.get(), unmoved):
            matrix = particle.getTransform().getMatrix().copy()
            for mate, factor in enumerate(factors):
                set_matrix(particle, factor @ matrix)
                particle.setObjId(row * len(factors) + mate + 1)
                particle.setClassId(int(states[row, mate]))
                for name, by_mate in values.items():
                    setattr(particle, name, Float(float(by_mate[row, mate])))
                subunits.append(particle)
                filler.add(particle)
        filler.finish()
        return outputs


class SymstatProtSubunitStates(StateJobProtocol):
    """Finds where the subunits of a symmetric particle differ, such as domains that are up or down, or partial binding.
    It tells distinct states from continuous motion, gives each subunit its state or its place, and tests whether
    neighbours and sites are linked. It needs no mask and no reference."""

    _label = "subunit states"
    _job = "subunits"
    _possibleOutputs: ClassVar[dict[str, type]] = STATE_OUTPUTS
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        **EXTRACT_FLAGS,
        "--site": "Site__Å_",  # the name that Scipion gives the line
        "--mask": "searchMask",
        "--states": "numberOfStates",
        "--max-sites": "maxSites",
        "--keep-mates": "keepMates",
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
        forms.optional_input(
            form, "secondMask", "VolumeMask", "Second mask", "Round a second site of the same subunit."
        )
        forms.advanced(
            form,
            "moreSites",
            params.StringParam,
            "More sites (Å)",
            "Further sites of the same subunit, such as 60 10 20; 5 -5 -50.",
        )
        forms.advanced(form, "maxSites", params.IntParam, "Most sites", "Empty: those that are given, or else up to 3.")
        forms.advanced(form, "numberOfStates", params.IntParam, "States", "Empty: as many as unseen particles show.")
        forms.advanced(
            form,
            "keepMates",
            params.BooleanParam,
            "Keep the mates",
            "For the output of an earlier run: its poses stay, and each copy of the site gets its own share.",
            False,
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

    def _more_sites(self) -> tuple[tuple[float, ...], ...]:
        text = (self._text("moreSites") or "").replace(",", " ")
        try:
            return tuple(tuple(map(float, site.split())) for site in text.split(";") if site.strip())
        except ValueError as error:
            raise InputError("More sites takes x, y and z of each, such as 60 10 20; 5 -5 -50.") from error

    def _options(self) -> SubunitsOptions:
        site = tuple(self.getAttributeValue(f"site{axis}") for axis in "XYZ")
        if 0 < site.count(None) < 3:
            raise InputError("--site needs x, y and z. Give all three, or none.")
        sites = (*([] if None in site else [site]), *self._more_sites())
        masks = tuple(filter(None, map(self._volume_file, ("searchMask", "secondMask"))))
        return self._make(
            SubunitsOptions,
            **self._image_options(),
            **self._extract_options(),
            site_angstrom=next(iter(sites), None),
            mask=next(iter(masks), None),
            states=self.numberOfStates.get(),
            max_sites=self.maxSites.get(),
            keep_mates=bool(self.keepMates.get()),
            more_sites_angstrom=sites[1:],
            more_masks=masks[1:],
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
