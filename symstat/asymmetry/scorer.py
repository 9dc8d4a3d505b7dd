"""How well a template fits each mate of each image.

A mate takes the template's nearest view, and reads a small patch of the image at the exact place and in-plane angle.
That costs a few hundred pixels per mate in place of a whole projection.
"""

from __future__ import annotations

import numpy as np

from symstat.asymmetry.template import Template, stored_views
from symstat.compiled import fast_kernel
from symstat.imaging.grid import OVERSAMPLING, Grid
from symstat.imaging.resample import (
    sample_image,
    sampling_scratch,
)

# Of Nyquist. Interpolation would fold the noise of finer shells onto the coarsest ones, where the CTF is weak.
USED_BAND = 0.75
_LEAST_WEIGHT = 0.005


@fast_kernel
def _placing(mate: np.ndarray, centre: np.ndarray, frames: np.ndarray, lookup: np.ndarray) -> tuple[int, tuple]:
    """The nearest view, and where its patch lies in the oversampled image."""
    rows = len(lookup)
    row = min(max(int((mate[2, 2] + 1) / 2 * rows), 0), rows - 1)
    view = lookup[row, min(int((np.arctan2(mate[2, 1], mate[2, 0]) / np.pi + 1) * rows), 2 * rows - 1)]
    xx = xy = x0 = yx = yy = y0 = 0.0
    for k in range(3):
        x, y, u, v = OVERSAMPLING * mate[0, k], OVERSAMPLING * mate[1, k], frames[view, 0, k], frames[view, 1, k]
        xx, xy, x0, yx, yy, y0 = xx + x * u, xy + x * v, x0 + x * centre[k], yx + y * u, yy + y * v, y0 + y * centre[k]
    return view, (xx, xy, x0, yx, yy, y0)


@fast_kernel
def _correlate(
    images: np.ndarray,
    mates: np.ndarray,
    centre: np.ndarray,
    views: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    patches: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(T, N, G) correlations with (T, views, P) patches, and the (N, G) views."""
    scores = np.empty((len(patches), len(images), mates.shape[1]), np.float32)
    chosen, values = np.empty(mates.shape[:2], np.int64), np.empty(points.shape[1], np.float32)
    scratch = sampling_scratch(len(values))
    for n in range(len(images)):
        for g in range(mates.shape[1]):
            view, placing = _placing(mates[n, g], centre, views[0], views[1])
            sample_image(images[n], placing, points, scratch, values)
            chosen[n, g] = view
            for t in range(len(patches)):
                total = np.float32(0)
                for p in range(len(values)):
                    total += values[p] * patches[t, view, p]
                scores[t, n, g] = total
    return scores, chosen


@fast_kernel
def _gather(
    images: np.ndarray,
    mates: np.ndarray,
    centre: np.ndarray,
    views: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    weights: np.ndarray,
    ctf_powers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each mate's weighted patch to its view's row of `sums`, followed by its weighted CTF power per shell."""
    count = points.shape[1]
    values, scratch = np.empty(count, np.float32), sampling_scratch(count)
    for n in range(len(images)):
        for g in range(mates.shape[1]):
            weight = np.float32(weights[n, g])
            if weight > _LEAST_WEIGHT:
                view, placing = _placing(mates[n, g], centre, views[0], views[1])
                sample_image(images[n], placing, points, scratch, values)
                for p in range(count):
                    sums[view, p] += weight * values[p]
                for shell in range(ctf_powers.shape[1]):
                    sums[view, count + shell] += weight * ctf_powers[n, shell]


class MateScorer:
    """Holds a few whitened residuals, ready for templates to be compared with each of their mates."""

    def __init__(self, residuals: np.ndarray, ctfs: np.ndarray, mates: np.ndarray, grid: Grid) -> None:
        band = grid.band(USED_BAND)
        ctfs = band.cut(ctfs)
        self._images = band.to_images(band.cut(residuals) * (ctfs * np.float32(grid.size**2)), oversampled=True)
        self._mates, self._ctf_powers = mates, np.zeros((len(ctfs), grid.size // 2), np.float32)
        self._ctf_powers[:, : band.inner.size // 2] = band.inner.shell_means(ctfs**2)

    def correlate(self, template: Template, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(T, N, G) correlations with the patches of T templates in one box, and the views to pass to `norms`."""
        points = template.disc(template.radius)[1]
        return _correlate(self._images, self._mates, template.centre, stored_views(), points, patches)

    def norms(self, template: Template, views: np.ndarray) -> np.ndarray:
        """(N, G) squared norms. The log likelihood ratio of a mate is its correlation less half of this."""
        return np.take_along_axis(self._ctf_powers @ template.shell_powers.T, views, axis=1)

    def gather(self, template: Template, weights: np.ndarray, sums: np.ndarray) -> None:
        points = template.disc(len(template.volume) / 2 - 1)[1]
        _gather(self._images, self._mates, template.centre, stored_views(), points, weights, self._ctf_powers, sums)
