"""Where a map of the asymmetry may be other than zero, as soft masks on the working grid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.maps import protein_body
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.resample import spiral_directions
from symstat.models.local.template import Template
from symstat.models.source import Residuals
from symstat.models.whole import thresholds


def hull_support(source: Residuals) -> np.ndarray:
    """The particle, its hollow inside, and a margin."""
    grid, directions = source.grid, spiral_directions(60).astype(np.float32)
    axis, beyond = (
        np.arange(grid.size, dtype=np.float32) - grid.size // 2,
        np.full((grid.size,) * 3, -np.inf, np.float32),
    )
    for (x, y, z), reach in zip(directions, source.surroundings.outline.reach(directions)):
        np.maximum(beyond, (z * axis[:, None, None] + y * axis[:, None] - reach) + x * axis, out=beyond)
    margin = thresholds.CROWDED_HULL_MARGIN if source.surroundings.crowded else thresholds.HULL_MARGIN
    return soft_edge(beyond * grid.pixel_angstrom, margin, thresholds.EDGE) * ball_mask(grid)


def body_support(source: Residuals) -> np.ndarray:
    """The protein alone."""
    grid = source.grid
    gaps = ndimage.distance_transform_edt(~protein_body(source.symmetric.volume, grid)) * grid.pixel_angstrom
    return soft_edge(gaps, max(thresholds.BODY_MARGIN, 1.5 * grid.pixel_angstrom), thresholds.EDGE * 2 / 3) * ball_mask(
        grid
    )


def site_support(template: Template, grid: Grid, radii: float = 1.0) -> np.ndarray:
    """A ball of that many of the template's radii."""
    distances = grid.distances_angstrom(3, template.centre * grid.pixel_angstrom) / grid.pixel_angstrom
    return np.asarray(soft_edge(distances, radii * template.radius, 2) * ball_mask(grid))
