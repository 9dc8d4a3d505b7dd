"""The protocol "simulate particles"."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import SetOfParticles
from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

from symstat.errors import InputError
from symstat.io import read_particles
from symstat.options import SimulateOptions
from symstat.symmetry import PointGroup
from symstat_plugin.command import arguments_of
from symstat_plugin.convert.from_star import fill_set
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.base import SymstatProtocol, digest


class SymstatProtSimulateParticles(SymstatProtocol):
    """Simulates a symmetric shell with one bound protein, as a symmetric refinement leaves it: each pose is a random
    symmetry mate of the true one. Use it to try the other protocols on a known answer."""

    _label = "simulate particles"
    _possibleOutputs: ClassVar[dict[str, type]] = {"outputParticles": SetOfParticles}
    _flags: ClassVar[dict[str, str]] = {
        "--particles": "numberOfParticles",
        "--box": "boxSize",
        "--snr": "snr",
        "--occupancy": "occupancy",
        "--asymmetry": "asymmetry",
        "--share": "share",
        "--coupling": "coupling",
        "--site": "Direction_of_the_protein",  # the name that Scipion gives the line
    }

    def _defineParams(self, form: Any) -> None:
        defaults = SimulateOptions()
        form.addSection(label="Simulation")
        forms.add_symmetry(form, default="I2")
        form.addParam(
            "numberOfParticles",
            params.IntParam,
            default=defaults.particles,
            label="Number of particles",
            help="Their orientations are spread evenly.",
        )
        forms.advanced(
            form, "boxSize", params.IntParam, "Box (pixels)", "An even number. The box spans 440 A.", defaults.box
        )
        forms.advanced(
            form,
            "snr",
            params.FloatParam,
            "Signal to noise (dB)",
            "Variance of the signal over that of the noise, in the whole box. -10 dB is a ratio of 0.1.",
            defaults.snr_db,
        )
        forms.advanced(
            form,
            "occupancy",
            params.FloatParam,
            "Occupancy",
            "The share of particles with the bound protein. 0 gives a fully symmetric set.",
            defaults.occupancy,
        )
        site = form.addLine(
            "Direction of the protein", expertLevel=LEVEL_ADVANCED, help="From the centre, as a vector of any length."
        )
        for axis, value in zip("XYZ", defaults.site):
            site.addParam(f"site{axis}", params.FloatParam, default=value, label=axis.lower())
        forms.advanced(
            form, "withCtf", params.BooleanParam, "CTF and shifts?", "No gives centred images without a CTF.", True
        )
        forms.advanced(
            form,
            "asymmetry",
            params.EnumParam,
            "Asymmetry",
            "A bound protein is a case for locating. Subunits that each lie a little differently are one for relaxing. "
            "A domain that each subunit has up or down is one for subunit states.",
            0,
            choices=["one bound protein", "unequal subunits", "subunits with two states"],
        )
        for name, label, help in (
            ("share", "Share of subunits up (0 to 1)", "Before coupling."),
            ("coupling", "Coupling", "What each nearest neighbour that is up adds to the log odds of being up."),
        ):
            forms.advanced(
                form, name, params.FloatParam, label, help, getattr(defaults, name), condition="asymmetry == 2"
            )
        forms.add_seed(form)
        forms.add_threads(form)

    def _options(self) -> SimulateOptions:
        site = self.siteX.get(0.0), self.siteY.get(0.0), self.siteZ.get(0.0)
        if not any(site):
            raise InputError('"Direction of the protein" is 0, 0, 0. Give a direction.')
        return self._make(
            SimulateOptions,
            sym=PointGroup.parse(self.symmetryGroup.get("")).symbol,
            seed=self.seed.get(),
            particles=self.numberOfParticles.get(),
            box=self.boxSize.get(),
            snr_db=self.snr.get(),
            occupancy=self.occupancy.get(),
            site=site,
            asymmetry=("feature", "unequal", "states")[self.asymmetry.get()],
            **({"share": self.share.get(), "coupling": self.coupling.get()} if self.asymmetry.get() == 2 else {}),
            no_ctf=not self.withCtf.get(),
        )

    def _check(self) -> None:
        self._execution()
        if self._options().box % 2:
            raise InputError("--box must be an even number.")

    def _insertAllSteps(self) -> None:
        simulated = digest(arguments_of(self._options()))
        self._insertFunctionStep(self.runJobStep, simulated, needsGPU=False)
        self._insertFunctionStep(self.createOutputStep, simulated, needsGPU=False)

    def runJobStep(self, _digest: str) -> str:
        return self._run_symstat(["simulate", *arguments_of(self._options())])

    def createOutputStep(self, _digest: str) -> None:
        self._forget_outputs()
        output = self._createSetOfParticles()
        with self._refusals():
            fill_set(
                output, read_particles(self.result_folder() / "particles.star"), Path(self._getExtraPath("stacks"))
            )
        self._defineOutputs(outputParticles=output)

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["There are no particles yet."]
        summary = json.loads((self.result_folder() / "summary.json").read_text(encoding="utf-8"))
        options, site = summary["parameters"], ", ".join(f"{value:.0f}" for value in summary["site_angstrom"])
        protein = f"{options['occupancy']:.0%} carry a protein at ({site}) A, or at a symmetry copy of that place"
        if options.get("asymmetry") == "unequal":
            protein = f"{options['occupancy']:.0%} have unequal subunits"
        if options.get("asymmetry") == "states":
            protein = f"Each subunit has its domain at ({site}) A up or down"
        return [
            f"{options['particles']} simulated {summary['symmetry']} particles at {options['snr_db']:g} dB.",
            f"{protein if options['occupancy'] else 'None carries a protein'}.",
        ]

    def _methods(self) -> list[str]:
        return ["The images were simulated with symstat, with white noise.", *self._summary()] * self.isFinished()
