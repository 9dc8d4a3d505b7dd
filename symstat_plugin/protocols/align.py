"""The protocol "find symmetry axes"."""

from __future__ import annotations

from typing import Any, ClassVar

from pwem.objects import SetOfParticles, Volume

from symstat.options import AlignOptions
from symstat.results.folder import StoredResult
from symstat.symmetry import PointGroup
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.image_job import IMAGE_FLAGS, SORTED_OUTPUTS, ImageJobProtocol

_SYMMETRY_HELP = """Empty: the point group that holds best, of Cn, Dn, T, O and I. \
Give one to get its axes instead, such as a subgroup or a symmetry that holds only roughly.

The outputs are on RELION's standard axes, whichever program refined the particles: \
*Dn* has a 2-fold on x, and *I* is I2. For other axes, name the setting, such as Dny or I1; the wizard draws them."""


class SymstatProtAlignSymmetry(ImageJobProtocol):
    """Finds the point group of particles that were refined in C1, with its axes and its centre, and puts the poses and
    the map on RELION's standard axes. The later protocols take the group from this one."""

    _label = "find symmetry axes"
    _job = "align"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        "outputParticles": SetOfParticles,
        "outputVolume": Volume,
        "outputC1Volume": Volume,
        **SORTED_OUTPUTS,
    }
    _flags: ClassVar[dict[str, str]] = IMAGE_FLAGS

    def _defineParams(self, form: Any) -> None:
        forms.add_particles(form, "SetOfParticles", "The particles of a 3D refinement in C1, in any frame.")
        forms.add_symmetry(form, label="Symmetry (empty: find it)", help=_SYMMETRY_HELP)
        forms.add_image_job_ending(form)

    def _symmetry(self) -> str | None:
        """That of the refinement, normally C1, is not the one to look for."""
        return self._text("symmetryGroup")

    def point_group(self) -> PointGroup:
        """The one that is asked for, on RELION's axes. C1 if none is."""
        return PointGroup.parse(self._symmetry() or "C1")

    def _options(self) -> AlignOptions:
        return self._make(AlignOptions, **self._image_options())

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        particles = self._new_particles()
        self._write_back(self._changes(result), particles)
        return {
            "outputParticles": particles,
            "outputVolume": self._volume(result, "map.mrc"),
            "outputC1Volume": self._volume(result, "c1.mrc"),
        }
