"""The protocol "locate asymmetric features"."""

from __future__ import annotations

from typing import Any, ClassVar

from pwem.objects import SetOfParticles
from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

from symstat.errors import InputError
from symstat.io import read_particles
from symstat.options import LocateOptions
from symstat.results.folder import StoredResult
from symstat_plugin.convert.geometry import to_matrices
from symstat_plugin.convert.to_star import item_ids
from symstat_plugin.convert.write_back import Changes, changed_particles, set_matrix
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import EXTRACT_FLAGS, IMAGE_FLAGS
from symstat_plugin.protocols.mates import MATE_OUTPUTS, MateJobProtocol


class SymstatProtLocateFeatures(MateJobProtocol):
    """Tests whether particles refined with symmetry carry an asymmetric feature. If so, it finds the site, the share
    of particles that have it, and the symmetry mate that is each particle's true pose. The outputs are ready for a
    local refinement in C1."""

    _label = "locate asymmetric features"
    _job = "locate"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        **MATE_OUTPUTS,
        "outputSubparticles": SetOfParticles,
        "outputExtracted": SetOfParticles,
    }
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        **EXTRACT_FLAGS,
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
        forms.add_view_classes(form)
        forms.add_min_probability(form, "site")
        forms.advanced(
            form,
            "makeSubparticles",
            params.BooleanParam,
            "Output sub-particles",
            "Also output the same images with their shifts and defocus centred on the site.",
            False,
        )
        forms.add_extraction(form)
        forms.add_image_job_ending(form)

    def _options(self) -> LocateOptions:
        radii = self.innerRadius.get(), self.outerRadius.get()
        if radii[0] is not None and radii[1] is None:
            raise InputError("--radii has an inner radius but no outer one. Give both, or the outer alone.")
        return self._make(
            LocateOptions,
            **self._image_options(),
            **self._extract_options(),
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
        box, sampling = self.image_geometry()
        if self.point_group().order == 1:
            raise InputError("Under C1 there is no symmetry to break. Set --sym to that of the refinement.")
        self._check_class_count(options.classes)
        if options.radii_angstrom and options.radii_angstrom[0] >= box * sampling / 2:
            raise InputError(f"--radii lie outside the box, whose half is {box * sampling / 2:.0f} A. Give less.")

    def _more_outputs(self, result: StoredResult) -> dict[str, Any]:
        outputs = self._extracted(result)
        if "subparticles.star" in result.summary["files"]:
            outputs["outputSubparticles"] = self._subparticles(result, self._found_changes(result))
        return outputs

    def _subparticles(self, result: StoredResult, changes: Changes) -> SetOfParticles:
        table, output = read_particles(result.folder / "subparticles.star"), self._new_particles("Subparticles")
        output.setIsSubparticles(True)
        rows = {item_id: row for row, item_id in enumerate(item_ids(table).tolist())}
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
