"""Where in a view a blob is really present, judged without any class label.

Clustering makes blobs out of noise, so a class average is no evidence. The evidence here is the spread of all the
cluster's images at one position: a feature on one mate gives a few images a value that noise does not reach.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Grid

_SIGMAS_PIXELS = (1.2, 1.7, 2.4, 3.4)
_WIDEST_ANGSTROM = 16.0  # at the least: a protein of 70 kDa
_HEIGHTS = (1.5, 2.2, 3.0, 4.5)  # of a blob, in standard deviations of one filtered image
_BINS, _BINS_PER_SIGMA = 64, 4
_RING_SPREADS = 6.0
_FALSE_ALARM_RATE = 0.01  # per cluster


@dataclass(frozen=True)
class Evidence:
    """The best-supported kind of blob, and the log likelihood ratio for it at each position."""

    sigma_pixels: float
    sign: int
    height: float
    log_ratio: np.ndarray
    threshold: float

    @property
    def found(self) -> bool:
        return bool(self.log_ratio.max() > self.threshold)

    def dismissed(self, grid: Grid) -> Evidence:
        """What is left if the blobs turn out to be no feature."""
        return replace(self, sigma_pixels=blob_sigmas_pixels(grid)[1], sign=1, threshold=np.inf)


@dataclass(frozen=True)
class Highlight:
    """Pixels from the origin, the log likelihood ratio there, and the class's mean in units of one image's noise.

    `extent` is the side of a box that holds it.
    """

    x: float
    y: float
    score: float
    height: float
    extent: float = 0.0


def blob_sigmas_pixels(grid: Grid) -> list[float]:
    """The standard deviations of the blobs that are tried, in working pixels."""
    scale = max(min(_WIDEST_ANGSTROM / grid.pixel_angstrom, grid.size / 12) / _SIGMAS_PIXELS[-1], 1)
    return [scale * sigma for sigma in _SIGMAS_PIXELS]


def empty_histograms(positions: int) -> np.ndarray:
    return np.zeros((len(_SIGMAS_PIXELS), positions, _BINS), np.int32)


@fast_kernel
def count_values(values: np.ndarray, histograms: np.ndarray) -> None:
    """Add (N, P) values, in units of their noise, to (P, bins) histograms."""
    for position in range(values.shape[1]):
        for image in range(len(values)):
            histograms[
                position, int(min(max(values[image, position] * _BINS_PER_SIGMA + _BINS / 2, 0), _BINS - 1))
            ] += 1


def weigh_evidence(
    histograms: np.ndarray, points: np.ndarray, grid: Grid, order: int, allowed: np.ndarray | None = None
) -> Evidence:
    """Compare "a fraction of the images has a blob here" with "noise alone", at each of (P, 2) points.

    `allowed` is (2, P): where added and where missing density may lie.
    """
    sigmas = blob_sigmas_pixels(grid)
    values = (np.arange(_BINS) - _BINS / 2 + 0.5) / _BINS_PER_SIGMA
    fractions = sorted({min(copies / order, 0.5) for copies in (0.3, 1, 5)})
    kinds = list(product((1, -1), _HEIGHTS, fractions))
    per_bin = [_mixture_log_ratio(sign * values, height, fraction) for sign, height, fraction in kinds]
    terms = np.minimum(per_bin, 6.0)
    ratios, squares = (
        np.einsum("wpb,kb->wkp", histograms.astype(float), terms**power, optimize=True) for power in (1, 2)
    )
    spreads = np.sqrt(np.maximum(squares - ratios**2 / histograms[0, 0].sum(), 0))
    threshold = float(np.log(len(points) * len(kinds) / _FALSE_ALARM_RATE))
    # Neighbours, ice and junk are tied to no view and raise whole rings, so a position must stand out from its ring.
    radii, ratios_before = np.hypot(*points.T), ratios.copy()
    rings = np.maximum(np.rint(radii), 4)
    for ring in np.unique(rings):
        around = (rings >= ring) & (rings <= ring + 1)
        floor, spread = (
            np.quantile(values[:, :, around], 0.3, axis=2, keepdims=True) for values in (ratios_before, spreads)
        )
        ratios[:, :, rings == ring] -= np.maximum(np.maximum(floor, 0), floor + _RING_SPREADS * spread - threshold)
    if allowed is not None:
        ratios *= allowed.repeat(len(kinds) // 2, axis=0)
    support = np.maximum(ratios - threshold, 0).sum(axis=2) / np.array(sigmas)[:, None] ** 2
    support[:, len(kinds) // 2 :] *= 0.7  # under C2, a blob on one mate is also a hole on the other
    width, kind = np.unravel_index(support.argmax(), support.shape)
    sign, height, _ = kinds[kind]
    if support.max() == 0:
        return Evidence(sigmas[1], 1, height, ratios[1].max(axis=0), threshold)
    same_sign = [number for number, other in enumerate(kinds) if other[0] == sign]
    return Evidence(sigmas[width], sign, height, ratios[width, same_sign].max(axis=0), threshold)


def _mixture_log_ratio(values: np.ndarray, height: float, fraction: float) -> np.ndarray:
    """The symmetric map holds the blob's average, which lowers both parts of the mixture."""
    without, with_blob = (mean * values - mean**2 / 2 for mean in (-fraction * height, (1 - fraction) * height))
    return np.logaddexp(np.log1p(-fraction) + without, np.log(fraction) + with_blob)


def clustering_features(values: np.ndarray, evidence: Evidence) -> np.ndarray:
    """Turn (N, P) filtered residuals into what K-means compares, in place.

    A blob covers few pixels, so stretching the contrast finds classes that plain correlation misses. It also makes
    blobs out of noise, so it is used only where the evidence shows that there are some.
    """
    if evidence.found:
        values *= evidence.sign
        np.square(np.maximum(values, 0, out=values), out=values)
    values -= values.mean(axis=0)
    return values


def find_highlights(class_mean: np.ndarray, size: int, evidence: Evidence, points: np.ndarray) -> list[Highlight]:
    """None, or the highest peak of one class's (P,) mean filtered residual that lies where the evidence holds.

    A second peak is mostly a few images of another mate, and would read as a second copy. Peaks that touch are one
    large feature, such as a portal.
    """
    heights, reach = evidence.sign * class_mean, 3 * evidence.sigma_pixels
    least = max(0.5 * evidence.height, 0.7 * heights.max(), 4 / np.sqrt(size))
    peaks = np.flatnonzero((heights >= least) & (evidence.log_ratio > evidence.threshold))
    for position in peaks[np.argsort(-heights[peaks])]:
        if heights[position] == heights[np.hypot(*(points - points[position]).T) <= reach].max():
            high = np.flatnonzero(heights >= heights[position] / 2)
            touching = cdist(points[high], points[high]) <= 1.5 * np.hypot(*(points[1] - points[0]))
            parts = connected_components(touching)[1]
            body = high[parts == parts[high == position]]
            centre = np.average(points[body], axis=0, weights=heights[body] - 0.499 * heights[position])
            extent = 2 * np.abs(points[body] - centre).max() + reach
            return [
                Highlight(
                    centre[0], centre[1], float(evidence.log_ratio[position]), float(class_mean[position]), extent
                )
            ]
    return []
