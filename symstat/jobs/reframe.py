"""Turn poses, and a map with them, into another setting of the symmetry axes."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

from symstat.execution.destination import destination
from symstat.imaging.resample import rotated_map
from symstat.io import Particles, read_map, write_map, write_particles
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
        write_particles(folder / files[0], particles, poses=particles.poses @ rotation.T)
        summary = {"symmetry": target.symbol, "parameters": asdict(options), "rotation": rotation}
        (folder / SUMMARY).write_text(summary_text("reframe", files, summary), encoding="utf-8")
