"""The smallest feature that a set of images would show, from planting proteins in them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy import ndimage, special

from symstat.imaging.grid import Grid
from symstat.imaging.maps import protein_body
from symstat.models.blobs import blob_widths_pixels
from symstat.models.held_out import HeldOut
from symstat.models.local import thresholds
from symstat.models.mass import protein_spectrum
from symstat.models.surroundings import Surroundings
from symstat.symmetry import PointGroup

_MASSES_KDA = np.geomspace(0.1, 2000, 120)
_STEPS = 5


@dataclass(frozen=True)
class Plant:
    """A protein by its (M,) spectrum, with the blob width that suits it and its height in a filtered image."""

    spectrum: np.ndarray
    width: int
    height: float

    def add_to(
        self,
        residuals: np.ndarray,
        ctfs: np.ndarray,
        poses: np.ndarray,
        site: np.ndarray,
        group: PointGroup,
        grid: Grid,
    ) -> None:
        """On one mate of each image, less the average over all, which a symmetric map would hold."""
        half, (x, y) = grid.size // 2, grid.indices.T
        angles = ((group.matrices @ site) @ poses[:, :2].swapaxes(1, 2) * (-2 * np.pi / grid.size)).astype(np.float32)
        along_x = np.exp(1j * angles[..., :1] * np.arange(half, dtype=np.float32))
        along_y = np.exp(1j * angles[..., 1:] * np.arange(-half, half, dtype=np.float32))
        along_x *= (np.arange(group.order) == 0).astype(np.float32)[:, None] - np.float32(1 / group.order)
        residuals += (along_y.swapaxes(1, 2) @ along_x)[:, y + half, x] * (ctfs * self.spectrum)


def surface_sites(symmetric: np.ndarray, grid: Grid, points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(count, 3) of the (P, 3) searched points, where a bound protein would have its centre or nearest to that."""
    gaps = ndimage.distance_transform_edt(~protein_body(symmetric, grid)) * grid.pixel_angstrom
    misfit = np.abs(
        ndimage.map_coordinates(gaps, points[:, ::-1].T + grid.size // 2, order=1) - thresholds.ABOVE_SURFACE_ANGSTROM
    )
    return np.random.default_rng(seed).choice(points[misfit <= misfit.min() + grid.pixel_angstrom], count)


def detection_limit_kda(
    test: Callable[[Plant], HeldOut],
    surroundings: Surroundings,
    ctf_power: np.ndarray,
    per_kda: float,
    half_set: int,
    significance: float,
    least_z: float = 0.0,
) -> float | None:
    """The mass that would be found about three times in four with `half_set` images a half; None if none would.

    `test` plants in a sample and tests it. The mass is adjusted until the sample just shows it, and then scaled to the
    whole set. `ctf_power` is the mean whitened one, per shell.
    """
    grid = surroundings.grid
    spectra = np.stack([protein_spectrum(mass, grid, per_kda) for mass in _MASSES_KDA])
    filters = np.stack([grid.gaussian(sigma * grid.pixel_angstrom) for sigma in blob_widths_pixels(grid)])
    power = 2 * ctf_power[grid.shells]
    by_width = (spectra * power) @ filters.T / np.sqrt(filters**2 @ power)
    by_width /= surroundings.ring_noise[:, int(0.8 * min(surroundings.typical_radius, grid.size / 2))]
    heights = np.maximum.accumulate(np.maximum(by_width.max(axis=1), 1e-9))
    passing = -special.ndtri(significance / 8)

    def shortfall(found: HeldOut, count: int, floor: float = 0.0) -> float:
        """The factor that the height lacks. Variance grows with its square, skewness with its cube."""
        needs = [(max(thresholds.SEARCH_Z, passing + 1, least_z), found.decoys, 2)]
        needs += [(passing / thresholds.FURTHER_CHANCES, found.over_particle, 2)] * surroundings.crowded
        needs += [(passing / thresholds.FURTHER_CHANCES, max(found.negative, found.two_peaks), 3)] * (
            not surroundings.plain
        )
        scale = np.sqrt(found.count / count)
        return max((max(need, floor) / max(z, 0.5) * scale) ** (1 / power) for need, z, power in needs)

    height = thresholds.FAINT_HEIGHT
    for _ in range(_STEPS):
        step = min(int(np.searchsorted(heights, height)), len(heights) - 1)
        found = test(Plant(spectra[step], int(by_width[step].argmax()), float(heights[step])))
        lacking = shortfall(found, found.count, thresholds.MEASURABLE_Z)
        if 0.92 < lacking < 1.06:
            break
        height = heights[step] * np.clip(lacking, 0.5, 2)
    needed = heights[step] * shortfall(found, half_set)
    return None if needed > heights[-1] else float(np.interp(needed, heights, _MASSES_KDA))
