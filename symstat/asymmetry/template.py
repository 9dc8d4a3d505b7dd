"""The density near a site: how well it fits each mate of each image, and its estimate from weighted mates.

The template is projected once along a few hundred views. A mate takes the nearest view, and reads a small patch of the
image at the exact place and in-plane angle. That costs a few hundred pixels per mate in place of a whole projection.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import cKDTree

from symstat.compiled import fast_kernel
from symstat.imaging.grid import OVERSAMPLING, Grid, soft_edge
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import back_project, empty_sums, filter_map, shell_correlation, solve_map
from symstat.imaging.resample import (
    crop_to_spectra,
    frames_of_directions,
    pixel_points,
    sample_image,
    sampling_scratch,
    spiral_directions,
)

# Of Nyquist. Interpolation would fold the noise of finer shells onto the coarsest ones, where the CTF is weak.
USED_BAND = 0.75
_VIEWS = 600
_LOOKUP_ROWS = 128
_MARGIN_PIXELS = 6  # room for the CTF to spread the feature
_EDGE_PIXELS = 2.5
_LEAST_WEIGHT = 0.005


@lru_cache(maxsize=1)
def _views() -> tuple[np.ndarray, np.ndarray]:
    """The views' frames, and the nearest view for each cell of a (z, azimuth) table."""
    directions = spiral_directions(_VIEWS)
    z, azimuth = (np.indices((_LOOKUP_ROWS, 2 * _LOOKUP_ROWS)) + 0.5) / _LOOKUP_ROWS
    z, azimuth = 2 * z - 1, np.pi * (azimuth - 1)
    cells = np.stack([np.sqrt(1 - z * z) * np.cos(azimuth), np.sqrt(1 - z * z) * np.sin(azimuth), z], axis=-1)
    return frames_of_directions(directions), cKDTree(directions).query(cells)[1]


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


@dataclass(frozen=True)
class Template:
    """A small map whose middle voxel lies at `centre` (x, y, z) of the particle. Lengths are in working pixels."""

    volume: np.ndarray
    centre: np.ndarray
    radius: float
    grid: Grid

    def __reduce__(self) -> tuple[type, tuple]:
        return Template, (self.volume, self.centre, self.radius, self.grid)  # leaves the cached patches behind

    @staticmethod
    def blob(centre: np.ndarray, sigma: float, radius: float, grid: Grid) -> Template:
        size = min(2 * int(np.ceil((radius + _MARGIN_PIXELS) / 2)) * 2, grid.size)
        distance = Grid(size, size).distances_angstrom(3)
        volume = np.exp(-0.5 * (distance / sigma) ** 2) * soft_edge(distance, radius, _EDGE_PIXELS)
        return Template(volume.astype(np.float32), centre, radius, grid)

    def with_volume(self, volume: np.ndarray) -> Template:
        return Template(volume.astype(np.float32), self.centre, self.radius, self.grid)

    @property
    def local(self) -> Grid:
        """The small map's own grid, with unit pixels."""
        return _unit_grid(len(self.volume))

    def disc(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Which pixels of a patch lie within a radius, and their (2, P) coordinates."""
        return _disc(len(self.volume), radius)

    @cached_property
    def patches(self) -> np.ndarray:
        """(views, P) projections inside the radius."""
        inside, _ = self.disc(self.radius)
        images = self.local.to_images(Projector(self.volume, self.local).project(_views()[0]))
        return images[:, inside] - images[:, ~inside].mean(axis=1, keepdims=True)  # spectra lack the constant term

    @cached_property
    def shell_powers(self) -> np.ndarray:
        """(views, shells) power of each projection, on the particle's grid."""
        inside, _ = self.disc(self.radius)
        images = np.zeros((_VIEWS, *inside.shape), np.float32)
        images[:, inside] = self.patches
        spectra = crop_to_spectra(images, self.grid.pixel_angstrom, self.grid)
        return 2 * (spectra.real**2 + spectra.imag**2) @ self.grid.shell_members

    @cached_property
    def _fine(self) -> np.ndarray:
        size = len(self.volume)
        spectrum = np.pad(fft.fftshift(fft.fftn(self.volume)), size // 2)
        return 8 * fft.ifftn(fft.ifftshift(spectrum)).real

    def _sampled(self, operator: np.ndarray, corner: np.ndarray, size: int) -> np.ndarray:
        """The density turned by an operator, on a cube of voxels whose first lies at `corner`."""
        offset = 2 * (operator.T @ corner - self.centre + len(self.volume) // 2)
        return ndimage.affine_transform(self._fine, 2 * operator.T[::-1, ::-1], offset[::-1], (size,) * 3, order=1)

    def moved(self, operator: np.ndarray, centre: np.ndarray) -> Template:
        """The density turned by a symmetry operator, in a box about another centre."""
        volume = self._sampled(operator, centre - len(self.volume) // 2, len(self.volume))
        mask = self.local.distances_angstrom(3) <= self.radius
        return Template(volume * mask, centre, self.radius, self.grid)

    def in_particle(self, operators: np.ndarray) -> np.ndarray:
        """The mean of the density's copies, as a map of the whole particle."""
        reach, half = int(np.ceil(self.radius)) + 1, self.grid.size // 2
        margin = half + 2 * reach
        padded = np.zeros((2 * margin,) * 3, np.float32)
        for operator in operators:
            corner = np.rint(operator @ self.centre).astype(int) - reach
            x, y, z = (slice(start, start + 2 * reach + 1) for start in corner + margin)
            padded[z, y, x] += self._sampled(operator, corner, 2 * reach + 1)
        inner = slice(margin - half, margin + half)
        return padded[inner, inner, inner] / len(operators)


@lru_cache(maxsize=8)
def _unit_grid(size: int) -> Grid:
    return Grid(size, float(size))


@lru_cache(maxsize=16)
def _disc(size: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    inside = _unit_grid(size).distances_angstrom(2) <= radius
    return inside, np.ascontiguousarray(pixel_points(size)[inside.ravel()].T, np.float32)


class MateScorer:
    """Holds a few whitened residuals, ready for templates to be compared with each of their mates."""

    def __init__(self, residuals: np.ndarray, ctfs: np.ndarray, mates: np.ndarray, grid: Grid) -> None:
        ctfs = ctfs * (grid.shells < USED_BAND * grid.size / 2)
        self._images = grid.to_images(residuals * (ctfs * np.float32(grid.size**2)), oversampled=True)
        self._mates, self._ctf_powers = mates, grid.shell_means(ctfs**2).astype(np.float32)

    def correlate(self, template: Template, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(T, N, G) correlations with the patches of T templates in one box, and the views to pass to `norms`."""
        points = template.disc(template.radius)[1]
        return _correlate(self._images, self._mates, template.centre, _views(), points, patches)

    def norms(self, template: Template, views: np.ndarray) -> np.ndarray:
        """(N, G) squared norms. The log likelihood ratio of a mate is its correlation less half of this."""
        return np.take_along_axis(self._ctf_powers @ template.shell_powers.T, views, axis=1)

    def gather(self, template: Template, weights: np.ndarray, sums: np.ndarray) -> None:
        points = template.disc(len(template.volume) / 2 - 1)[1]
        _gather(self._images, self._mates, template.centre, _views(), points, weights, self._ctf_powers, sums)


def empty_patch_sums(template: Template) -> np.ndarray:
    pixels = template.disc(len(template.volume) / 2 - 1)[1].shape[1]
    return np.zeros((_VIEWS, pixels + template.grid.size // 2), np.float32)


def _solve(template: Template, sums: np.ndarray) -> np.ndarray:
    local, size = template.local, template.grid.size
    inside, points = template.disc(local.size / 2 - 1)
    images = np.zeros((_VIEWS, local.size, local.size), np.float32)
    images[:, inside] = sums[:, : points.shape[1]] / size**2
    images *= soft_edge(local.distances_angstrom(2), local.size / 2 - 0.5, 3)
    # A patch's frequencies fall between the image's shells.
    spans = np.exp(-((np.arange(size // 2)[:, None] - local.radii * size / local.size) ** 2))
    weights = sums[:, points.shape[1] :] @ (spans / spans.sum(axis=0)).astype(np.float32)
    weights += weights.mean(axis=1, keepdims=True) * (
        local.radii > USED_BAND * local.size / 2
    )  # damps what leaks there
    table = empty_sums(local)
    back_project(table, local, _views()[0], local.to_spectra(images), weights)
    volume, distance = solve_map(table, local, damping=0.02), local.distances_angstrom(3)
    return volume - np.median(volume[(distance > template.radius) & (distance < template.radius + 3)].tolist() or [0])


def estimate_template(template: Template, sign: int, two_sums: np.ndarray) -> Template:
    """The next template from the patch sums of two sets of images: filtered by their agreement, and centred."""
    local = template.local
    distance = local.distances_angstrom(3)
    mask = soft_edge(distance, template.radius, _EDGE_PIXELS)
    first, second = (_solve(template, sums) for sums in two_sums)
    agreement = np.clip(shell_correlation(first * mask, second * mask), 0, 1)
    agreement[0] = 1
    volume = filter_map((first + second) / 2, 2 * agreement / (1 + agreement))
    body = sign * ndimage.gaussian_filter(volume, 0.8) * mask
    body = np.maximum(body - 0.2 * body.max(), 0)
    shift = np.array(ndimage.center_of_mass(body)) - local.size // 2 if body.any() else np.zeros(3)
    centre = template.centre + shift[::-1]
    if np.linalg.norm(centre) > template.grid.size / 2:
        shift, centre = np.zeros(3), template.centre
    volume = fft.ifftn(ndimage.fourier_shift(fft.fftn(volume), -shift)).real
    return Template((volume * mask).astype(np.float32), centre, template.radius, template.grid)


def turned_to_match(template: Template, model: Template, operators: np.ndarray) -> Template:
    """The symmetry copy of a template that agrees best with the model, in the model's box."""
    gaps = np.linalg.norm(operators @ template.centre - model.centre, axis=1)
    copies = [template.moved(operators[k], model.centre) for k in np.argsort(gaps)[:24] if gaps[k] <= gaps.min() + 4]
    return max(copies, key=lambda copy: float((copy.volume * model.volume).sum()))
