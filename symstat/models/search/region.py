"""Where the user allows a site to lie."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.models.search.scan import search_points
from symstat.symmetry import PointGroup

_EDGE_ANGSTROM = 10.0  # a feature whose centre is this near to the region reaches into it


@dataclass(frozen=True)
class Region:
    """Between two radii, and where a mask on the grid is over 0.5. Points are (x, y, z) in working pixels.

    `taken` are the centres and radii in angstroms of known sites, which are not searched again.
    """

    grid: Grid
    radii_angstrom: tuple[float, float] | None = None
    mask: np.ndarray | None = None
    taken: list[tuple[np.ndarray, float]] = field(default_factory=list)

    @property
    def limited(self) -> bool:
        return self.radii_angstrom is not None or self.mask is not None

    def holds(self, points: np.ndarray, margin_angstrom: float = 0.0) -> np.ndarray:
        """Say which of (..., 3) points lie in it. The margin keeps clear of the radii."""
        inner, outer = self.radii_angstrom or (-np.inf, np.inf)
        distances = np.linalg.norm(points, axis=-1) * self.grid.pixel_angstrom
        inside = (distances >= inner + margin_angstrom * (inner > 0)) & (distances <= outer - margin_angstrom)
        if self.mask is None:
            return inside
        voxels = np.moveaxis(points[..., ::-1], -1, 0) + self.grid.size // 2
        return inside & (ndimage.map_coordinates(self.mask, voxels, order=1) > 0.5 + 0.01 * (margin_angstrom > 0))

    def points_to_search(self, group: PointGroup) -> np.ndarray:
        """Return the (P, 3) search points that have a copy in it."""
        points = search_points(self.grid, group)
        for centre, radius in self.taken:
            gaps = np.linalg.norm(points[:, None] * self.grid.pixel_angstrom - group.matrices @ centre, axis=2)
            points = points[gaps.min(axis=1) > radius]
        return points[self.holds(points @ group.matrices).any(axis=0)] if self.limited else points

    def copy_inside(self, point: np.ndarray, group: PointGroup) -> np.ndarray:
        """Return the first copy of a search point that lies in it."""
        copies = group.matrices @ point
        return copies[self.holds(copies).argmax()]

    def nearest(self, point: np.ndarray, group: PointGroup) -> tuple[int, np.ndarray] | None:
        """Return the operator that takes a point nearest to the region, and where in it; None if that is too far."""
        if not self.limited:
            return 0, point
        reach_pixels = max(_EDGE_ANGSTROM / self.grid.pixel_angstrom, 1.5)
        steps = (np.indices((21,) * 3).reshape(3, -1).T - 10) * reach_pixels / 10
        steps = steps[np.argsort(np.linalg.norm(steps, axis=1), kind="stable")]
        steps = steps[np.linalg.norm(steps, axis=1) <= reach_pixels]
        positions = steps[:, None] + group.matrices[: 1 if self.mask is None else None] @ point
        allowed = np.argwhere(self.holds(positions, 0.1))  # still inside once it is rounded for the summary
        return (int(allowed[0, 1]), positions[tuple(allowed[0])]) if len(allowed) else None
