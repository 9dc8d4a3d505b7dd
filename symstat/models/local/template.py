"""The density near a site, as a small map with its projections along a few hundred views."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.projection import Projector
from symstat.imaging.resample import frames_of_directions, pixel_points, spiral_directions, warped_map

VIEWS = 600
_LOOKUP_ROWS = 128
_MARGIN_PIXELS = 6  # room for the CTF to spread the feature
EDGE_PIXELS = 2.5


@lru_cache(maxsize=1)
def stored_views() -> tuple[np.ndarray, np.ndarray]:
    """The views' frames, and the nearest view for each cell of a (z, azimuth) table."""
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

    def __reduce__(self) -> tuple[type, tuple]:
        return Template, (self.volume, self.centre, self.radius, self.grid)  # leaves the cached patches behind

    @staticmethod
    def blob(centre: np.ndarray, sigma: float, radius: float, grid: Grid) -> Template:
        size = min(2 * int(np.ceil((radius + _MARGIN_PIXELS) / 2)) * 2, grid.size)
        distance = Grid(size, size).distances_angstrom(3)
        volume = np.exp(-0.5 * (distance / sigma) ** 2) * soft_edge(distance, radius, EDGE_PIXELS)
        return Template(volume.astype(np.float32), centre, radius, grid)

    def with_volume(self, volume: np.ndarray) -> Template:
        return Template(volume.astype(np.float32), self.centre, self.radius, self.grid)

    @property
    def local(self) -> Grid:
        """The small map's own grid, with unit pixels."""
        return _unit_grid(len(self.volume))

    def gaps_to_copies(self, points: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """(P,) the distance from each of (P, 3) points to the nearest copy of the centre."""
        return np.linalg.norm(points[:, None] - operators @ self.centre, axis=2).min(axis=1)

    def disc(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Which pixels of a patch lie within a radius, and their (2, P) coordinates."""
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

    @cached_property
    def _fine(self) -> np.ndarray:
        size = len(self.volume)
        spectrum = np.pad(fft.fftshift(fft.fftn(self.volume)), size // 2)
        return np.ascontiguousarray(8 * fft.ifftn(fft.ifftshift(spectrum)).real, np.float32)

    def _sampled(self, operator: np.ndarray, corner: np.ndarray, size: int) -> np.ndarray:
        """The density rotated by an operator, on a cube of voxels whose first lies at `corner`."""
        offset = 2 * (operator.T @ corner - self.centre + len(self.volume) // 2)
        return warped_map(self._fine, np.ascontiguousarray(2 * operator.T), offset, size)

    def moved(self, operator: np.ndarray, centre: np.ndarray) -> Template:
        """The density rotated by a symmetry operator, in a box about another centre."""
        volume = self._sampled(operator, centre - len(self.volume) // 2, len(self.volume))
        mask = self.local.distances_angstrom(3) <= self.radius
        return Template(volume * mask, centre, self.radius, self.grid)

    def in_particle(self, operators: np.ndarray) -> np.ndarray:
        """The mean of the density's copies, as a map of the whole particle."""
        reach, half = int(np.ceil(self.radius)) + 1, self.grid.size // 2
        margin = half + 2 * reach
        padded = np.zeros((2 * margin,) * 3, np.float32)
        for operator in operators:
            corner = np.rint(operator @ self.centre).astype(int) - reach
            x, y, z = (slice(start, start + 2 * reach + 1) for start in corner + margin)
            padded[z, y, x] += self._sampled(operator, corner, 2 * reach + 1)
        inner = slice(margin - half, margin + half)
        return padded[inner, inner, inner] / len(operators)


@lru_cache(maxsize=8)
def _unit_grid(size: int) -> Grid:
    return Grid(size, float(size))


@lru_cache(maxsize=16)
def _disc(size: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    inside = _unit_grid(size).distances_angstrom(2) <= radius
    return inside, np.ascontiguousarray(pixel_points(size)[inside.ravel()].T, np.float32)


def rotated_to_match(template: Template, model: Template, operators: np.ndarray) -> Template:
    """The symmetry copy of a template that agrees best with the model, in the model's box."""
    gaps = np.linalg.norm(operators @ template.centre - model.centre, axis=1)
    copies = [template.moved(operators[k], model.centre) for k in np.argsort(gaps)[:24] if gaps[k] <= gaps.min() + 4]
    return max(copies, key=lambda copy: float((copy.volume * model.volume).sum()))
