"""Where the user allows a site to lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.models.local.search import search_points
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Region:
    """Between two radii, and where a mask on the grid is over 0.5. Points are (x, y, z) in working pixels."""

    grid: Grid
    radii_angstrom: tuple[float, float] | None = None
    mask: np.ndarray | None = None

    @property
    def limited(self) -> bool:
        return self.radii_angstrom is not None or self.mask is not None

    def holds(self, points: np.ndarray, margin_angstrom: float = 0.0) -> np.ndarray:
        """For each of (..., 3) points. The margin keeps clear of the radii."""
        inner, outer = self.radii_angstrom or (-np.inf, np.inf)
        distances = np.linalg.norm(points, axis=-1) * self.grid.pixel_angstrom
        inside = (distances >= inner + margin_angstrom * (inner > 0)) & (distances <= outer - margin_angstrom)
        if self.mask is None:
            return inside
        voxels = np.moveaxis(points[..., ::-1], -1, 0) + self.grid.size // 2
        return inside & (ndimage.map_coordinates(self.mask, voxels, order=1) > 0.5 + 0.01 * (margin_angstrom > 0))

    def points_to_search(self, group: PointGroup) -> np.ndarray:
        """(P, 3) the search points that have a copy in it."""
        points = search_points(self.grid, group)
        return points[self.holds(points @ group.matrices).any(axis=0)] if self.limited else points

    def nearest(self, point: np.ndarray, group: PointGroup, reach_pixels: float) -> tuple[int, np.ndarray] | None:
        """The operator that takes a point nearest to the region, and where in it; None if that is out of reach."""
        steps = (np.indices((21,) * 3).reshape(3, -1).T - 10) * reach_pixels / 10
        steps = steps[np.argsort(np.linalg.norm(steps, axis=1), kind="stable")]
        steps = steps[np.linalg.norm(steps, axis=1) <= reach_pixels]
        positions = steps[:, None] + group.matrices[: 1 if self.mask is None else None] @ point
        allowed = np.argwhere(self.holds(positions, 0.1))  # still inside once it is rounded for the summary
        return (int(allowed[0, 1]), positions[tuple(allowed[0])]) if len(allowed) else None
