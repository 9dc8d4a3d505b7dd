"""From a Scipion set to symstat's particle table."""

from __future__ import annotations

from array import array
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Mapping, Sequence

import numpy as np

from symstat.errors import InputError
from symstat.imaging.ctf import CtfParameters
from symstat.io import Particles, cells, labels, new_particles
from symstat.io.image_headers import read_stack_layout
from symstat_plugin.convert.geometry import from_matrices, pose_source
from symstat_plugin.convert.images import convert_images, needs_conversion, plain_path
from symstat_plugin.convert.optics import PIXEL_SCALE, OpticsCollector, OpticsRow
from symstat_plugin.convert.sets import enabled_particles, first_particle, template_of

ITEM_ID = "rlnImageId"
CLUSTER = "_symstatCluster"
_DEFAULTS = {
    "_classId": 0,
    "_rlnRandomSubset": 0,
    "_rlnCtfBfactor": 0,
    "_rlnCtfScalefactor": 1,
    "_rlnPhaseShift": 0,
    "_symstatImageSign": 1,
    CLUSTER: 0,
    PIXEL_SCALE: 1,
}


@dataclass(frozen=True)
class SetContent:
    """The enabled particles of a set, one row each."""

    ids: np.ndarray
    locations: list[tuple[int, str]]
    matrices: np.ndarray
    values: dict[str, np.ndarray]  # the attributes in _DEFAULTS
    defocus: np.ndarray | None  # (N, 3): U, V and the angle
    optics_numbers: np.ndarray  # into `optics`
    optics: list[OpticsRow]
    box: int
    sampling_angstrom: float
    phase_flipped: bool
    source: str

    def has_whole_ctf(self) -> bool:
        microscope = {labels.VOLTAGE, labels.SPHERICAL_ABERRATION, labels.AMPLITUDE_CONTRAST}
        known = all(microscope <= row.keys() for row in self.optics)
        return known and self.defocus is not None and bool(np.isfinite(self.defocus).all())


def item_ids(particles: Particles) -> np.ndarray:
    """The ids that the rows of a job's STAR file have in the set."""
    return particles.table.numbers(ITEM_ID).astype(int)


def read_set(source: Any) -> SetContent:
    first = first_particle(source)
    if first is None:
        raise InputError("The set has no enabled particles. Choose another, or enable some.")
    template = template_of(source)
    box, sampling, flipped = (template.getDim() or (0,))[0], template.getSamplingRate(), template.isPhaseFlipped()
    optics = OpticsCollector(template.getAcquisition())
    present = {name: array("d") for name in _DEFAULTS if hasattr(first, name)}
    ids, numbers, matrices, ctfs, locations = array("q"), array("q"), array("d"), array("d"), []
    names: dict[str, str] = {}
    for particle in enabled_particles(source):
        ids.append(particle.getObjId())
        index, name = particle.getLocation()
        locations.append((index, names.setdefault(name, name)))
        matrices.extend(particle.getTransform().getMatrix().ravel().tolist())
        numbers.append(optics.number_of(particle))
        for attribute, values in present.items():
            values.append(float(getattr(particle, attribute).get(_DEFAULTS[attribute])))
        if first.hasCTF():
            ctf = particle.getCTF()
            four = ctf.getDefocusU(), ctf.getDefocusV(), ctf.getDefocusAngle(), ctf.getPhaseShift()
            ctfs.extend(np.nan if value is None else value for value in four)
    columns = {name: np.array(present.get(name) or [default] * len(ids)) for name, default in _DEFAULTS.items()}
    defocus = None
    if first.hasCTF():
        defocus, shifts = np.split(np.reshape(ctfs, (-1, 4)), [3], axis=1)
        columns["_rlnPhaseShift"] = np.where(np.isnan(shifts[:, 0]), columns["_rlnPhaseShift"], shifts[:, 0])
    return SetContent(
        ids=np.array(ids),
        locations=locations,
        matrices=np.reshape(matrices, (-1, 4, 4)),
        values=columns,
        defocus=None if defocus is None or np.isnan(defocus).all() else defocus,
        optics_numbers=np.array(numbers),
        optics=optics.rows,
        box=box,
        sampling_angstrom=sampling or 1.0,  # only jobs that read no images accept a set without one
        phase_flipped=bool(flipped),
        source=pose_source(first),
    )


def with_readable_images(content: SetContent, stack: Path) -> SetContent:
    """Copies the images that symstat cannot read into an MRC stack."""
    foreign = {name for name in {name for _, name in content.locations} if needs_conversion(name)}
    rows = [row for row, (_, name) in enumerate(content.locations) if name in foreign]
    if not rows:
        return content
    locations = list(content.locations)
    convert_images([locations[row] for row in rows], stack, content.box, content.sampling_angstrom)
    for index, row in enumerate(rows, 1):
        locations[row] = (index, str(stack))
    return replace(content, locations=locations)


def as_particles(content: SetContent, columns: Mapping[str, np.ndarray] | None = None) -> Particles:
    values, (boxes, pixel_sizes) = content.values, _samplings(content)
    poses, origins_pixels = from_matrices(content.matrices)
    stacks = {name: _stack_name(name) for name in {name for _, name in content.locations}}
    given = {ITEM_ID: content.ids, labels.OPTICS_GROUP: content.optics_numbers + 1, **(columns or {})}
    if (values["_symstatImageSign"] < 0).any():
        given[labels.IMAGE_SIGN] = values["_symstatImageSign"].astype(int)
    for label, default in zip((*labels.MAGNIFICATION_MATRIX, *labels.BEAM_TILT), (1, 0, 0, 1, 0, 0)):
        if any(label in row for row in content.optics):
            given[label] = _optical(content, label, default)
    particles = new_particles(
        poses,
        image_names=[f"{index:06d}@{stacks[name]}" if index else plain_path(name) for index, name in content.locations],
        pixel_size_angstrom=pixel_sizes,
        box=boxes,
        origins_angstrom=origins_pixels * pixel_sizes[:, None],
        ctf=_ctf(content),
        half_sets=values["_rlnRandomSubset"],
        columns=given,
    )
    return replace(_with_aberrations(particles, content), source=content.source)


def _samplings(content: SetContent) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's box and pixel size. A set has one of each, and its optics table is stale after a resizing, so a
    group's own count only where its stack bears them out."""
    boxes = np.full(len(content.ids), content.box)
    pixel_sizes = content.sampling_angstrom * content.values[PIXEL_SCALE]
    for number, first in zip(*np.unique(content.optics_numbers, return_index=True)):
        row, name = content.optics[number], content.locations[first][1]
        stated = float(row.get(labels.BOX, content.box))
        if stated != content.box and labels.PIXEL_SIZE in row and not needs_conversion(name):
            with suppress(InputError):  # a job that needs no images does not fail on a missing stack
                if read_stack_layout(Path(plain_path(name))).width == stated:
                    members = content.optics_numbers == number
                    boxes[members], pixel_sizes[members] = stated, float(row[labels.PIXEL_SIZE])
    return boxes, pixel_sizes


def _stack_name(name: str) -> str:
    """RELION takes a .mrc file for a map unless the name says otherwise."""
    path = plain_path(name)
    return path + ":mrcs" if path.endswith(".mrc") else path


def _optical(content: SetContent, label: str, default: float) -> np.ndarray:
    words = {"true": "1", "false": "0"}
    texts: Sequence[str] = [row.get(label, str(default)) for row in content.optics]
    return np.array([words.get(text.lower(), text) for text in texts], float)[content.optics_numbers]


def _ctf(content: SetContent) -> CtfParameters | None:
    if content.defocus is None:
        return None
    return CtfParameters(
        defocus_u_angstrom=content.defocus[:, 0],
        defocus_v_angstrom=content.defocus[:, 1],
        defocus_angle_degrees=content.defocus[:, 2],
        voltage_kv=_optical(content, labels.VOLTAGE, np.nan),
        spherical_aberration_mm=_optical(content, labels.SPHERICAL_ABERRATION, np.nan),
        amplitude_contrast=_optical(content, labels.AMPLITUDE_CONTRAST, np.nan),
        phase_shift_degrees=content.values["_rlnPhaseShift"],
        b_factor_angstrom2=content.values["_rlnCtfBfactor"],
        scale=content.values["_rlnCtfScalefactor"],
        phase_flipped=(_optical(content, labels.PHASE_FLIPPED, 0) > 0) | content.phase_flipped,
        premultiplied=_optical(content, labels.PREMULTIPLIED, 0) > 0,
        corrected=_optical(content, labels.CTF_CORRECTED, 0) > 0,
    )


def _with_aberrations(particles: Particles, content: SetContent) -> Particles:
    """Zernike terms are lists, which only the optics table can hold."""
    first_rows = np.unique(particles.optics_groups, return_index=True)[1]
    rows = [content.optics[number] for number in content.optics_numbers[first_rows]]
    present = [label for label in labels.ZERNIKE if any(label in row for row in rows)]
    lists = {label: cells.text_column(row.get(label, "[0]") for row in rows) for label in present}
    return replace(particles, optics=particles.optics.with_columns(lists))
