"""The protocol "refine map"."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pwem.objects import FSC, SetOfClasses3D, SetOfFSCs, SetOfParticles, Volume, VolumeMask
from pyworkflow.protocol import params

from symstat.errors import InputError
from symstat.io import labels, read_particles, symbol_for_source
from symstat.options import REFINABLE_JOBS, RefineOptions
from symstat.results.folder import SUMMARY, StoredResult
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import relaxed_subgroup
from symstat_plugin.command import arguments_of, file_stamp
from symstat_plugin.convert.geometry import CRYOSPARC_MARK, pose_source, to_matrices
from symstat_plugin.convert.sets import first_particle
from symstat_plugin.convert.to_star import item_ids
from symstat_plugin.convert.write_back import POSE_ATTRIBUTES, Changes, ClassFiller
from symstat_plugin.protocols import forms
from symstat_plugin.protocols.ancestry import origin_of
from symstat_plugin.protocols.image_job import ImageJobProtocol

_PARTICLES_HELP = """The outputParticles of "explore asymmetry", "locate asymmetric features", "relax symmetry", \
"subunit states" or "find symmetry axes". Then leave the symmetry empty: that run says which maps to make, in which \
groups. Or any refined particles, with their symmetry."""
_SYMMETRY_HELP = "Empty: as the symstat run that made the particles has found, or else that of their refinement."
_COLUMNS = (labels.HALF_SET, "symstatMap", "symstatMateProbability")


class SymstatProtRefineMap(ImageJobProtocol):
    """Refines each particle's pose, shift and symmetry mate locally, in two independent half sets and at the images'
    own pixel size. It gives half maps, the gold-standard FSC, a sharpened map and the local resolution, for each
    structure, conformation or arrangement that an earlier run has found."""

    _label = "refine map"
    _job = "refine"
    _possibleOutputs: ClassVar[dict[str, type]] = {
        "outputVolume": Volume,
        "outputSharpenedVolume": Volume,
        "outputLocalResolution": Volume,
        "outputMask": VolumeMask,
        "outputFSCs": SetOfFSCs,
        "outputParticles": SetOfParticles,
        "outputClasses": SetOfClasses3D,
        "outputUnfit": SetOfParticles,
    }
    _flags: ClassVar[dict[str, str]] = {
        "--relax": "relaxedSymmetry",
        "--mask": "searchMask",
        "--b-factor": "bFactor",
        "--resolution": "resolution",
        "--contrast": "contrast",
    }

    def _defineParams(self, form: Any) -> None:
        forms.add_particles(form, "SetOfParticles", _PARTICLES_HELP)
        forms.add_symmetry(form, label="Symmetry (optional)", help=f"{_SYMMETRY_HELP}\n\n{forms.SYMMETRY_HELP}")
        relax_help = (
            "With a symmetry given: also choose each particle's mate under this larger group, such as C6 for C1."
        )
        forms.advanced(form, "relaxedSymmetry", params.StringParam, "Relax from", relax_help)
        mask_help = "After the whole particle, refine on this part alone, and measure the FSC there."
        forms.optional_input(form, "searchMask", "VolumeMask", "Mask", mask_help)
        b_help = "A negative value to sharpen by. Empty: from the Guinier plot."
        forms.advanced(form, "bFactor", params.FloatParam, "B-factor (Å²)", b_help)
        coarser_help = "Makes the maps on coarser pixels, which saves time and memory. Empty: the images' own pixels."
        forms.advanced(form, "resolution", params.FloatParam, "Finest resolution (Å)", coarser_help)
        for add in (forms.add_contrast, forms.add_seed, forms.add_memory, forms.add_scheduler, forms.add_threads):
            add(form)

    def _search(self) -> Any:
        """The run whose whole result is refined, if no symmetry is given and the particles are its main output."""
        run, output = origin_of(self.inputParticles, self.getProject())
        wanted = output == "outputParticles" and not self._text("symmetryGroup")
        return run if wanted and getattr(run, "_job", None) in REFINABLE_JOBS else None

    def _symmetry(self) -> str | None:
        if self._search() is None and not self._text("symmetryGroup") and self._has_chosen_mates():
            raise InputError(
                "An earlier run chose these particles' mates, which the symmetry of their refinement would average "
                "away. Give --sym, such as C1, and perhaps --relax; or choose that run's outputParticles."
            )
        return super()._symmetry()

    def _has_chosen_mates(self) -> bool:
        source = self.inputParticles.get()
        particle = None if source is None or source.isEmpty() else first_particle(source)
        return any(hasattr(particle, f"_{label}") for label in labels.OF_CHOSEN_MATES)

    def point_group(self) -> PointGroup:
        return PointGroup.parse("C1") if self._search() is not None else super().point_group()

    def _options(self) -> RefineOptions:
        return self._make(
            RefineOptions,
            sym=None if self._search() is not None else self._symmetry(),
            seed=self.seed.get(),
            relax=self._text("relaxedSymmetry"),
            mask=self._volume_file("searchMask"),
            b_factor_angstrom2=self.bFactor.get(),
            resolution_angstrom=self.resolution.get(),
            contrast=forms.CONTRASTS[self.contrast.get()],
        )

    def _check_input(self, options: RefineOptions) -> None:
        super()._check_input(options)
        if options.relax and not options.sym:
            raise InputError("--relax needs --sym, the group that the map keeps. Give that, or leave both empty.")
        if options.relax:
            source = pose_source(first_particle(self.inputParticles.get()))
            relaxed_subgroup(PointGroup.parse(symbol_for_source(options.relax, source)), self.point_group())

    def _warnings(self) -> list[str]:
        """It keeps the mates that an earlier run chose."""
        return []

    def _conversion_inputs(self) -> list[Any]:
        search = self._search()
        return [*super()._conversion_inputs(), search is not None and file_stamp(search.result_folder() / SUMMARY)]

    def convertInputStep(self, _digest: str) -> list[str]:
        return super().convertInputStep(_digest) if self._search() is None else []

    def runJobStep(self, _digest: str) -> str:
        search = self._search()
        source = self._star() if search is None else search.result_folder()
        return self._run_symstat([self._job, str(source), *arguments_of(self._options())])

    def _changes(self, result: StoredResult, **more: Any) -> Changes:
        """The poses are new, and no mates of the input's."""
        refined, search = read_particles(result.folder / "particles.star"), self._search()
        origins_pixels = refined.origins_angstrom / refined.pixel_size_angstrom[:, None]
        columns = {f"_{label}": refined.table.numbers(label) for label in _COLUMNS if label in refined.table}
        columns.update({name: columns[name].astype(int) for name in (f"_{labels.HALF_SET}", "_symstatMap")})
        obsolete = [name for name in POSE_ATTRIBUTES if name.startswith("_rln")]
        if search is not None and refined.source != "cryosparc":
            obsolete.append(CRYOSPARC_MARK)
        return Changes(
            item_ids(refined),
            np.zeros(len(refined), int),
            np.eye(3)[None],
            attributes=columns,
            obsolete=obsolete,
            wanted=result.arrays["conformations"] > 0,
            matrices=to_matrices(refined.poses, origins_pixels),
            **more,
        )

    def _create_outputs(self, result: StoredResult) -> dict[str, Any]:
        shutil.rmtree(self._getExtraPath("maps"), ignore_errors=True)
        maps, particles, outputs = result.summary["maps"], self._new_particles(), {}
        if len(maps) > 1:
            classes = outputs["outputClasses"] = self._new_classes(SetOfClasses3D)

            def describe(group: Any) -> None:
                entry = maps[group.getObjId() - 1]
                group.setObjLabel(entry["label"])
                group.setRepresentative(self._with_halves(result, f"{entry['folder']}/"))

            changes = self._changes(result, class_numbers=result.arrays["maps"])
            self._write_back(changes, particles, ClassFiller(classes, particles, describe))
        else:
            self._write_back(self._changes(result), particles)
        return {
            "outputVolume": self._with_halves(result, ""),
            "outputSharpenedVolume": self._volume(result, "sharpened.mrc"),
            "outputLocalResolution": self._volume(result, "local_resolution.mrc"),
            "outputMask": self._volume(result, "mask.mrc", VolumeMask),
            "outputFSCs": self._curves(result),
            "outputParticles": particles,
            **outputs,
        }

    def _shared_outputs(self, result: StoredResult, particles: SetOfParticles) -> dict[str, Any]:
        """Those that the earlier run set aside are not among this one's input."""
        outputs = super()._shared_outputs(result, particles)
        return {name: output for name, output in outputs.items() if not output.isEmpty()}

    def _volume(self, result: StoredResult, name: str, kind: type = Volume) -> Any:
        """A copy, which outlives the result of a run that is continued."""
        path = Path(self._getExtraPath("maps", name))
        path.parent.mkdir(parents=True, exist_ok=True)
        volume = kind(location=str(shutil.copyfile(result.folder / name, path)))
        volume.setSamplingRate(result.summary["pixel_size_angstrom"])
        return volume

    def _with_halves(self, result: StoredResult, folder: str) -> Volume:
        volume = self._volume(result, f"{folder}map.mrc")
        volume.setHalfMaps([self._volume(result, f"{folder}half{number}.mrc").getFileName() for number in (1, 2)])
        return volume

    def _curves(self, result: StoredResult) -> SetOfFSCs:
        curves, maps = self._createSetOfFSCs(), result.summary["maps"]
        for entry in maps:
            for name, part in (("fsc", "corrected FSC"), ("asymmetric_fsc", "asymmetric part")):
                if (values := result.arrays.get(f"{name}{entry['number']}")) is not None:
                    curve = FSC(objLabel=f"{entry['label']}: {part}" if len(maps) > 1 else part)
                    curve.setData(values[0].tolist(), values[1].tolist())
                    curves.append(curve)
        return curves
