"""The leading way in which a class's particles differ while each stays symmetric.

Whatever single subunits do has such a symmetric shadow too. The two are told apart by cutting the difference into its
copies: if particles differ as wholes, the copies within one particle agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Sequence

import numpy as np
from scipy import ndimage, special

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import filter_map, shell_products
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Whitened
from symstat.models.consensus import thresholds
from symstat.models.consensus.classes import dots, drawn_to_peaks, symmetric_map
from symstat.symmetry import PointGroup


class Scores(NamedTuple):
    """(N,) inner products of the residuals with a map's projections, and the squared norms of those."""

    products: np.ndarray
    norms: np.ndarray

    @property
    def excess(self) -> float:
        """Their variance beyond that of noise, in units of it."""
        return float(np.mean(self.products**2 / self.norms) - 1)


@dataclass(frozen=True)
class ModeSearch:
    """Among the residuals of both half sets, within a `support`. The first half fits and the second tests."""

    halves: Sequence[Whitened]
    volume: np.ndarray
    support: np.ndarray
    grid: Grid
    group: PointGroup

    def split(self, rng: np.random.Generator) -> list[np.ndarray] | None:
        """For each half, which images form a second class; None if the class is one."""
        training, unseen = map(self._centred, self.halves)
        mode = self._leading(training, rng)
        scores = self._scores(unseen, mode)
        least = max(thresholds.LEAST_EXCESS, thresholds.CLEAR_Z * np.sqrt(2 / len(unseen.poses)))
        if scores.excess < least or self._among_copies(unseen, mode) > thresholds.COPIES_AGREE * scores.excess:
            return None
        both = [self._scores(training, mode), scores]
        values = [own.products / own.norms for own in both]
        cut = _two_means(values[1], scores.norms)
        return [own > cut if np.mean(values[1] > cut) < 0.5 else own <= cut for own in values]

    def _projected(self, images: Whitened, volume: np.ndarray) -> np.ndarray:
        return weighted(Projector(volume, self.grid, thresholds.PADDING).project(images.poses), images.ctfs)

    def _centred(self, images: Whitened) -> Whitened:
        """What all residuals share is an error of the map, and no variation."""
        mean = symmetric_map(weighted(*images[:2]), images.ctfs**2, images.poses, self.grid, self.group)
        return images._replace(residuals=images.residuals - self._projected(images, mean * self.support))

    def _scores(self, images: Whitened, volume: np.ndarray) -> Scores:
        seen = self._projected(images, volume)
        return Scores(dots(images.residuals, seen), dots(seen, seen) + 1e-30)

    def _leading(self, images: Whitened, rng: np.random.Generator) -> np.ndarray:
        """By the power method on the residuals' covariance, from noise.

        Each round is blurred and drawn to where it is strongest. That leaves noise few free values to grow in.
        """
        data, weights = weighted(*images[:2]), images.ctfs**2
        amounts, mode = rng.standard_normal(len(data)), np.zeros_like(self.volume)
        for blur_voxels in thresholds.MODE_BLURS:
            mapped = symmetric_map(data * amounts[:, None].astype("f4"), weights, images.poses, self.grid, self.group)
            step = ndimage.gaussian_filter(
                (mapped - np.float32(thresholds.MODE_SHIFT) * mode) * self.support, blur_voxels
            )
            mode = self._beyond_filtering(drawn_to_peaks(step, step) if mode.any() else step)
            mode /= np.linalg.norm(mode) + np.float32(1e-30)
            amounts = self._scores(images, mode).products
        return mode

    def _beyond_filtering(self, mode: np.ndarray) -> np.ndarray:
        """A sharper or a blurrier copy of the map is no other conformation."""
        cross, _, power = shell_products(mode, self.volume)
        return mode - filter_map(self.volume, cross / (power + 1e-9 * power.max() + 1e-300))

    def _among_copies(self, images: Whitened, mode: np.ndarray) -> float:
        """The excess variance of the differences between the copies of one subunit's share of the mode."""
        grid, count = self.grid, thresholds.COPY_IMAGES // self.group.order
        power = ndimage.gaussian_filter(mode**2, max(8 / grid.pixel_angstrom, 1))
        peak = np.array(np.unravel_index(power.argmax(), power.shape))[::-1] - grid.size // 2
        copies = self.group.matrices @ (peak + 0.3 * self.group.unit_centre) * grid.pixel_angstrom
        nearness = np.array([-grid.distances_angstrom(3, copy) / grid.pixel_angstrom for copy in copies])
        piece = Projector(mode * special.softmax(2 * nearness, axis=0)[0], grid, thresholds.PADDING)
        ratios = []
        for residual, ctf, pose in zip(*(own[:count] for own in images)):
            slices = (piece.project(pose @ self.group.matrices) * ctf).view(np.float32)
            whole = slices.sum(axis=0)
            slices -= np.outer(slices @ whole / (whole @ whole + 1e-30), whole)
            seen, expected = float(((slices @ residual.view(np.float32)) ** 2).sum()), float((slices**2).sum())
            ratios.append(2 * seen / (expected + 1e-30))
        return float(np.mean(ratios) - 1)


def _two_means(values: np.ndarray, weights: np.ndarray) -> float:
    """The cut that leaves the least weighted variance on its two sides."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    below, sums = np.cumsum(weights)[:-1], np.cumsum(weights * (values - np.average(values, weights=weights)))[:-1]
    return float(values[(sums**2 / (below * (weights.sum() - below) + 1e-300)).argmax()])
