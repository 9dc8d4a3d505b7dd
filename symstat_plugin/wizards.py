"""Previews of the symmetry axes and of the mask radius."""

from __future__ import annotations

from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from pyworkflow.wizard import Wizard

from symstat.errors import InputError
from symstat_plugin import protocols
from symstat_plugin.convert.geometry import from_matrices, pose_source
from symstat_plugin.convert.images import read_with_scipion
from symstat_plugin.convert.sets import enabled_particles, first_particle
from symstat_plugin.protocols.job import require_poses

_IMAGES_IN_PREVIEW = 100


class SymstatSymmetryWizard(Wizard):
    _targets: ClassVar[list[Any]] = [
        (protocol, ["symmetryGroup"])
        for protocol in (
            protocols.SymstatProtSimulateParticles,
            protocols.SymstatProtOrientationStatistics,
            protocols.SymstatProtClusterOrientations,
            protocols.SymstatProtAsymmetricClasses,
            protocols.SymstatProtLocateFeatures,
            protocols.SymstatProtRelaxSymmetry,
            protocols.SymstatProtExploreAsymmetry,
            protocols.SymstatProtSubunitStates,
            protocols.SymstatProtAlignSymmetry,
            protocols.SymstatProtRefineMap,
        )
    ]

    def show(self, form: Any, *_: Any) -> None:
        from symstat_plugin.viewers.previews import SymmetryWindow

        source = form.protocol.getAttributeValue("inputParticles")
        particle = first_particle(source) if source else None
        symbol, program = form.protocol.symmetryGroup.get(""), "relion" if particle is None else pose_source(particle)
        note = "The axes must lie as they do in the map of the refinement."
        if isinstance(form.protocol, protocols.SymstatProtAlignSymmetry):
            program, note = "relion", "The poses and the map will be put on these axes."
        SymmetryWindow(form.root, symbol, program, partial(form.setVar, "symmetryGroup"), note)


class SymstatMaskRadiusWizard(Wizard):
    _targets: ClassVar[list[Any]] = [(protocols.SymstatProtAsymmetricClasses, ["maskRadius"])]

    def show(self, form: Any, *_: Any) -> None:
        from symstat_plugin.viewers.previews import MaskWindow

        protocol = form.protocol
        try:
            if protocol.inputParticles.get() is None:
                raise InputError("Choose the particles first.")
            require_poses(protocol.inputParticles.get(), "Particles")
            sampling, image = protocol.image_geometry()[1], _centred_mean(protocol.inputParticles.get())
        except InputError as error:
            form.showInfo(str(error))
            return
        MaskWindow(form.root, image, sampling, protocol.maskRadius.get(), partial(form.setVar, "maskRadius"))


def _centred_mean(source: Any) -> np.ndarray:
    """One image is too noisy to show where the particle ends."""
    total, count = np.zeros(()), 0
    with closing(enabled_particles(source)) as particles:
        for particle in islice(particles, _IMAGES_IN_PREVIEW):
            x, y = np.rint(from_matrices(particle.getTransform().getMatrix()[None])[1][0]).astype(int)
            total = total + np.roll(np.nan_to_num(read_with_scipion(*particle.getLocation())), (y, x), (0, 1))
            count += 1
    return total / count
