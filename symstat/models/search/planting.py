"""The smallest feature that a set of images would show, from planting proteins in them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy import ndimage, special

from symstat.imaging.grid import Grid
from symstat.imaging.maps import protein_body
from symstat.models.evidence.blobs import blob_widths_pixels
from symstat.models.evidence.surroundings import Surroundings
from symstat.models.fitting.mass import protein_spectrum
from symstat.models.search.scan import FAINT_HEIGHT
from symstat.models.testing.judgement import ORDER_TESTS
from symstat.models.testing.statistics import HeldOut
from symstat.symmetry import PointGroup

PLANTINGS, _ROUGH_PLANTINGS = 7000, 1500  # give the limit to about 15%
_MASSES_KDA = np.geomspace(0.1, 2000, 120)
_ABOVE_SURFACE_ANGSTROM = 12.0  # the centre of a small bound protein
_SCAN_Z = 3.7  # below it, the scan mostly prefers a peak of noise
_FITTED_SHAPE = 1.2  # what the fitted shape is worth to the guarding tests, in z
_MEASURABLE_Z, _MEASURABLE_GUARD_Z = 8.0, 5.5  # a z-score is good to 1, so lower ones say little about the mass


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
        """Add it on one mate of each image, less the average over all, which a symmetric map would hold."""
        half, (x, y) = grid.size // 2, grid.indices.T
        angles = ((group.matrices @ site) @ poses[:, :2].swapaxes(1, 2) * (-2 * np.pi / grid.size)).astype(np.float32)
        along_x = np.exp(1j * angles[..., :1] * np.arange(half, dtype=np.float32))
        along_y = np.exp(1j * angles[..., 1:] * np.arange(-half, half, dtype=np.float32))
        along_x *= (np.arange(group.order) == 0).astype(np.float32)[:, None] - np.float32(1 / group.order)
        residuals += (along_y.swapaxes(1, 2) @ along_x)[:, y + half, x] * (ctfs * self.spectrum)


def surface_sites(symmetric: np.ndarray, grid: Grid, points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draw `count` of the (P, 3) searched points from where a bound protein would have its centre."""
    gaps = ndimage.distance_transform_edt(~protein_body(symmetric, grid)) * grid.pixel_angstrom
    misfit = np.abs(
        ndimage.map_coordinates(gaps, points[:, ::-1].T + grid.size // 2, order=1) - _ABOVE_SURFACE_ANGSTROM
    )
    return np.random.default_rng(seed).choice(points[misfit <= misfit.min() + grid.pixel_angstrom], count)


def detection_limit_kda(
    test: Callable[[Plant, int], HeldOut],
    surroundings: Surroundings,
    ctf_power: np.ndarray,
    per_kda: float,
    scanned: int,
    tested: int,
    significance: float,
    least_z: float = 0.0,
) -> float | None:
    """Return the mass that would be found about two times in three, with so many images scanned and tested.

    `test` plants in some images and tests them. The mass is adjusted until they show it clearly, and then scaled to the
    whole set. `ctf_power` is the mean whitened one, per shell. The result is None if no mass would be found.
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
    heights, passing = (
        np.maximum(by_width.max(axis=1), 1e-9),
        -special.ndtri([significance, significance / ORDER_TESTS]),
    )
    to_find = max(max(_SCAN_Z, least_z) / np.sqrt(scanned), (passing[0] + 0.6) / np.sqrt(tested))
    finding = np.append(to_find, passing / _FITTED_SHAPE / np.sqrt(tested))
    measuring = np.array([_MEASURABLE_Z, _MEASURABLE_GUARD_Z, _MEASURABLE_GUARD_Z]) / np.sqrt(PLANTINGS)

    def shortfall(found: HeldOut, needs: np.ndarray) -> float:
        """Return the factor that the height lacks for those z-scores per root of an image: against decoys, over the
        particle, and of order. Variance grows with the square of the height, and skewness with its cube."""
        z_scores = np.maximum([found.decoys, found.over_particle, max(found.negative, found.two_peaks)], 0.5)
        factors = (needs * np.sqrt(found.count) / z_scores) ** [1 / 2, 1 / 2, 1 / 3]
        return float(factors[[True, surroundings.crowded, not surroundings.plain]].max())

    def planted(height: float, count: int) -> tuple[float, HeldOut]:
        step = min(int(np.searchsorted(heights, height)), len(heights) - 1)
        return heights[step], test(Plant(spectra[step], int(by_width[step].argmax()), float(heights[step])), count)

    height = FAINT_HEIGHT
    for _ in range(3):
        height, found = planted(height, _ROUGH_PLANTINGS)
        lacking = shortfall(found, np.maximum(finding, measuring))
        height *= np.clip(lacking, 0.6, 1.6)
        if 0.75 < lacking < 1.15:
            break
    height, found = planted(height, PLANTINGS)
    needed = height * shortfall(found, finding)
    return None if needed > heights[-1] else float(np.interp(needed, heights, _MASSES_KDA))
