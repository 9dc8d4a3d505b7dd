"""Turn poses, and a map with them, into another setting of the symmetry axes."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

from symstat.execution.destination import destination
from symstat.imaging.resample import rotated_map
from symstat.io import Particles, read_map, write_map, write_particles
from symstat.io.cs_writing import changed_records, write_cryosparc
from symstat.io.writing import Changes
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
            volume, pixel = read_map(options.map)
            rotated = rotated_map(volume, rotation)
            write_map(folder / "map.mrc", rotated, pixel or float(particles.pixel_size_angstrom[0]))
            files.append("map.mrc")
        poses = particles.poses @ rotation.T
        # The new axes are those of the symbol as symstat reads it, whichever program refined the particles.
        write_particles(folder / files[0], replace(particles, source="relion"), poses=poses)
        if particles.dataset is not None:
            write_cryosparc(folder / "particles.cs", [changed_records(Changes(particles, poses, None, {}))])
            files += ["particles.cs", "particles.csg"]
        summary = {"symmetry": target.symbol, "parameters": asdict(options), "rotation": rotation}
        (folder / SUMMARY).write_text(summary_text("reframe", files, summary), encoding="utf-8")
