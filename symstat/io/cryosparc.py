"""Particles from cryoSPARC: its fields and conventions, put into RELION's terms."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Sequence

import numpy as np

from symstat.errors import InputError
from symstat.io import cells, labels
from symstat.io.angles import poses_to_euler_degrees, rotation_vectors_to_poses
from symstat.io.cs_file import Dataset
from symstat.io.interpret import interpret, without_optical_columns
from symstat.io.locations import StackSearch
from symstat.io.particles import Particles
from symstat.io.star import Table

log = logging.getLogger(__name__)

_SAME_UNITS = {
    labels.PIXEL_SIZE: "blob/psize_A",
    labels.VOLTAGE: "ctf/accel_kv",
    labels.SPHERICAL_ABERRATION: "ctf/cs_mm",
    labels.AMPLITUDE_CONTRAST: "ctf/amp_contrast",
    labels.DEFOCUS_U: "ctf/df1_A",
    labels.DEFOCUS_V: "ctf/df2_A",
    labels.B_FACTOR: "ctf/bfactor",
    labels.CTF_SCALE: "ctf/scale",
}
_IN_RADIANS = {labels.DEFOCUS_ANGLE: "ctf/df_angle_rad", labels.PHASE_SHIFT: "ctf/phase_shift_rad"}
_NAMES_IN_FILE = {
    **_SAME_UNITS,
    **_IN_RADIANS,
    **dict.fromkeys(labels.ORIGINS_ANGSTROM + labels.ORIGINS_PIXELS, "alignments3D/shift"),
    labels.HALF_SET: "alignments3D/split + 1",
    labels.IMAGE_SIGN: "blob/sign",
}
_ABERRATIONS = {"ctf/tilt_A": 2, "ctf/trefoil_A": 2, "ctf/tetra_A": 4}
_NOT_CONVERTED = {
    "ctf/tilt_A": "beam tilt",
    "ctf/shift_A": "the beam tilt's shift",
    "ctf/trefoil_A": "trefoil",
    "ctf/tetra_A": "tetrafoil",
    "ctf/anisomag": "anisotropic magnification",
}
_MULTI = "alignments3D_multi"
_LOCATION = ("location/center_x_frac", "location/center_y_frac", "location/micrograph_shape")
_LONGEST_ROTATION_RADIANS = 1e4


def symbol_for_source(symbol: str, source: str) -> str:
    """The symmetry symbol with the axes that it has in the program that refined the particles."""
    if source != "cryosparc":
        return symbol
    # In a subgroup such as I:C5, the parent alone fixes the axes.
    parent, colon, subgroup = symbol.partition(":")
    bare = parent.strip().upper()
    if bare == "I":
        log.warning("For cryoSPARC particles, symmetry I is taken to be I1. If the refinement used I2, give I2.")
    explicit = f"{bare}y" if re.fullmatch(r"D[0-9]+", bare) else {"I": "I1"}.get(bare, parent)
    return explicit + colon + subgroup


def explicit_symbol(symbol: str) -> str:
    """A spelling of one of our symbols that means the same axes for every file."""
    parent, colon, subgroup = symbol.partition(":")
    return parent + "x" * bool(re.fullmatch(r"D[0-9]+", parent)) + colon + subgroup


def read_cryosparc(
    path: Path, passthrough: Path | None, pixel_size_angstrom: float | None, stack_search: StackSearch
) -> Particles:
    dataset = Dataset(path, passthrough)
    if any(name.startswith("filament/") for name in dataset.fields):
        raise InputError(
            f"{path} holds helical segments (it has filament/ fields), and only point groups are supported. If the "
            "particles were refined with a point group alone, export them without their filament result."
        )
    alignments = Alignments(dataset)
    with np.errstate(all="ignore"):
        columns = {**_image_columns(dataset), **_pose_columns(dataset, alignments), **_ctf_columns(dataset)}
        notes = _notes(dataset, alignments)
    particles = interpret(
        path,
        Table("particles", columns),
        None,
        source="cryosparc",
        stack_search=stack_search,
        pixel_size_angstrom=pixel_size_angstrom,
        notes=notes,
        names_in_file=_NAMES_IN_FILE,
    )
    several = tuple(notes[:1]) * (len(alignments.groups) > 1)
    dropped = [
        words
        for name, words in _NOT_CONVERTED.items()
        if name in dataset and dataset.numbers(name, *dataset.shape(name)).any()
    ]
    return replace(
        without_optical_columns(particles),
        dataset=dataset,
        warnings=(*several, *particles.warnings),
        dropped_terms=tuple(dropped),
    )


class Alignments:
    """Each particle's 3D alignment: the only one or, in a job with several classes, that of its likeliest class."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        # The passthrough file may still hold the alignments of an earlier job.
        self.groups = _alignment_groups(dataset.main_fields) or _alignment_groups(dataset.fields)
        if not self.groups:
            cause = "only 2D angles" if "alignments2D/pose" in dataset else "no 3D angles"
            hint = "" if dataset.has_passthrough else ", or the passthrough file if that holds the alignments"
            raise InputError(
                f"{dataset.path} has {cause} (it lacks alignments3D/pose). Give the particles of a 3D refinement{hint}."
            )
        self.choice = np.zeros(dataset.count, int)
        if self.groups == [_MULTI]:
            self.groups *= max([*dataset.shape(f"{_MULTI}/pose")[:-1], 1][0], 1)
            self.choice = dataset.numbers(f"{_MULTI}/class_posterior", len(self.groups)).argmax(axis=1)
        elif len(self.groups) > 1:
            self.choice = np.argmax([dataset.numbers(f"{group}/class_posterior") for group in self.groups], axis=0)

    def __contains__(self, name: str) -> bool:
        return f"{self.groups[0]}/{name}" in self.dataset

    def numbers(self, name: str, *shape: int) -> np.ndarray:
        if self.groups[0] == _MULTI:
            if self.dataset.shape(f"{_MULTI}/{name}") == shape:  # such as the half set, which all classes share
                return self.dataset.numbers(f"{_MULTI}/{name}", *shape)
            each = self.dataset.numbers(f"{_MULTI}/{name}", len(self.groups), *shape)
            return each[np.arange(len(each)), self.choice]
        values = np.empty((self.dataset.count, *shape))
        for number, group in enumerate(self.groups):
            chosen = self.choice == number
            values[chosen] = self.dataset.numbers(f"{group}/{name}", *shape)[chosen]
        return values


def _alignment_groups(fields: Sequence[str]) -> list[str]:
    for group in ("alignments3D", _MULTI):
        if f"{group}/pose" in fields:
            return [group]
    matches = (re.fullmatch(r"alignments_class_([0-9]{1,9})/pose", name) for name in fields)
    return [f"alignments_class_{number}" for number in sorted((match[1] for match in matches if match), key=int)]


def _paths(dataset: Dataset, name: str) -> list[bytes]:
    paths = dataset.values(name, "SU")
    raws = paths.tolist() if paths.dtype.kind == "S" else [path.encode(errors="replace") for path in paths.tolist()]
    if any(b"\0" in path or b"\n" in path or b"\r" in path for path in set(raws)):
        raise InputError(f"{dataset.path}: {name} holds characters that no path has. Copy the file again.")
    # An export marks with ">" the paths that start from its own folder.
    return [path.lstrip(b">") for path in raws]


def _image_columns(dataset: Dataset) -> dict[str, np.ndarray]:
    columns = {}
    if "blob/path" in dataset:
        # RELION takes a .mrc file for a map, and refuses an index into it, unless the name says that it is a stack.
        stacks = (path + b":mrcs" if path.endswith(b".mrc") else path for path in _paths(dataset, "blob/path"))
        places = zip(dataset.values("blob/idx", "iu").tolist(), stacks)
        columns[labels.IMAGE_NAME] = cells.text_column(b"%06d@%s" % (index + 1, path) for index, path in places)
    if "blob/shape" in dataset and dataset.values("blob/shape", "iu", 2).all():
        columns[labels.BOX] = dataset.values("blob/shape", "iu", 2)[:, 0]
    # cryoSPARC's factor makes protein dark, so ours is its opposite.
    if "blob/sign" in dataset and (dataset.numbers("blob/sign") > 0).any():
        columns[labels.IMAGE_SIGN] = np.where(dataset.numbers("blob/sign") > 0, -1, 1)
    if "location/micrograph_path" in dataset:
        columns["rlnMicrographName"] = cells.text_column(_paths(dataset, "location/micrograph_path"))
    if all(name in dataset for name in _LOCATION):
        # Columns and rows of the micrograph that the file names. Its shape is given as (rows, columns).
        fractions = np.column_stack([dataset.numbers(name) for name in _LOCATION[:2]])
        places = np.rint(fractions * dataset.numbers(_LOCATION[2], 2)[:, ::-1])
        columns.update(zip(labels.COORDINATES, places.T) if np.isfinite(places).all() else {})
    if "uid" in dataset:
        columns["cryosparcUid"] = dataset.values("uid", "iu")
    return columns


def _pose_columns(dataset: Dataset, alignments: Alignments) -> dict[str, np.ndarray]:
    vectors = alignments.numbers("pose", 3)
    usable = (np.abs(vectors) < _LONGEST_ROTATION_RADIANS).all(axis=1)
    if not usable.all():
        row = usable.argmin()
        raise InputError(
            f"{dataset.path}, row {row + 1}: the pose {vectors[row].tolist()} is not a finite rotation vector. "
            "Remove the particle or refine again."
        )
    if dataset.count > 1 and not vectors.any():
        raise InputError(f"{dataset.path} has no 3D angles (every pose is 0). Give the particles of a 3D refinement.")
    columns = dict(zip(labels.ANGLES, poses_to_euler_degrees(rotation_vectors_to_poses(vectors)).T))
    if "shift" in alignments:
        shifts = alignments.numbers("shift", 2)
        # Shifts are in pixels of the refinement, which may have run on images of another size than those named here.
        scale = alignments.numbers("psize_A") if "psize_A" in alignments else np.zeros(dataset.count)
        if (scale == 0).all():
            columns.update(zip(labels.ORIGINS_PIXELS, shifts.T))
        else:
            own = dataset.numbers("blob/psize_A") if "blob/psize_A" in dataset else np.nan
            columns.update(zip(labels.ORIGINS_ANGSTROM, shifts.T * np.where(scale == 0, own, scale)))
    # Jobs that keep no half sets leave the split at 0 throughout.
    if "split" in alignments and alignments.numbers("split").any():
        columns[labels.HALF_SET] = alignments.numbers("split").astype(int) + 1
    if len(alignments.groups) > 1:
        columns["rlnClassNumber"] = alignments.choice + 1
    elif "class" in alignments:
        columns["rlnClassNumber"] = alignments.numbers("class").astype(int) + 1
    return columns


def _ctf_columns(dataset: Dataset) -> dict[str, np.ndarray]:
    columns = {label: dataset.numbers(name) for label, name in _SAME_UNITS.items() if name in dataset}
    columns.update({label: np.degrees(dataset.numbers(name)) for label, name in _IN_RADIANS.items() if name in dataset})
    if labels.CTF_SCALE in columns:  # 0 is a field that was never filled in
        columns[labels.CTF_SCALE][columns[labels.CTF_SCALE] == 0] = 1
    if "ctf/exp_group_id" in dataset:
        # RELION wants its groups numbered from 1 without gaps.
        columns[labels.OPTICS_GROUP] = np.unique(dataset.numbers("ctf/exp_group_id"), return_inverse=True)[1] + 1
    return columns


def _notes(dataset: Dataset, alignments: Alignments) -> list[str]:
    def largest(name: str, width: int) -> float:
        return float(np.abs(dataset.numbers(name, width)).max()) if name in dataset else 0.0

    notes = []
    if len(alignments.groups) > 1:
        notes.append(
            f"The file has poses for {len(alignments.groups)} classes. Each particle takes that of its likeliest "
            "class, which is right only if the maps of all classes share their symmetry axes."
        )
    terms = [name for name, width in _ABERRATIONS.items() if largest(name, width)]
    if terms:
        notes.append(
            f"Beam tilt and higher-order aberrations ({', '.join(terms)}) are not applied. Their phase errors grow "
            "with the third and fourth power of frequency, so at 8 A they are under 6% of those at 3 A."
        )
    if shift := largest("ctf/shift_A", 2):
        notes.append(
            f"The shift fitted along with the beam tilt (ctf/shift_A, up to {shift:.2g} A) is not applied. Under 2 A "
            "it matters little at 8 A or coarser."
        )
    if stretch := largest("ctf/anisomag", 4):
        notes.append(
            f"Anisotropic magnification (ctf/anisomag, up to {stretch:.2%}) is not applied. It moves a point 100 A "
            f"from the centre by about {100 * stretch:.2g} A; under 2 A that matters little at 8 A or coarser."
        )
    return notes
