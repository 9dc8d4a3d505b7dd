"""The way back to cryoSPARC: the input's records with new poses, and the .csg file that imports them."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.io import labels
from symstat.io.cryosparc import Alignments
from symstat.io.cs_stream import as_records
from symstat.io.files import replacing
from symstat.io.writing import Changes

_GROUP = "alignments3D"
# What a refinement expects in that group, for a file that has only those of several classes.
_ZEROS = ("error", "error_min", "resid_pow", "slice_pow", "image_pow", "cross_cor", "weight", "pose_ess", "shift_ess")
_ONES = ("alpha", "alpha_min", "class_posterior", "class_ess")
_SPREAD = np.uint64(0x9E3779B97F4A7C15)  # odd, so each mate moves a uid by another amount


def changed_records(changes: Changes, mates: np.ndarray | None = None) -> np.ndarray:
    """Every field of the particles' rows. With `mates`, they are those of a symmetry expansion, and get new uids."""
    particles, dataset = changes.particles, changes.particles.dataset
    assert dataset is not None
    rows, alignments = particles.file_rows - 1, Alignments(dataset)
    columns = {name: dataset.take(name, rows) for name in dataset.fields}
    if alignments.groups != [_GROUP]:
        columns.update(_single_alignment(alignments, rows))
    poses = particles.poses if changes.poses is None else changes.poses
    moved = (np.abs(poses - particles.poses).max(axis=(1, 2)) > 1e-9) | particles.realigned
    if moved.any():
        columns[f"{_GROUP}/pose"][moved] = Rotation.from_matrix(poses[moved].swapaxes(1, 2)).as_rotvec()
    if changes.origins_angstrom is not None or particles.realigned:
        origins = particles.origins_angstrom if changes.origins_angstrom is None else changes.origins_angstrom
        own = columns.get(f"{_GROUP}/psize_A", np.zeros(len(rows)))
        pixel = np.where(own > 0, own, particles.pixel_size_angstrom)
        columns[f"{_GROUP}/shift"] = (origins / pixel[:, None]).astype(np.float32)
    for label, name in ((labels.DEFOCUS_U, "ctf/df1_A"), (labels.DEFOCUS_V, "ctf/df2_A")):
        if label in changes.columns and name in columns:
            columns[name][:] = changes.columns[label]
    if labels.HALF_SET in changes.columns:
        columns[f"{_GROUP}/split"] = (changes.columns[labels.HALF_SET] - 1).astype(np.uint32)
    if mates is not None and "uid" in columns:
        columns.update({"sym_expand/src_uid": columns["uid"], "sym_expand/idx": mates.astype(np.uint32)})
        columns["uid"] = columns["uid"].astype(np.uint64) + _SPREAD * (mates.astype(np.uint64) + np.uint64(1))
    return as_records(columns, len(rows))


def _single_alignment(alignments: Alignments, rows: np.ndarray) -> dict[str, np.ndarray]:
    """That of each particle's likeliest class."""
    columns = {name: np.full(len(rows), name in _ONES, np.float32) for name in (*_ZEROS, *_ONES, "psize_A")}
    columns.update(split=np.zeros(len(rows), np.uint32), shift=np.zeros((len(rows), 2), np.float32))
    columns.update(pose=np.zeros((len(rows), 3), np.float32))
    for name, values in columns.items():
        if name in alignments:
            values[:] = alignments.numbers(name, *values.shape[1:])[rows]
    columns["class"] = alignments.choice[rows].astype(np.uint32)
    return {f"{_GROUP}/{name}": values for name, values in columns.items()}


def write_cryosparc(path: Path, parts: Iterable[np.ndarray]) -> None:
    """The records of all parts as a .cs file, and the .csg file of the same name beside it."""
    count, dtype = 0, np.dtype([])
    with replacing(path) as scratch, open(scratch, "wb") as file:
        for number, part in enumerate(parts):
            if number == 0:
                dtype = part.dtype
                file.write(_header(dtype, 0))
            file.write(part.tobytes())
            count += len(part)
        file.seek(0)
        file.write(_header(dtype, count))
    groups = sorted({name.partition("/")[0] for name in dtype.names or () if re.fullmatch(r"\w+/.*", name, re.ASCII)})
    lines = ["created: 2020-01-01 00:00:00.000000", "group:", "  description: Particles with poses from symstat"]
    lines += [f"  name: {json.dumps(path.stem)}", "  title: Particles from symstat", "  type: particle", "results:"]
    for group in groups:
        kind = re.sub(r"^alignments_class_\d+$", _GROUP, re.sub(r"^components_mode_\d+$", "components", group))
        lines += [f"  {group}:", f"    metafile: '>{path.name}'", f"    num_items: {count}"]
        lines.append(f"    type: particle.{kind}")
    path.with_suffix(".csg").write_text("\n".join([*lines, "version: v4.0.0", ""]), encoding="utf-8")


def _header(dtype: np.dtype, count: int) -> bytes:
    """NumPy's, at one length for any count, so that it can be written last."""
    text = f"{{'descr': {np.lib.format.dtype_to_descr(dtype)!r}, 'fortran_order': False, 'shape': ({count:>12},), }}"
    version, width = (1, 2) if len(text) < 2**16 - 80 else (2, 4)
    text += " " * (-(len(text) + 9 + width) % 64) + "\n"
    return np.lib.format.magic(version, 0) + len(text).to_bytes(width, "little") + text.encode("latin-1", "replace")
