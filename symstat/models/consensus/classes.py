"""Symmetric maps that compete for the images, and the test of whether an image fits its best map at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Sequence

import numpy as np
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import (
    back_project,
    empty_sums,
    filter_map,
    shell_correlation,
    shell_products,
    solve_map,
)
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw
from symstat.models.consensus import thresholds
from symstat.models.consensus.nuisances import Fit, SymmetricModel, fit_images
from symstat.symmetry import PointGroup


class Match(NamedTuple):
    """How N images compare with one map.

    `detail` is the amplitude at which each shows what its pose predicts beyond the map's spherical average: 1 for a
    particle in that pose, and 0 for ice or a random pose. `variance` is what noise alone gives it.
    """

    fit: Fit
    log_likelihoods: np.ndarray
    detail: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class SymmetricClass:
    """The (2, size, size, size) map of each half set, and for each half a filtered map of the other's.

    An image is only ever compared with a map that it has no part in.
    """

    half_maps: np.ndarray
    opposite: list[Projector]
    sphere: np.ndarray

    @staticmethod
    def of(half_maps: np.ndarray, grid: Grid, threads: int = 1, parent: np.ndarray | None = None) -> SymmetricClass:
        """`parent` has the half maps of the class that this one is a part of.

        Then only the difference is filtered by this class's few images. Otherwise the larger part would win every
        image, just by its sharper map.
        """
        filtered = _filtered(half_maps) if parent is None else _filtered(parent) + _focused(half_maps - parent)
        opposite = [Projector(volume, grid, thresholds.PADDING) for volume in filtered[::-1]]
        for projector in opposite:
            projector.fourier_volume(True, threads)
        return SymmetricClass(half_maps, opposite, opposite[0].project(_any_poses()).mean(axis=0))

    def match(self, like: SymmetricModel, images: Raw, half: int) -> Match:
        """Of images from one half set, 0 or 1, under the noise and the nuisances of `like`."""
        model = replace(like, projector=self.opposite[half])
        fit = fit_images(model, *images)
        sphere = fit.ctfs * self.sphere
        detail = weighted(model.projector.project(fit.poses), fit.ctfs) - sphere
        power = dots(detail, detail) + 1e-20
        seen = dots(fit.residuals, detail) + (fit.contrasts - 1) * dots(sphere, detail) + fit.contrasts * power
        gradient = fit.products[:, :-1, -1:]
        curvature = fit.products[:, :-1, :-1] + np.diag(1 / model.prior_variances)
        explained = (gradient * np.linalg.solve(curvature, gradient)).sum(axis=(1, 2))
        return Match(fit, (explained - fit.products[:, -1, -1]) / 2, seen / power, 1 / power)


@lru_cache(maxsize=1)
def _any_poses() -> np.ndarray:
    return Rotation.random(400, random_state=0).as_matrix()


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(N,) inner products of (N, M) spectra, over the whole plane."""
    parts = (np.ascontiguousarray(own, np.complex64).view(np.float32) for own in (first, second))
    return 2 * np.einsum("nm,nm->n", *parts).astype(float)


def symmetric_map(
    data: np.ndarray, weights: np.ndarray, poses: np.ndarray, grid: Grid, group: PointGroup
) -> np.ndarray:
    """From (N, M) spectra that are already multiplied by their CTF, and their weights."""
    sums = empty_sums(grid, thresholds.PADDING)
    back_project(sums, grid, poses, data, weights)
    return solve_map(sums, grid, group.matrices)


def _filtered(half_maps: np.ndarray) -> np.ndarray:
    agreement = np.clip(shell_correlation(*half_maps), 0, 1)
    return np.array([filter_map(volume, agreement) for volume in half_maps])


def drawn_to_peaks(volume: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The map where the guide has much of its highest local power."""
    power = ndimage.gaussian_filter(guide**2, 1.5, truncate=2.5)
    return volume * (power / (power + np.float32(thresholds.MODE_FOCUS * power.max() + 1e-37)))


def _focused(differences: np.ndarray) -> np.ndarray:
    """Each half's difference map where it is strongest, scaled by shell to predict the other's."""
    focused = [drawn_to_peaks(own, guide) for own, guide in zip(differences, _filtered(differences))]
    cross, power, _ = shell_products(focused[0], differences[1]) + shell_products(focused[1], differences[0])
    factors = ndimage.gaussian_filter1d(cross / (power + 1e-30), 1.0, mode="nearest").clip(0, 2)
    return np.array([filter_map(volume, factors) for volume in focused])


@dataclass(frozen=True)
class DetailMixture:
    """The `detail` of a class's images: most lie about `mean`, with that `spread` beside their noise, and the share
    `unfit` lies near zero."""

    mean: float = 1.0
    spread: float = 0.1
    unfit: float = 0.1

    def _logs(self, detail: np.ndarray, variance: np.ndarray) -> np.ndarray:
        means = np.array([[self.mean], [thresholds.UNFIT_DETAIL * self.mean]])
        variances = variance + np.array([[self.spread], [thresholds.UNFIT_SPREAD * self.mean]]) ** 2
        # Above the mean, more detail is no sign of junk, whose distribution is the wider.
        gaps = np.minimum(detail, self.mean + 3 * np.sqrt(variances[0])) - means
        return np.log([[1 - self.unfit], [self.unfit]]) - (gaps**2 / variances + np.log(variances)) / 2

    def fits(self, detail: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Which images more likely belong to the class than not."""
        own, other = self._logs(detail, variance)
        return (own >= other) | (detail > thresholds.ALWAYS_FIT * self.mean)

    @staticmethod
    def fitted(detail: np.ndarray, variance: np.ndarray) -> DetailMixture:
        """Unless the images show a second population, next to none is expected."""
        least = thresholds.LEAST_UNFIT
        found = DetailMixture(max(float(np.quantile(detail, 0.7)), 1e-3))._settled(detail, variance, 0.8)
        clean = replace(found, unfit=least)._settled(detail, variance, least)
        gain = [special.logsumexp(own._logs(detail, variance), axis=0).sum() for own in (found, clean)]
        telling = np.sqrt(np.median(variance)) < thresholds.MOST_DETAIL_NOISE * clean.mean
        return found if telling and gain[0] - gain[1] > thresholds.UNFIT_NATS else clean

    def _settled(self, detail: np.ndarray, variance: np.ndarray, most_unfit: float) -> DetailMixture:
        mixture = self
        for _ in range(30):
            own = special.softmax(mixture._logs(detail, variance), axis=0)[0]
            weights = own / (variance + mixture.spread**2) + 1e-300
            mean = max(float(np.average(detail, weights=weights)), 1e-3)
            excess = np.average((detail - mean) ** 2 - variance, weights=weights / (variance + mixture.spread**2))
            spread = float(np.clip(np.sqrt(max(excess, 0)), 0.05 * mean, thresholds.MOST_SPREAD * mean))
            mixture = DetailMixture(mean, spread, float(np.clip(1 - own.mean(), thresholds.LEAST_UNFIT, most_unfit)))
        return mixture


def best_classes(matches: Sequence[Match], shares: np.ndarray) -> np.ndarray:
    """(N,) the likeliest class of each image."""
    return np.argmax([own.log_likelihoods + np.log(share) for own, share in zip(matches, shares)], axis=0)
