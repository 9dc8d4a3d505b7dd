"""What `refine` gives the user for one structure: its maps, their resolution, and the doubts about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.maps import above_solvent
from symstat.imaging.resample import crop_map
from symstat.io import write_map
from symstat.jobs.refine_images import MapBox
from symstat.jobs.refine_poses import Refined
from symstat.refinement import masks, thresholds
from symstat.refinement.alignment import Images
from symstat.refinement.asymmetry import asymmetric_fsc
from symstat.refinement.fsc import Fsc, coarsest_shared_shell, outline_of
from symstat.refinement.half_maps import parts_of, whole_maps
from symstat.refinement.local_resolution import local_resolution
from symstat.refinement.sharpening import b_factor_angstrom2, sharpened
from symstat.results.describe_map import describe_moves, doubts_about, fsc_xml

PREVIEW = "preview.mrc"
_PREVIEW_SIZE = 112


@dataclass
class FinishedMap:
    """Its entry in the summary, its curves by name, and its `files`, which lie in the work folder."""

    entry: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class MapExport:
    """`b_factor` is the user's, if it is not to be measured."""

    work: Workspace
    images: Images
    box: MapBox
    seed: int
    b_factor: float | None
    finished: FinishedMap = field(default_factory=FinishedMap)

    def run(self, refined: Refined, user_mask: np.ndarray | None) -> FinishedMap:
        grid, entry = self.box.grid, self.finished.entry
        halves = whole_maps(self.work, self.images, refined.fitting)
        mask = outline_of(halves, grid, len(self.images.symmetry)) if user_mask is None else user_mask
        fsc = Fsc.of(halves, mask, grid, len(self.images.symmetry), self.seed)
        shared = max(refined.state.shared_shell, coarsest_shared_shell(grid))
        resolution, last = fsc.resolution_angstrom(coarsest_shared_shell(grid)), max(fsc.last_shell(), 2)
        doubts = doubts_about(refined.state, refined.converged, np.concatenate(refined.fit), resolution)
        entry.update(
            resolution_angstrom=None if doubts else _rounded(resolution),
            doubts=doubts,
            fsc_crossing_angstrom=_rounded(grid.field_angstrom / last),
            reaches_nyquist=last == grid.size // 2 - 1,
            shared_resolution_angstrom=_rounded(grid.field_angstrom / shared),
            **describe_moves(refined.state, refined.fitting),
        )
        self._add_curves("fsc", fsc, "whole map" if user_mask is None else "masked part")
        self._add_sharpened((halves[0] + halves[1]) / 2, mask, fsc, last)
        local = local_resolution(halves, mask, grid, last)
        entry["local_resolution_angstrom"] = np.quantile(local[mask >= 0.99 * mask.max()], [0.05, 0.5, 0.95]).round(1)
        self._write("local_resolution.mrc", local)
        self._write("mask.mrc", mask)
        entry["particle_radius_angstrom"] = round(float(grid.distances_angstrom(3)[mask >= 0.99 * mask.max()].max()), 1)
        for number in (2, 1):
            self._write(f"half{number}.mrc", halves.pop())
        entry["asymmetric_resolution_angstrom"] = None
        return self.finished

    def add_asymmetric_part(self, refined: Refined) -> None:
        entry, field_angstrom = self.finished.entry, self.box.grid.field_angstrom
        wanted = 8 * int(np.ceil(0.3 * field_angstrom / entry["fsc_crossing_angstrom"]))
        size = min(max(wanted, refined.state.size), self.box.grid.size, thresholds.LARGEST_SIZE)
        parts, grid = parts_of(self.work, self.images, refined.fitting, size), self.images.grid_of(size)
        shared = round(field_angstrom / entry["shared_resolution_angstrom"])
        fsc, mask = asymmetric_fsc(parts, grid, shared, len(self.images.symmetry), self.seed)
        if not entry["doubts"]:
            entry["asymmetric_resolution_angstrom"] = _rounded(fsc.resolution_angstrom(shared))
        self._add_curves("asymmetric_fsc", fsc, "asymmetric part")
        self._write("asymmetric_mask.mrc", masks.enlarged(mask, self.box.grid.size))

    def _add_sharpened(self, mean: np.ndarray, mask: np.ndarray, fsc: Fsc, last: int) -> None:
        grid, given = self.box.grid, self.b_factor
        self._write("map.mrc", mean)
        mean = above_solvent(mean, grid)
        b_factor = b_factor_angstrom2(mean * mask, fsc, last) if given is None else given
        self.finished.entry["b_factor_angstrom2"] = None if b_factor is None else round(b_factor)
        sharp = sharpened(mean, fsc, last, b_factor or 0.0)
        self._write("sharpened.mrc", sharp)
        small = Grid(min(_PREVIEW_SIZE, grid.size), grid.field_angstrom)
        path = self.finished.files[PREVIEW] = self.work.path(PREVIEW)
        write_map(path, crop_map(sharp * mask, grid.pixel_angstrom, small), small.pixel_angstrom)

    def _add_curves(self, name: str, fsc: Fsc, what: str) -> None:
        frequencies = np.arange(len(fsc.corrected)) / fsc.grid.field_angstrom
        self.finished.curves[name] = np.array([frequencies, fsc.corrected, fsc.unmasked, fsc.masked, fsc.random])
        path = self.finished.files[f"{name}.xml"] = self.work.path(f"{name}.xml")
        path.write_text(fsc_xml(what, frequencies, fsc.corrected), encoding="utf-8")

    def _write(self, name: str, volume: np.ndarray) -> None:
        path = self.finished.files[name] = self.work.path(name)
        write_map(path, self.box.cut(volume), self.box.grid.pixel_angstrom)


def _rounded(angstrom: float | None) -> float | None:
    return None if angstrom is None else round(angstrom, 2)
