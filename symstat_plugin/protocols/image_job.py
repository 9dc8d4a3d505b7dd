"""What the protocols that read the images add: stacks, maps, outputs in the particles' own box, and the corrections."""

from __future__ import annotations

import importlib.util
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Callable

import numpy as np
from pwem.objects import Particle, SetOfAverages, SetOfClasses3D, SetOfParticles, SetOfVolumes, Volume, VolumeMask

from symstat.errors import InputError
from symstat.io import limits, read_particles, write_map
from symstat.io.image_headers import read_stack_layout
from symstat.models.consensus.thresholds import MOST_CLASSES
from symstat.results.folder import StoredResult
from symstat_plugin.command import file_stamp
from symstat_plugin.convert.corrections import CONFORMATION, corrected
from symstat_plugin.convert.from_star import fill_set
from symstat_plugin.convert.images import (
    convert_volume,
    needs_conversion,
    plain_path,
    resampled,
    resampling_matrix,
    write_images,
)
from symstat_plugin.convert.sets import stack_files, template_of
from symstat_plugin.convert.to_star import SetContent, with_readable_images
from symstat_plugin.convert.write_back import Changes, ClassFiller, representative
from symstat_plugin.protocols.base import digest
from symstat_plugin.protocols.forms import CONTRASTS
from symstat_plugin.protocols.job import JobProtocol

IMAGE_FLAGS = {"--resolution": "resolution", "--map": "symmetricVolume", "--contrast": "contrast"}
EXTRACT_FLAGS = {"--extract": "extractImages", "--extract-box": "extractBox", "--subtract": "subtractRest"}
SORTED_OUTPUTS: dict[str, type] = {
    "outputUnfit": SetOfParticles,
    "outputConformations": SetOfClasses3D,
    "outputConformationVolumes": SetOfVolumes,
    **{f"outputConformation{number}": SetOfParticles for number in range(1, MOST_CLASSES + 1)},
}
_VOLUME_FIELDS = ("symmetricVolume", "searchMask", "secondMask", "startVolume")
_HEADERS_TO_CHECK = 200  # the form must answer at once; the command checks all stacks before its long work


class ImageJobProtocol(JobProtocol):
    def _image_options(self) -> dict[str, Any]:
        return {
            "sym": self._symmetry(),
            "seed": self.seed.get(),
            "resolution_angstrom": self.resolution.get(),
            "symmetric_map": self._volume_file("symmetricVolume"),
            "contrast": CONTRASTS[self.contrast.get()],
        }

    def _extract_options(self) -> dict[str, Any]:
        """The form hides the choices of an extraction that is not wanted."""
        wanted = {"extract": True, "extract_box": self.extractBox.get(), "subtract": self.subtractRest.get()}
        return wanted if self.extractImages.get() else {}

    def _volume_file(self, name: str) -> str | None:
        return None if self.getAttributeValue(name) is None else self._getExtraPath(f"input_{name}.mrc")

    def _stack_stamps(self, converted: bool) -> list[Any]:
        names = stack_files(self.inputParticles.get())
        return [file_stamp(plain_path(name)) for name in names if needs_conversion(name) == converted]

    def _conversion_inputs(self) -> list[Any]:
        return [*super()._conversion_inputs(), self._stack_stamps(converted=True)]

    def _insert_more_inputs(self) -> list[Any]:
        volumes = [
            (name, volume.getLocation(), volume.getSamplingRate(), file_stamp(plain_path(volume.getFileName())))
            for name in _VOLUME_FIELDS
            if (volume := self.getAttributeValue(name)) is not None
        ]
        given = [volume for name in _VOLUME_FIELDS if (volume := self.getAttributeValue(name)) is not None]
        volumes += [volume.getShiftsFromOrigin() for volume in given if volume.hasOrigin()]
        self._insertFunctionStep(self.convertVolumesStep, digest(volumes), needsGPU=False)
        return [volumes, self._stack_stamps(converted=False)]

    def convertVolumesStep(self, _digest: str) -> list[str]:
        files = {name: file for name in _VOLUME_FIELDS if (file := self._volume_file(name))}
        with self._refusals():
            for name, file in files.items():
                convert_volume(self.getAttributeValue(name), Path(file))
        return list(files.values())

    def _prepared(self, content: SetContent) -> SetContent:
        return with_readable_images(content, Path(self._getExtraPath("input.mrcs")))

    def image_geometry(self) -> tuple[int, float]:
        """The particles' box in pixels, and their pixel size in angstroms."""
        images = template_of(self.inputParticles.get())
        size, sampling = images.getDim(), images.getSamplingRate()
        if not size or not sampling or sampling < 0:
            raise InputError("The particles have no box or no pixel size. Import them again, with their stacks.")
        if size[0] != size[1]:
            raise InputError(f"The images have {size[0]} x {size[1]} pixels. Extract square images.")
        return size[0], sampling

    def _check_input(self, options: Any) -> None:
        box, sampling = self.image_geometry()
        limits.check_box("The set of particles", box)
        if options.resolution_angstrom is not None and options.resolution_angstrom < 2 * sampling:
            raise InputError(f"--resolution is finer than the images' limit of {2 * sampling:.2f} A. Give more.")
        if (getattr(options, "extract_box", None) or 0) > box:
            raise InputError(f"--extract-box is larger than the images' {box} pixels. Give less.")
        for number, name in enumerate(stack_files(self.inputParticles.get())):
            if not os.path.isfile(plain_path(name)):
                raise InputError(f"The stack {plain_path(name)} is missing. Restore it, or import the particles again.")
            if number < _HEADERS_TO_CHECK and not needs_conversion(name):
                read_stack_layout(Path(plain_path(name)))
        if self._text("daskScheduler") and importlib.util.find_spec("distributed") is None:
            raise InputError("--scheduler needs Dask. Install it in Scipion's environment, or leave the field empty.")

    def _changes(self, result: StoredResult, **more: Any) -> Changes:
        """Every set is written through these, so each is in the result's frame and has no unfit particle."""
        return corrected(super()._changes(result, **more), result, self._star())

    def _shared_outputs(self, result: StoredResult, particles: SetOfParticles) -> dict[str, Any]:
        for path in Path(self._getExtraPath()).glob("conformation*.mrc"):  # of an earlier run with other parameters
            path.unlink()
        outputs = self._conformations(result, particles) if result.summary.get("conformations") else {}
        if result.summary.get("unfit_count"):
            unfit = outputs["outputUnfit"] = self._new_particles("Unfit")
            wanted = result.arrays["conformations"] == 0
            self._write_back(replace(self._changes(result), wanted=wanted, attributes={}), unfit)
        return outputs

    def _conformations(self, result: StoredResult, particles: SetOfParticles) -> dict[str, Any]:
        """The particles as the job left them, as 3D classes and as a set for each; and the maps."""
        classes, volumes = self._new_classes(SetOfClasses3D, "conformations"), self._createSetOfVolumes("Conformations")
        volumes.setSamplingRate(self.image_geometry()[1])
        maps = {}
        for number in (entry["number"] for entry in result.summary["conformations"]):
            maps[number] = self._volume(result, f"conformation{number}.mrc")
            maps[number].setObjId(number)
            maps[number].setObjLabel(f"conformation {number}")
            volumes.append(maps[number])
        filler = ClassFiller(classes, particles, lambda own: own.setRepresentative(maps[own.getObjId()].clone()))
        sets: dict[int, SetOfParticles] = {}
        for particle in particles.iterItems(where=f"{CONFORMATION}>0"):
            number = particle.getAttributeValue(CONFORMATION)
            if number not in sets:
                sets[number] = self._new_particles(f"Conformation{number}")
            sets[number].append(particle)
            particle.setClassId(number)
            filler.add(particle)
        filler.finish()
        by_name = {f"outputConformation{number}": sets[number] for number in sorted(sets)}
        return {"outputConformations": classes, "outputConformationVolumes": volumes, **by_name}

    def _to_particle_box(self, result: StoredResult, smooth: bool = True) -> np.ndarray:
        summary = result.summary
        return resampling_matrix(
            summary["working_size"], summary["pixel_size_angstrom"], *self.image_geometry(), smooth
        )

    def _volume(self, result: StoredResult, name: str, kind: type = Volume) -> Any:
        path, sampling = self._getExtraPath(name), self.image_geometry()[1]
        values = resampled(result.image(name), self._to_particle_box(result, smooth=kind is not VolumeMask))
        write_map(path, values.clip(0, 1) if kind is VolumeMask else values, sampling)
        volume = kind(location=path)
        volume.setSamplingRate(sampling)
        return volume

    def _with_subsets(
        self, changes: Changes, chosen: dict[str, np.ndarray], filler: Callable[[Any], ClassFiller] | None = None
    ) -> dict[str, Any]:
        """outputParticles, and outputNAME with the rows that are chosen under each name."""
        # Scipion cannot open or join an empty set.
        subsets = {name: self._new_particles(name) for name, rows in chosen.items() if rows[changes.rows].any()}

        def sort(row: int, particle: Any) -> None:
            for name, subset in subsets.items():
                if chosen[name][row]:
                    subset.append(particle)

        particles = self._new_particles()
        self._write_back(changes, particles, filler(particles) if filler else None, sort)
        return {"outputParticles": particles, **{f"output{name}": subset for name, subset in subsets.items()}}

    def _extracted(self, result: StoredResult) -> dict[str, Any]:
        if "extracted.star" not in result.summary["files"]:
            return {}
        output = self._createSetOfParticles("Extracted")
        fill_set(output, read_particles(result.folder / "extracted.star"), Path(self._getExtraPath("stacks")))
        output.setIsSubparticles(True)
        return {"outputExtracted": output}

    def _representatives(self, result: StoredResult, name: str) -> dict[int, Particle]:
        """The images of one of the result's stacks, by class number."""
        (box, sampling), matrix, images = self.image_geometry(), self._to_particle_box(result), result.image(name)
        path = self._getExtraPath(name)
        write_images(Path(path), (resampled(image, matrix) for image in images), len(images), box, sampling)
        views = self._class_views(result)
        return {number: representative((number, path), sampling, angles) for number, angles in views.items()}

    def _averages(self, images: dict[int, Particle], name: str) -> SetOfAverages:
        averages = self._createSetOfAverages("_" + name)
        averages.setSamplingRate(self.image_geometry()[1])
        averages.setAlignmentProj()
        for number, image in images.items():
            image.setObjId(number)
            image.setClassId(number)
            averages.append(image)
        return averages

    def _class_views(self, result: StoredResult) -> dict[int, list[float]]:
        """The Euler angles from which each class is seen."""
        return {entry["number"]: entry["euler_degrees"] for entry in result.summary["classes"]}
