"""The next template, from image patches summed with the probabilities of their mates."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from symstat.imaging.grid import soft_edge
from symstat.imaging.reconstruction import back_project, empty_sums, filter_map, shell_correlation, solve_map
from symstat.models.local import thresholds
from symstat.models.local.scorer import USED_BAND
from symstat.models.local.template import EDGE_PIXELS, VIEWS, Template, stored_views


def empty_patch_sums(template: Template) -> np.ndarray:
    pixels = template.disc(len(template.volume) / 2 - 1)[1].shape[1]
    return np.zeros((VIEWS, pixels + template.grid.size // 2), np.float32)


def solve_patches(template: Template, sums: np.ndarray) -> np.ndarray:
    local, size = template.local, template.grid.size
    inside, points = template.disc(local.size / 2 - 1)
    images = np.zeros((VIEWS, local.size, local.size), np.float32)
    images[:, inside] = sums[:, : points.shape[1]] / size**2
    images *= soft_edge(local.distances_angstrom(2), local.size / 2 - 0.5, 3)
    # A patch's frequencies fall between the image's shells.
    spans = np.exp(-((np.arange(size // 2)[:, None] - local.radii * size / local.size) ** 2))
    spans[spans < 1e-12] = 0  # numbers near the underflow are slow to multiply
    weights = sums[:, points.shape[1] :] @ (spans / spans.sum(axis=0)).astype(np.float32)
    # Damps what leaks beyond the band.
    weights += weights.mean(axis=1, keepdims=True) * (local.radii > USED_BAND * local.size / 2)
    fourier_volume = empty_sums(local)
    back_project(fourier_volume, local, stored_views()[0], local.to_spectra(images), weights)
    volume, distance = solve_map(fourier_volume, local, damping=0.02), local.distances_angstrom(3)
    return volume - np.median(volume[(distance > template.radius) & (distance < template.radius + 3)].tolist() or [0])


def estimate_template(template: Template, sign: int, two_sums: np.ndarray) -> Template:
    """The next template from the patch sums of two sets of images: filtered by their agreement, and centred."""
    local = template.local
    distance = local.distances_angstrom(3)
    mask = soft_edge(distance, template.radius, EDGE_PIXELS)
    first, second = (solve_patches(template, sums) for sums in two_sums)
    agreement = np.clip(shell_correlation(first * mask, second * mask), 0, 1)
    agreement[0] = 1
    volume = filter_map((first + second) / 2, 2 * agreement / (1 + agreement))
    body = sign * ndimage.gaussian_filter(volume, 0.8) * mask
    body = np.maximum(body - thresholds.BODY_LEVEL * body.max(), 0)
    shift = np.array(ndimage.center_of_mass(body)) - local.size // 2 if body.any() else np.zeros(3)
    centre = template.centre + shift[::-1]
    if np.linalg.norm(centre) > template.grid.size / 2:
        shift, centre = np.zeros(3), template.centre
    volume = fft.ifftn(ndimage.fourier_shift(fft.fftn(volume), -shift)).real
    return Template((volume * mask).astype(np.float32), centre, template.radius, template.grid)
