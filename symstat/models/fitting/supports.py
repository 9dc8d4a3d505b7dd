"""Where a map of the asymmetry may be other than zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.maps import protein_body
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.resample import crop_map, spiral_directions
from symstat.models.evidence.residuals import Residuals

_HULL_MARGIN_ANGSTROM = 25.0
_CROWDED_MARGIN_ANGSTROM = 10.0  # a wider map learns the neighbours of the experimental apoferritin
_EDGE_ANGSTROM = 6.0
_LEAST_RADIUS_PIXELS = 6.5


@dataclass(frozen=True)
class Support:
    """A soft mask on the working grid. A compact one lies within `radius_angstrom` of `centre_angstrom`."""

    mask: np.ndarray
    centre_angstrom: np.ndarray | None = None
    radius_angstrom: float = np.inf

    def at_size(self, size: int) -> np.ndarray:
        """Return the mask on another number of voxels."""
        return np.clip(crop_map(self.mask, 1.0, Grid(size, float(len(self.mask)))), 0, 1)

    def within(self, mask: np.ndarray) -> Support:
        """Return the part that lies in another mask, or all of it if none does."""
        common = self.mask * mask
        return Support(common, self.centre_angstrom, self.radius_angstrom) if common.any() else self


def hull(source: Residuals) -> Support:
    """Return the support of the particle, its hollow inside, and a margin."""
    grid, directions = source.grid, spiral_directions(60).astype(np.float32)
    axis = np.arange(grid.size, dtype=np.float32) - grid.size // 2
    beyond = np.full((grid.size,) * 3, -np.inf, np.float32)
    for (x, y, z), reach in zip(directions, source.surroundings.outline.reach(directions)):
        np.maximum(beyond, (z * axis[:, None, None] + y * axis[:, None] - reach) + x * axis, out=beyond)
    margin = _CROWDED_MARGIN_ANGSTROM if source.surroundings.crowded else _HULL_MARGIN_ANGSTROM
    return Support(soft_edge(beyond * grid.pixel_angstrom, margin, _EDGE_ANGSTROM) * ball_mask(grid))


def body(source: Residuals) -> Support:
    """Return the support of the protein alone. Subtle differences lie there, and half the voxels are half the noise."""
    grid = source.grid
    gaps = ndimage.distance_transform_edt(~protein_body(source.symmetric.volume, grid)) * grid.pixel_angstrom
    margin = max(_EDGE_ANGSTROM, 1.5 * grid.pixel_angstrom)
    return Support(soft_edge(gaps, margin, _EDGE_ANGSTROM * 2 / 3) * ball_mask(grid))


def ball(grid: Grid, centre_angstrom: np.ndarray, radius_angstrom: float) -> Support:
    """Return the support of a ball, whose soft edge is its outer fifth."""
    mask = soft_edge(grid.distances_angstrom(3, centre_angstrom), radius_angstrom, 0.2 * radius_angstrom)
    return Support(mask * ball_mask(grid), centre_angstrom, radius_angstrom)


def resolved_radius_angstrom(grid: Grid, radius_angstrom: float) -> float:
    """Return the radius, or a larger one where the pixels are too coarse to show a shape within it."""
    return max(radius_angstrom, min(_LEAST_RADIUS_PIXELS, grid.size / 5) * grid.pixel_angstrom)
