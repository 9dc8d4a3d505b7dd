"""The maps and masks that a user gives, on the working grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Sequence

import numpy as np

from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.imaging.maps import protein_body
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.resample import placed_map, spiral_directions
from symstat.io import ImageStacks
from symstat.io.maps import MapFile, read_map_file, require_contrast
from symstat.io.placement import placement
from symstat.io.stacks import samplings
from symstat.jobs.framing import Framed
from symstat.models.axes.frame import Frame

_REACH_ANGSTROM = 40.0  # a bound protein, which the symmetric map hardly shows, starts nearer than this
_LARGEST_CHECKED = 200  # voxels across; of a finer mask, only some are looked at


@dataclass
class UserMaps:
    """`boxes` are the particles' distinct boxes with their pixel sizes. The files are in the input's coordinates,
    from which `frame` leads to the job's. `masks` are those read so far, by name."""

    grid: Grid
    boxes: Sequence[tuple[int, float]] = ()
    frame: Frame = field(default_factory=Frame)
    masks: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(framed: Framed, stacks: ImageStacks, grid: Grid) -> UserMaps:
        boxes = [own[:2] for own in samplings(stacks.boxes, framed.particles.pixel_size_angstrom)]
        return UserMaps(grid, boxes, framed.check.frame)

    def _on_grid(self, found: MapFile) -> np.ndarray:
        volume = placed_map(found.values, *placement(found, self.boxes, self.grid.field_angstrom), self.grid)
        return self.frame.map(volume, self.grid)

    def map(self, path: str | None) -> np.ndarray | None:
        if not path:
            return None
        found = read_map_file(path)
        require_contrast(found)
        volume = self._on_grid(found)
        if not volume.any():
            raise InputError(f"By its header, {path} lies outside the particles' box. Correct its origin.")
        return volume

    def mask(self, path: str | None, flag: str, least_voxels: int = 27) -> np.ndarray | None:
        """Between 0 and 1, within the ball that the images see."""
        if not path:
            return None
        found, name, pixel = read_map_file(path), f"{flag} {path}", self.grid.pixel_angstrom
        if found.values.max() <= 0.5:
            raise InputError(f"{name} is empty: no voxel is over 0.5. Give a mask that is 1 inside and 0 outside.")
        whole = np.clip(self._on_grid(found), 0, 1)
        mask = self.masks[name] = whole * ball_mask(self.grid)
        if mask.sum() <= 0.1 * whole.sum() and (mask > 0.5).sum() < least_voxels:
            raise InputError(
                f"{name} misses the particle: it lies more than {self.grid.field_angstrom / 2:.0f} A from the centre "
                "of the box. Check the origin and the pixel size in its header."
            )
        if (mask > 0.5).sum() < least_voxels:
            raise InputError(f"{name} is over 0.5 in under {least_voxels} voxels of {pixel:.1f} A. Give a larger mask.")
        return mask

    def check_masks(self, symmetric_map: np.ndarray) -> None:
        """Refuse a mask that lies far outside the particle's convex hull, which takes in the inside of a shell.

        The map may be coarser than the masks.
        """
        if not self.masks:
            return
        directions, field_angstrom = spiral_directions(100).T.astype(np.float32), self.grid.field_angstrom

        def heights(voxels: np.ndarray) -> np.ndarray:
            step = len(voxels) // _LARGEST_CHECKED + 1
            places = step * np.argwhere(voxels[::step, ::step, ::step]) - len(voxels) // 2
            return places.astype(np.float32) @ directions * (field_angstrom / len(voxels))

        hull = heights(protein_body(symmetric_map, Grid(len(symmetric_map), field_angstrom))).max(axis=0)
        for name, mask in self.masks.items():
            gap = (heights(mask > 0.5) - hull).max(axis=1).min(initial=np.inf)
            if _REACH_ANGSTROM < gap < np.inf:
                raise InputError(
                    f"{name} misses the particle: it comes no nearer than {gap:.0f} A. Check the origin and the pixel "
                    "size in its header, and that it was made on this refinement's map."
                )
