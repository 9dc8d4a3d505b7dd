"""The protocol "explore asymmetry"."""

from __future__ import annotations

from typing import Any, ClassVar

from pyworkflow.protocol import params

from symstat.options import ExploreOptions
from symstat.results.folder import StoredResult
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import IMAGE_FLAGS
from symstat_plugin.protocols.mates import MATE_OUTPUTS
from symstat_plugin.protocols.relax import STRUCTURE_OUTPUTS, StructureJobProtocol
from symstat_plugin.protocols.subunits import STATE_OUTPUTS, StateJobProtocol

_SOUGHT_HELP = "If no symmetry is known, or it is C1, the group and its axes are found from the particles."


class SymstatProtExploreAsymmetry(StructureJobProtocol, StateJobProtocol):
    """Start here. It finds which kind of asymmetry a symmetric refinement has hidden: none, several symmetric
    conformations, one compact feature, an ordered structure of lower symmetry, or subunits that each have a state or
    move. The outputs are those of the protocol for that kind. After a refinement in C1, it first finds the symmetry."""

    _label = "explore asymmetry"
    _job = "explore"
    _possibleOutputs: ClassVar[dict[str, type]] = {**STATE_OUTPUTS, **MATE_OUTPUTS, **STRUCTURE_OUTPUTS}
    _flags: ClassVar[dict[str, str]] = {
        **IMAGE_FLAGS,
        "--significance": "significance",
        "--classes": "numberOfClasses",
        "--mask": "searchMask",
    }

    def _defineParams(self, form: Any) -> None:
        forms.add_particles(form, "SetOfParticles", "The particles of a 3D refinement, with symmetry imposed or in C1.")
        forms.add_symmetry(form, label="Symmetry (optional)", help=f"{_SOUGHT_HELP}\n\n{forms.SYMMETRY_HELP}")
        forms.optional_input(
            form,
            "searchMask",
            "VolumeMask",
            "Mask",
            "Look only within this mask. It may lie round one subunit's part, or round all of them.",
        )
        forms.advanced(
            form,
            "significance",
            params.FloatParam,
            "Significance",
            "The chance of any finding in fully symmetric particles.",
            ExploreOptions().significance,
        )
        forms.add_view_classes(form)
        forms.add_image_job_ending(form)

    def _symmetry(self) -> str:
        """Under C1, the command seeks the group."""
        return super()._symmetry() or "C1"

    def _options(self) -> ExploreOptions:
        values = {"significance": self.significance.get(), "classes": self.numberOfClasses.get()}
        return self._make(ExploreOptions, **self._image_options(), **values, mask=self._volume_file("searchMask"))

    def _check_input(self, options: ExploreOptions) -> None:
        super()._check_input(options)
        self._check_class_count(options.classes)

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        return (
            self._state_outputs(result)
            if result.summary["answered_by"] == "subunits"
            else super()._create_outputs(result)
        )
