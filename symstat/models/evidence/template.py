"""The density near a site, as a small map with its projections along a few hundred views."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import cKDTree

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import frames_of_directions, pixel_points, spiral_directions

VIEWS = 600
_LOOKUP_ROWS = 128
_MARGIN_PIXELS = 6  # room for the CTF to spread the feature


@lru_cache(maxsize=1)
def stored_views() -> tuple[np.ndarray, np.ndarray]:
    """Return the views' frames, and the nearest view for each cell of a (z, azimuth) table."""
    directions = spiral_directions(VIEWS)
    z, azimuth = (np.indices((_LOOKUP_ROWS, 2 * _LOOKUP_ROWS)) + 0.5) / _LOOKUP_ROWS
    z, azimuth = 2 * z - 1, np.pi * (azimuth - 1)
    cells = np.stack([np.sqrt(1 - z * z) * np.cos(azimuth), np.sqrt(1 - z * z) * np.sin(azimuth), z], axis=-1)
    return frames_of_directions(directions), cKDTree(directions).query(cells)[1]


@dataclass(frozen=True)
class Template:
    """A small map whose middle voxel lies at `centre` (x, y, z) of the particle. Lengths are in working pixels."""

    volume: np.ndarray
    centre: np.ndarray
    radius: float
    grid: Grid

    @staticmethod
    def blank(centre: np.ndarray, radius: float, grid: Grid) -> Template:
        size = min(4 * int(np.ceil((radius + _MARGIN_PIXELS) / 2)), grid.size)
        return Template(np.zeros((size,) * 3, np.float32), centre, radius, grid)

    @staticmethod
    def cut_from(volume: np.ndarray, centre: np.ndarray, radius: float, grid: Grid) -> Template:
        """Cut a ball out of a map of the whole particle. It is centred on a voxel, which spares interpolating."""
        blank = Template.blank(np.rint(centre), radius + 0.5, grid)
        size = len(blank.volume)
        x, y, z = (slice(start, start + size) for start in blank.centre.astype(int) + (grid.size + size) // 2)
        return blank.with_volume(np.pad(volume, size)[z, y, x])

    def with_volume(self, volume: np.ndarray) -> Template:
        return Template(volume.astype(np.float32), self.centre, self.radius, self.grid)

    @property
    def local(self) -> Grid:
        """The small map's own grid, with unit pixels."""
        return _unit_grid(len(self.volume))

    def disc(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return which pixels of a patch lie within a radius, and their (2, P) coordinates."""
        return _disc(len(self.volume), radius)

    @cached_property
    def patches(self) -> np.ndarray:
        """(views, P) projections inside the radius."""
        inside, _ = self.disc(self.radius)
        images = self.local.to_images(Projector(self.volume, self.local).project(stored_views()[0]))
        patches = images[:, inside] - images[:, ~inside].mean(axis=1, keepdims=True)  # spectra lack the constant term
        return np.ascontiguousarray(patches)

    @cached_property
    def shell_powers(self) -> np.ndarray:
        """(views, shells) power of each projection, on the particle's grid."""
        inside, _ = self.disc(self.radius)
        images = np.zeros((VIEWS, *inside.shape), np.float32)
        images[:, inside] = self.patches
        spectra = self.grid.to_spectra(images)
        return 2 * (spectra.real**2 + spectra.imag**2) @ self.grid.shell_members


@lru_cache(maxsize=8)
def _unit_grid(size: int) -> Grid:
    return Grid(size, float(size))


@lru_cache(maxsize=16)
def _disc(size: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    inside = _unit_grid(size).distances_angstrom(2) <= radius
    return inside, np.ascontiguousarray(pixel_points(size)[inside.ravel()].T, np.float32)
