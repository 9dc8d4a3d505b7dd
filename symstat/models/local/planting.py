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
_ROUGH_STEPS = 3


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
    test: Callable[[Plant, int], HeldOut],
    surroundings: Surroundings,
    ctf_power: np.ndarray,
    per_kda: float,
    half_set: int,
    significance: float,
    least_z: float = 0.0,
) -> float | None:
    """The mass that would be found about two times in three with `half_set` images a half; None if none would.

    `test` plants in that many images and tests them. The mass is adjusted until they show it clearly, and then scaled
    to the whole set. `ctf_power` is the mean whitened one, per shell.
    """
    grid = surroundings.grid
    spectra = np.stack([protein_spectrum(mass, grid, per_kda) for mass in _MASSES_KDA])
    filters = np.stack([grid.gaussian(sigma * grid.pixel_angstrom) for sigma in blob_widths_pixels(grid)])
    power = 2 * ctf_power[grid.shells]
    by_width = (spectra * power) @ filters.T / np.sqrt(filters**2 @ power)
    by_width /= surroundings.ring_noise[:, int(0.8 * min(surroundings.typical_radius, grid.size / 2))]
    # A large protein is no smooth ball. It shows by its domains, whose projection grows with its thickness.
    domain = int((by_width.max(axis=1) / np.cbrt(_MASSES_KDA)).argmax())
    thickness = np.cbrt(_MASSES_KDA[domain:, None] / _MASSES_KDA[domain])
    spectra[domain:], by_width[domain:] = spectra[domain] * thickness, by_width[domain] * thickness
    heights, passing = np.maximum(by_width.max(axis=1), 1e-9), -special.ndtri(significance / 8)
    guarding = passing / thresholds.FURTHER_CHANCES

    def shortfall(found: HeldOut, count: int, measurable: bool = False) -> float:
        """The factor that the height lacks. Variance grows with its square, and skewness with its cube."""
        main = max(thresholds.SEARCH_Z, passing + 0.6, least_z)
        needs = [(thresholds.MEASURABLE_Z if measurable else main, found.decoys, 2)]
        guard = thresholds.MEASURABLE_GUARD_Z if measurable else guarding
        needs += [(guard, found.over_particle, 2)] * surroundings.crowded
        needs += [(guard, max(found.negative, found.two_peaks), 3)] * (not surroundings.plain)
        return max((need / max(z, 0.5) * np.sqrt(found.count / count)) ** (1 / power) for need, z, power in needs)

    def tested(height: float, count: int) -> tuple[float, HeldOut]:
        step = min(int(np.searchsorted(heights, height)), len(heights) - 1)
        return heights[step], test(Plant(spectra[step], int(by_width[step].argmax()), float(heights[step])), count)

    height = thresholds.FAINT_HEIGHT
    for _ in range(_ROUGH_STEPS):
        height, found = tested(height, thresholds.ROUGH_PLANTINGS)
        lacking = max(shortfall(found, thresholds.PLANTINGS, True), shortfall(found, half_set))
        height *= np.clip(lacking, 0.6, 1.6)
        if 0.75 < lacking < 1.15:
            break
    height, found = tested(height, thresholds.PLANTINGS)
    needed = height * shortfall(found, half_set)
    return None if needed > heights[-1] else float(np.interp(needed, heights, _MASSES_KDA))
