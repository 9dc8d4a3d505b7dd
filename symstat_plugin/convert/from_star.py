"""From symstat's particle table to a Scipion set."""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path
from typing import Any, Sequence

import numpy as np
from pwem.objects import Coordinate, CTFModel, Particle, Transform
from pyworkflow.object import Float, Integer, String

from symstat.io import ImageStacks, Particles, labels, require_images
from symstat.io.image_headers import HEADER_BYTES, mrc_header
from symstat_plugin.convert.geometry import CRYOSPARC_MARK, pose_checksum, to_matrices
from symstat_plugin.convert.optics import PIXEL_SCALE, acquisitions_of

_MICROGRAPH, _CLASS, _COORDINATES = "rlnMicrographName", "rlnClassNumber", ("rlnCoordinateX", "rlnCoordinateY")
_KEPT_AS_ATTRIBUTES = (labels.HALF_SET, labels.B_FACTOR, labels.CTF_SCALE, labels.OPTICS_GROUP, labels.IMAGE_SIGN)
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECIMAL = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})?(\.[0-9]*)?(?<=[0-9])\.?([eE][-+]?[0-9]{1,2})?")


def fill_set(output: Any, particles: Particles, links: Path) -> None:
    """Append every particle. Stacks that Scipion could not use as they are named get a link in `links`."""
    stacks = require_images(particles)
    names = _stack_names(stacks, links)
    boxes, sampling = stacks.boxes, float(particles.pixel_size_angstrom[0])
    whole, by_group = acquisitions_of(particles, boxes)
    output.setSamplingRate(sampling)
    output.setAcquisition(whole)
    output.setAlignmentProj()
    output.setHasCTF(particles.ctf is not None)
    output.setIsPhaseFlipped(particles.ctf is not None and bool(particles.ctf.phase_flipped.all()))

    matrices = to_matrices(particles.poses, particles.origins_angstrom / particles.pixel_size_angstrom[:, None])
    particle = Particle()
    particle.setTransform(Transform())
    cells = [*_attribute_cells(particle, particles, matrices, sampling), *_origin_cells(particle, particles)]
    if particles.ctf is not None:
        particle.setCTF(CTFModel(phaseShift=0))
        cells.append((particle.getCTF()._phaseShift, particles.ctf.phase_shift_degrees))
    for row in range(len(particles)):
        particle.setObjId(row + 1)
        particle.setLocation(int(stacks.sections[row]) + 1, names[stacks.file_indices[row]])
        particle.getTransform().setMatrix(matrices[row])
        particle.setAcquisition(by_group[particles.optics_groups[row]])
        if (ctf := particles.ctf) is not None:
            particle.getCTF().setStandardDefocus(
                ctf.defocus_u_angstrom[row], ctf.defocus_v_angstrom[row], ctf.defocus_angle_degrees[row] % 180
            )
        for scalar, values in cells:
            scalar.set(values[row])
        output.append(particle)
    output.setDim((int(boxes[0]), int(boxes[0]), 1))


def _stack_names(stacks: ImageStacks, links: Path) -> list[str]:
    shutil.rmtree(links, ignore_errors=True)
    names = []
    for number, (path, layout) in enumerate(zip(stacks.files, stacks.layouts), 1):
        with open(path, "rb") as file:
            header = mrc_header(file.read(HEADER_BYTES))
        is_mrc = header is not None and (header["nx"], header["nz"]) == (layout.width, layout.sections)
        suffix = ".mrcs" if is_mrc else ".stk"
        # Relative, so that the project can be moved.
        name = os.path.relpath(path)
        inside = not name.startswith(os.pardir)
        # Other plugins write names into STAR files and command lines without quotes.
        if not (inside and name.endswith(suffix) and re.fullmatch(r"[\w./-]+", name, re.ASCII)):
            links.mkdir(exist_ok=True)
            link = links / f"{number:05d}_{re.sub(r'[^A-Za-z0-9_-]', '_', path.stem)[:100]}{suffix}"
            link.symlink_to(os.path.relpath(path, links.resolve()) if inside else path.absolute())
            name = str(link)
        names.append(name)
    return names


def _attribute_cells(
    particle: Particle, particles: Particles, matrices: np.ndarray, sampling_angstrom: float
) -> list[tuple[Any, Any]]:
    """Gives the particle an attribute for each column that has no place of its own, and pairs it with its values."""
    columns: dict[str, tuple[type, Any]] = {}
    for label in particles.table.columns:
        if label in _KEPT_AS_ATTRIBUTES or label not in labels.ALL:
            texts = particles.column(label) or []
            columns["_" + re.sub(r"\W", "_", label, flags=re.ASCII)] = (_scalar_type(texts), texts)
    columns["_rlnOpticsGroup"] = (Integer, particles.optics_groups)
    if particles.half_sets.any():
        columns["_rlnRandomSubset"] = (Integer, particles.half_sets)
    if particles.ctf is not None:
        columns["_rlnCtfBfactor"] = (Float, particles.ctf.b_factor_angstrom2)
        columns["_rlnCtfScalefactor"] = (Float, particles.ctf.scale)
    if (particles.pixel_size_angstrom != sampling_angstrom).any():
        columns[PIXEL_SCALE] = (Float, particles.pixel_size_angstrom / sampling_angstrom)
    if particles.source == "cryosparc":
        columns[CRYOSPARC_MARK] = (Float, [pose_checksum(matrix) for matrix in matrices])
    if columns.get("_" + _CLASS, (String,))[0] is Integer:
        columns["_classId"] = columns.pop("_" + _CLASS)
    for name, (kind, _) in columns.items():
        setattr(particle, name, kind())
    return [(getattr(particle, name), values) for name, (_, values) in columns.items()]


def _scalar_type(texts: Sequence[str]) -> type:
    """A number only if nothing is lost by it: 00255 and a 64-bit uid stay text."""
    distinct = set(texts)
    if all(map(_WHOLE_NUMBER.fullmatch, distinct)):
        return Integer
    return Float if all(map(_DECIMAL.fullmatch, distinct)) else String


def _origin_cells(particle: Particle, particles: Particles) -> list[tuple[Any, Any]]:
    """Where in which micrograph each particle was picked."""
    micrographs = particles.column(_MICROGRAPH)
    if micrographs is None:
        return []
    numbers = np.unique(micrographs, return_inverse=True)[1] + 1
    cells: list[tuple[Any, Any]] = [(particle._micId, numbers)]
    places = [particles.table.numbers(label) for label in _COORDINATES if label in particles.table]
    if len(places) == 2 and np.isfinite(places).all():
        coordinate = Coordinate()
        particle.setCoordinate(coordinate)
        cells += zip((coordinate._x, coordinate._y), np.rint(places))
        cells += [(coordinate._micId, numbers), (coordinate._micName, list(map(os.path.basename, micrographs)))]
    return cells
