"""What a half set's images are compared with: its map, its noise, and each image's own part in that map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import spiral_directions
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw
from symstat.refinement import shells, thresholds
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.denoising import Guess

_PROBES = spiral_directions(600)[:300].astype(np.float32)
_SLICE_THICKNESS = 0.1  # radians
_NOISE_FLOOR = 3e-3  # of the images' power, which interpolation alone leaves


@dataclass(frozen=True)
class Reference:
    """`noise` is the amplitude of the images' noise by shell. Poses are fitted in the bands of the `sizes`, from coarse
    to fine, and most of what is known about them lies at `typical_angstrom`.

    An image correlates with itself in the map, which would hold it at its pose and mate. In shell k that is worth
    `self_nats[0, k]` for each unit of squared CTF, and `self_nats[1, k]` at its other mates. It is more where few
    images share its plane, by the `rarity` of the probe directions in that plane.
    """

    projector: Projector
    noise: np.ndarray
    sizes: list[int]
    radius_angstrom: float
    typical_angstrom: float
    self_nats: np.ndarray
    rarity: np.ndarray

    @staticmethod
    def of(guess: Guess, images: Images, half: Alignment) -> Reference:
        band, sample = images.band_within(guess.grid.size), half.sample(thresholds.SAMPLE)
        grid, (spectra, ctfs, slices) = band.inner, images.aligned(sample, band)
        projector = Projector(guess.volume, guess.grid, thresholds.PADDING)
        projector.fourier_volume(True)
        seen = weighted(projector.project(slices, guess.grid.band_of(grid.size).kept), ctfs)
        floor = _NOISE_FLOOR * _shell_power(spectra, grid)
        noise = np.maximum(_shell_power(spectra - seen, grid), np.maximum(floor, 1e-4 * floor.mean()))
        numbers = np.arange(len(noise))
        information = np.cumsum(_shell_power(seen, grid) / noise * numbers**3) + 1e-30 * numbers
        middle, last = np.searchsorted(information, information[-1] * np.array([0.5, thresholds.USED_INFORMATION]))
        sizes = _band_sizes(min(max(last + 2, 8), len(noise)), guess)
        coefficients = 2 * grid.shell_members.sum(axis=0) * grid.shell_means((ctfs**2).mean(axis=0))
        weight = len(half) * len(images.symmetry) * coefficients / shells.voxel_counts(len(noise))
        self_nats = 2 * np.array([guess.self_share, guess.mate_share])[:, : len(noise)] / np.maximum(weight, 1)
        coverage = _nearness((slices[:, 2] @ images.symmetry).reshape(-1, 3)).mean(axis=0)
        rarity = coverage.mean() / np.maximum(coverage, 0.1 * coverage.mean())
        typical = grid.field_angstrom / max(middle, 4)
        return Reference(projector, np.sqrt(noise), sizes, guess.radius_angstrom, typical, self_nats, rarity)

    def whitened(self, images: Raw, grid: Grid) -> Raw:
        whitening = (1 / self.noise[grid.shells]).astype(np.float32)
        return Raw(weighted(images.spectra, whitening), images.ctfs * whitening, images.poses)

    def own_part(self, ctfs: np.ndarray, poses: np.ndarray, contrasts: np.ndarray, grid: Grid) -> np.ndarray:
        """(N, 2, shells) nats that images with these unwhitened CTFs gain at their pose, and at its other mates."""
        nearness = _nearness(poses[:, 2])
        scales = contrasts * (nearness @ self.rarity) / nearness.sum(axis=1)
        squares = ctfs**2 @ grid.shell_members
        return (scales[:, None, None] * squares[:, None] * self.self_nats[:, : grid.size // 2]).astype(np.float32)


def _shell_power(spectra: np.ndarray, grid: Grid) -> np.ndarray:
    return grid.shell_means((spectra.real**2 + spectra.imag**2).mean(axis=0))


def _nearness(directions: np.ndarray) -> np.ndarray:
    """(N, probes) how near each probe lies to the plane of each viewing direction."""
    return np.exp(-((directions.astype(np.float32) @ _PROBES.T / _SLICE_THICKNESS) ** 2) / 2)


def _band_sizes(finest_shell: int, guess: Guess) -> list[int]:
    coarsest = guess.grid.field_angstrom / (thresholds.COARSEST_RADII * guess.radius_angstrom)
    coarsest = min(max(coarsest, 6), finest_shell)
    steps = round(np.log(finest_shell / coarsest) / np.log(thresholds.BAND_RATIO))
    return sorted({2 * round(own) for own in np.geomspace(finest_shell, coarsest, max(steps, 1) + 1)})
