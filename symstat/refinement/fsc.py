"""The resolution of two half maps: their FSC within a mask, corrected for that mask by phase randomisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import FSC_CUTOFF
from symstat.refinement import masks, shells, thresholds

_RANDOMISED_FROM = 0.8  # of the unmasked FSC
_SPOILT_SHELLS = 2  # the mask mixes true phases into this many beyond


@dataclass(frozen=True)
class Fsc:
    """Curves by shell, on a `grid`. `random` is the masked FSC of maps whose fine detail has random phases.

    `independent` of a shell's voxels are independent, given the mask and the symmetry.
    """

    grid: Grid
    unmasked: np.ndarray
    masked: np.ndarray
    random: np.ndarray
    corrected: np.ndarray
    independent: float

    @staticmethod
    def of(halves: Sequence[np.ndarray], mask: np.ndarray, grid: Grid, order: int, seed: int) -> Fsc:
        """Of half maps that have a group of that order."""
        spectra, rng = [shells.transform(own) for own in halves], np.random.default_rng(seed)
        unmasked = shells.products(*spectra).correlation
        first = 1 + int(np.argmax(np.append(unmasked[1:], 0) < _RANDOMISED_FROM))

        def masked_fsc(volumes: Sequence[np.ndarray]) -> np.ndarray:
            return shells.products(*(shells.transform(own * mask) for own in volumes)).correlation

        masked, random = masked_fsc(halves), masked_fsc([_randomised(own, first, rng) for own in spectra])
        beyond = np.arange(len(masked)) >= first + _SPOILT_SHELLS
        corrected = np.where(beyond, (masked - random) / np.maximum(1 - random, 1e-6), masked)
        unmasked[0] = masked[0] = random[0] = corrected[0] = 1  # the images have no constant term
        independent = float((mask**2).mean() ** 2 / max((mask**4).mean(), 1e-30) / order)
        return Fsc(grid, unmasked, masked, random, corrected.clip(-1, 1), independent)

    def last_shell(self, first: int = 2) -> int:
        """The last before the corrected curve falls under the cut-off, from the `first` on."""
        return first - 1 + int(np.argmax(np.append(self.corrected[first:], 0) < FSC_CUTOFF))

    def resolution_angstrom(self, shared_shell: int) -> float | None:
        """None unless the halves clearly agree beyond the shells that they shared."""
        first = max(shared_shell + 1, 2)
        # An asymmetric part may have no coarse features, so the curve is followed from where it first stands clear.
        first += int(np.argmax(np.append(self.corrected[first:], 1) >= FSC_CUTOFF))
        last = self.last_shell(first) if first < len(self.corrected) else 0
        clear = clear_beyond(
            self.corrected[: last + 1] * (np.arange(last + 1) >= first), shared_shell + _SPOILT_SHELLS, self.independent
        )
        return self.grid.field_angstrom / last if clear else None


def outline_of(halves: Sequence[np.ndarray], grid: Grid, order: int) -> np.ndarray:
    """A soft mask round the density of two half maps, or a wide ball if they have none in common.

    It is drawn from the detail that is mostly signal. One that followed their noise would make that agree.
    """
    spectra = [shells.transform(own) for own in halves]
    curve, coarse = shells.products(*spectra).correlation, masks.coarse_grid(grid)
    if not clear_beyond(curve, 2, 0.4 / order):
        return masks.softened(np.zeros((coarse.size,) * 3, bool), grid)
    last = 3 + int(np.argmax(np.append(curve[3:], 0) < 0.5))
    factors = soft_edge(np.arange(len(curve)), last + 2, 4)
    first, second = (masks.blurred(shells.filtered(own, factors, coarse.size), coarse) for own in spectra)
    return masks.softened(masks.body((first + second) / 2, masks.noise_sigma(first, second) / 2**0.5, grid), grid)


def _randomised(spectrum: np.ndarray, first_shell: int, rng: np.random.Generator) -> np.ndarray:
    """The map with random phases from that shell on."""
    size, ones = len(spectrum), np.ones(len(spectrum) // 2)
    coarse = shells.filtered(spectrum, ones[:first_shell])
    phases = shells.transform(rng.standard_normal((size,) * 3, np.float32))  # those of a real map
    phases *= np.abs(spectrum) / (np.abs(phases) + np.float32(1e-30))
    return coarse + shells.filtered(phases, ones * (np.arange(len(ones)) >= first_shell))


def clear_beyond(correlation: np.ndarray, first: int, independent: float) -> bool:
    """Whether an FSC from the `first` shell up to any later one is more than chance gives."""
    counts = (shells.voxel_counts(len(correlation)) * independent)[first:]
    scores = np.cumsum(counts * np.arctanh(correlation[first:].clip(-0.99, 0.99))) / np.sqrt(np.cumsum(counts) + 1)
    return bool((scores > thresholds.CLEAR_Z).any())


def coarsest_shared_shell(grid: Grid) -> int:
    return max(min(int(grid.field_angstrom / thresholds.COARSEST_SHARED_ANGSTROM), grid.size // 4), 2)


def shared_shell(asymmetric: shells.Products, images: int, grid: Grid) -> int:
    """How many shells of an asymmetric part are enough to learn the mates afresh, from that many images in a half."""
    least = coarsest_shared_shell(grid)
    most = max(min(int(grid.field_angstrom / thresholds.FINEST_SHARED_ANGSTROM), grid.size // 4), least)
    signal = asymmetric.cross.clip(0) / np.maximum(asymmetric.power - asymmetric.cross, 1e-3 * asymmetric.power + 1e-30)
    chi_squares = np.cumsum((signal * shells.voxel_counts(len(signal)))[: most + 1]) / images
    return int(
        np.clip(np.searchsorted(chi_squares, min(thresholds.SHARED_CHI_SQUARE, 0.8 * chi_squares[-1])), least, most)
    )
