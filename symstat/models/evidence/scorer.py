"""How well a template fits each mate of each image.

A mate takes the template's nearest view, and reads a small patch of the image at the exact position and in-plane angle.
That costs a few hundred pixels per mate in place of a whole projection.
"""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import OVERSAMPLING, Band
from symstat.imaging.outline import within
from symstat.imaging.resample import sample_image, sampling_scratch
from symstat.models.evidence.template import Template, stored_views

# Of Nyquist. Interpolation would fold the noise of finer shells onto the coarsest ones, where the CTF is weak.
USED_BAND = 0.75
_LEAST_WEIGHT = 0.005  # patches of less probability are not worth gathering


@fast_kernel
def _view_and_affine(mate: np.ndarray, centre: np.ndarray, frames: np.ndarray, lookup: np.ndarray) -> tuple[int, tuple]:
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
    ctf_powers: np.ndarray,
    shell_powers: np.ndarray,
) -> np.ndarray:
    out = np.empty((len(patches) + len(shell_powers), len(images), mates.shape[1]), np.float32)
    values, scratch = np.empty(points.shape[1], np.float32), sampling_scratch(points.shape[1])
    for n in range(len(images)):
        for g in range(mates.shape[1]):
            view, affine = _view_and_affine(mates[n, g], centre, views[0], views[1])
            sample_image(images[n], affine, points, scratch, values)
            for t in range(len(patches)):
                score = np.float32(0)
                for p in range(len(values)):
                    score += values[p] * patches[t, view, p]
                out[t, n, g] = score
            for t in range(len(shell_powers)):
                norm = np.float32(0)
                for shell in range(ctf_powers.shape[1]):
                    norm += ctf_powers[n, shell] * shell_powers[t, view, shell]
                out[len(patches) + t, n, g] = norm
    return out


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
                view, affine = _view_and_affine(mates[n, g], centre, views[0], views[1])
                sample_image(images[n], affine, points, scratch, values)
                for p in range(count):
                    sums[view, p] += weight * values[p]
                for shell in range(ctf_powers.shape[1]):
                    sums[view, count + shell] += weight * ctf_powers[n, shell]


class MateScorer:
    """Holds a few whitened residuals, ready for templates to be compared with each of their mates."""

    def __init__(
        self, residuals: np.ndarray, ctfs: np.ndarray, mates: np.ndarray, band: Band, ring_weights: np.ndarray | None
    ) -> None:
        """The spectra are cut to the band. `ring_weights` is the inverse of the noise variance by whole working pixels
        from the image's centre, where neighbours make it uneven."""
        grid, self._ring_weights = band.grid, ring_weights
        self._images = band.to_images(residuals * (ctfs * np.float32(grid.size**2)), oversampled=True)
        self._mates, self._ctf_powers = mates, np.zeros((len(ctfs), grid.size // 2), np.float32)
        self._ctf_powers[:, : band.inner.size // 2] = band.inner.shell_means(ctfs**2)

    def keep_within(self, radii: np.ndarray) -> None:
        """Blank each image beyond its outline."""
        self._images *= within(radii, self._images.shape[-1], OVERSAMPLING)

    def correlate(self, template: Template, patches: np.ndarray, shell_powers: np.ndarray) -> np.ndarray:
        """Return (T + U, N, G) values: the correlations with T (views, P) patches in the template's box, and then U
        (views, shells) powers summed under each image's CTF."""
        points, views = template.disc(template.radius)[1], stored_views()
        found = _correlate(
            self._images, self._mates, template.centre, views, points, patches, self._ctf_powers, shell_powers
        )
        if self._ring_weights is not None:
            distances = np.linalg.norm(self._mates[:, :, :2] @ template.centre, axis=2)
            found *= np.interp(distances, np.arange(len(self._ring_weights)), self._ring_weights).astype(np.float32)
        return found

    def gather(self, template: Template, weights: np.ndarray, sums: np.ndarray) -> None:
        """Add the patches, times (N, G) weights, to the sums of their views."""
        points = template.disc(len(template.volume) / 2 - 1)[1]
        _gather(self._images, self._mates, template.centre, stored_views(), points, weights, self._ctf_powers, sums)
