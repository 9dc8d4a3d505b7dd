"""The search for a site.

For a place p, a particle's likelihood is that of a blob on exactly one of the copies of p. Values are taken about the
copies' mean, which belongs to the symmetric map. The likelihood is compared with that under decoy poses: the true pose
turned at random in the image plane. Noise, neighbours, ice and junk do not know the pose, so they raise both alike.
Only density that is fixed to the particle makes a difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Band, Grid
from symstat.imaging.lanes import add_row8
from symstat.imaging.resample import cache_sized
from symstat.symmetry import PointGroup

_SIGMAS_PIXELS = (1.7, 2.6)
BLOB_BAND = 0.6  # of Nyquist; the blobs have next to no power beyond
_LOW = 1.2  # a faint blob's height, in standard deviations of one filtered image
_HEIGHTS = (_LOW, 2 * _LOW, -_LOW)  # with the value itself and two widths, they fill one vector of eight
BLOBS = tuple(product(_SIGMAS_PIXELS, _HEIGHTS))
_SPACING_PIXELS = 1.5
_LARGEST_VALUE = 6.0  # one hot pixel must not outweigh many particles
_CLEAR_Z = 8.0


@dataclass(frozen=True)
class Candidate:
    """The best place in working pixels, the blob that fits there, and its z-score, which the search has inflated."""

    position: np.ndarray
    blob: int
    z_score: float

    @property
    def sigma_pixels(self) -> float:
        return BLOBS[self.blob][0]

    @property
    def height(self) -> float:
        return BLOBS[self.blob][1]


def search_points(grid: Grid, group: PointGroup) -> np.ndarray:
    """(P, 3) places in one asymmetric unit of the box's inscribed ball, in working pixels."""
    spacing = _SPACING_PIXELS * max(grid.size / 64, 1) ** 0.5
    steps = int(grid.size / 2 / spacing)
    points = (np.indices((2 * steps + 1,) * 3).reshape(3, -1).T - steps + [0.21, 0.13, 0.07]) * spacing
    points = points[np.linalg.norm(points, axis=1) < grid.size / 2 - 2]
    return points[group.in_asymmetric_unit(points)]


def blob_values(residuals: np.ndarray, ctfs: np.ndarray, band: Band, sigma_pixels: float) -> np.ndarray:
    """Flat matched-filter images with unit noise, from spectra that are cut to the band."""
    filters = ctfs * band.inner.gaussian(sigma_pixels * band.grid.pixel_angstrom)
    values = band.to_images(residuals * filters).reshape(len(residuals), -1)
    noise = np.sqrt(2 * np.einsum("nm,nm->n", filters, filters) + 1e-30) / band.grid.size**2
    return np.clip(values / noise[:, None], -_LARGEST_VALUE, _LARGEST_VALUE)


@fast_kernel
def _pixel_table(values: np.ndarray, exponentials: np.ndarray) -> np.ndarray:
    """Flat, for each pixel and both widths: exp(height * value) for each height, then the value."""
    table = np.empty((values.shape[1], 8), np.float32)
    for pixel in range(len(table)):
        for width in range(2):
            up = exponentials[width, pixel]
            table[pixel, 4 * width], table[pixel, 4 * width + 1] = up, up * up
            table[pixel, 4 * width + 2], table[pixel, 4 * width + 3] = np.float32(1) / up, values[width, pixel]
    return table.ravel()


def decoy_poses(poses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angles = rng.uniform(0, 2 * np.pi, (len(poses), 1))
    first, second, cosine, sine = poses[:, 0], poses[:, 1], np.cos(angles), np.sin(angles)
    return np.stack([cosine * first + sine * second, cosine * second - sine * first, poses[:, 2]], axis=1)


@fast_kernel
def _average_over_copies(table: np.ndarray, size: int, mates: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """Average one image's table over each place's copies; multiply that into `out[0]` and add it to `out[1]`."""
    count, centre = points.shape[1], np.float32(size // 2 + 0.5)
    sums, cells = np.zeros(8 * count, np.float32), np.empty(count, np.int32)
    for a in mates:
        xx, xy, xz, yx, yy, yz = a[0, 0], a[0, 1], a[0, 2], a[1, 0], a[1, 1], a[1, 2]
        for p in range(count):
            x = np.int32(xx * points[0, p] + xy * points[1, p] + xz * points[2, p] + centre)
            y = np.int32(yx * points[0, p] + yy * points[1, p] + yz * points[2, p] + centre)
            cells[p] = y * size + x
        for p in range(count):
            add_row8(sums, 8 * p, table, 8 * cells[p])
    share, products, totals = np.float32(1 / len(mates)), out[0], out[1]
    for k in range(len(sums)):
        products[k] *= share * sums[k]
        totals[k] += share * sums[k]


@fast_kernel
def _average_images(
    values: np.ndarray, exponentials: np.ndarray, size: int, mates: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """For each tried pose, the product and the sum of a few images' averages over each place's copies."""
    for tried in range(len(out)):
        out[tried, 0].fill(1)
        out[tried, 1].fill(0)
    for image in range(len(values)):
        table = _pixel_table(values[image], exponentials[image])
        for tried in range(len(out)):
            _average_over_copies(table, size, mates[image, tried], points, out[tried])


def search_sums(
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    grid: Grid,
    group: PointGroup,
    points: np.ndarray,
    decoys: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(2, P, blobs) for each place and blob: the images' log likelihood over that of decoys, and its variance."""
    columns, operators = np.ascontiguousarray(points.T, np.float32), group.matrices.astype(np.float32)
    tried = np.stack([poses, *(decoy_poses(poses, rng) for _ in range(decoys))], axis=1).astype(np.float32)
    contrast = np.array([1] + [-1 / decoys] * decoys, np.float32)
    gains = np.zeros((2, 8 * len(points)), np.float32)
    averages = np.empty((len(contrast), 2, 8 * len(points)), np.float32)
    band = grid.band(BLOB_BAND)
    residuals, ctfs = band.cut(residuals), band.cut(ctfs)
    for rows in cache_sized(len(poses)):
        values = np.stack([blob_values(residuals[rows], ctfs[rows], band, sigma) for sigma in _SIGMAS_PIXELS], axis=1)
        exponentials, mates = np.exp(values * np.float32(_LOW)), tried[rows, :, None] @ operators
        for start in range(0, len(values), 4):  # one logarithm serves four images
            four = slice(start, start + 4)
            _average_images(values[four], exponentials[four], grid.size, mates[four], columns, averages)
            logs = np.log(np.maximum(averages[:, 0], np.float32(1e-37)))  # the values' own lanes may be negative
            _add_gains(contrast @ logs, contrast @ averages[:, 1], gains)
    return gains.reshape(2, -1, 2, 4)[..., :3].reshape(2, len(points), len(BLOBS)).astype(float)


@fast_kernel
def _add_gains(logs: np.ndarray, totals: np.ndarray, gains: np.ndarray) -> None:
    for at in range(0, len(logs), 4):
        for lane in range(3):
            gain = logs[at + lane] - np.float32(_HEIGHTS[lane]) * totals[at + 3]
            gains[0, at + lane] += gain
            gains[1, at + lane] += gain * gain


def best_candidate(sums: np.ndarray, points: np.ndarray) -> Candidate:
    """Where evidence is clear the likelihood says most about the place; where it is faint, the z-score does."""
    spread = np.sqrt(sums[1] + 1e-3 * sums[1].mean() + 1e-12)
    z_scores = sums[0] / spread
    merit = sums[0] - 4 * spread if z_scores.max() >= _CLEAR_Z else z_scores
    # Under a 2-fold, a blob on one mate is also a hole on the other. The blob is the likelier reading.
    merit = merit * np.where([height < 0 for _, height in BLOBS], 0.85, 1)
    place, blob = np.unravel_index(merit.argmax(), merit.shape)
    return Candidate(points[place], int(blob), float(z_scores.max()))
