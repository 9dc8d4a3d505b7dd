"""Turn poses, and a map with them, into another setting of the symmetry axes."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from symstat.errors import InputError
from symstat.execution.destination import destination
from symstat.imaging.grid import Grid
from symstat.imaging.resample import placed_map, rotated_map
from symstat.io import MAX_BOX, Particles, labels, write_map, write_particles
from symstat.io.cs_writing import changed_records, write_cryosparc
from symstat.io.maps import read_map_file, require_contrast
from symstat.io.placement import placement
from symstat.io.writing import Changes, completed_optics
from symstat.options import ReframeOptions
from symstat.results.folder import SUMMARY, summary_text
from symstat.symmetry import PointGroup
from symstat.symmetry.frames import frame_change


def reframe(particles: Particles, group: PointGroup, options: ReframeOptions, out: Path | str, overwrite: bool) -> None:
    target = PointGroup.parse(options.to)
    rotation, files = frame_change(group, target), ["particles.star"]
    inputs = [Path(path) for path in (particles.path, options.map) if path]
    with destination(out, "reframe", inputs, overwrite) as (_, folder):
        if options.map:
            volume, pixel = _centred_map(options.map, particles)
            write_map(folder / "map.mrc", rotated_map(volume, rotation), pixel)
            files.append("map.mrc")
        poses = particles.poses @ rotation.T
        # The new axes are those of the symbol as symstat reads it, whichever program refined the particles.
        write_particles(folder / files[0], replace(particles, source="relion"), poses=poses)
        if particles.dataset is not None:
            write_cryosparc(folder / "particles.cs", [changed_records(Changes(particles, poses, None, {}))])
            files += ["particles.cs", "particles.csg"]
        summary = {"symmetry": target.symbol, "parameters": asdict(options), "rotation": rotation}
        (folder / SUMMARY).write_text(summary_text("reframe", files, summary), encoding="utf-8")


def _centred_map(path: str, particles: Particles) -> tuple[np.ndarray, float]:
    """A cubic map about the particles' centre, and its pixel size. Only one that lies otherwise is resampled."""
    found, optics = read_map_file(path), completed_optics(particles)
    require_contrast(found)
    if labels.BOX in optics and labels.PIXEL_SIZE in optics:
        boxes = list(zip(optics.numbers(labels.BOX).astype(int).tolist(), optics.numbers(labels.PIXEL_SIZE).tolist()))
    elif np.ptp(found.sides):
        raise InputError(f"{path} is a part of a box, and {particles.path} does not say of which. Give the full map.")
    else:
        own = particles.pixel_size_angstrom[0] if found.voxel_angstrom is None else found.voxel_angstrom[0]
        return found.values, float(own)
    field = boxes[0][0] * boxes[0][1]
    voxel, corner = placement(found, boxes, field)
    if (
        not np.ptp(found.sides)
        and np.allclose(voxel, voxel[0], 1e-3)
        and np.allclose(corner, -(found.sides // 2) * voxel)
    ):
        return found.values, float(voxel[0])
    grid = Grid(min(2 * round(field / voxel.min() / 2), MAX_BOX), field)
    return placed_map(found.values, voxel, corner, grid), grid.pixel_angstrom
