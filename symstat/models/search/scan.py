"""The scan of all positions for a blob.

At a position p, a particle's likelihood is that of a blob on exactly one copy of p. Values are taken about the
copies' mean, which belongs to the symmetric map. The likelihood is compared with that under decoy poses: the true pose
rotated at random in the image plane. Whatever does not know the pose raises both alike. The scan only proposes.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from symstat.batches import summed
from symstat.compiled import fast_kernel, kernel
from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.lanes import add_row8
from symstat.imaging.resample import cache_sized
from symstat.models.evidence.blobs import BLOB_BAND, FINEST_PIXELS, Blob, blob_widths_pixels, equalised
from symstat.models.evidence.residuals import Residuals
from symstat.models.evidence.surroundings import Surroundings, capped
from symstat.models.fitting.places import HOLE_MERIT
from symstat.models.scheduling import Scheduler
from symstat.models.testing.statistics import decoy_poses
from symstat.symmetry import PointGroup

FAINT_HEIGHT = 1.2  # of a blob, in standard deviations of one filtered image; twice that serves all clearer ones
_HEIGHTS = (FAINT_HEIGHT, 2 * FAINT_HEIGHT, -FAINT_HEIGHT)  # with the value and two filters, they fill a vector of 8
_SPACING_PIXELS = 1.5  # at the finest blob width; a blob midway keeps nine tenths of its height
_FIRST_IMAGES = 750  # then they double, until a position is clear
_CLEAR_Z = 8.0  # from here on the likelihood says more about the position than the z-score does


@dataclass(frozen=True)
class Scan:
    """The (P, 3) points with the evidence at each, how many images gave that, and the blobs that are worth a fit."""

    points: np.ndarray
    evidence: np.ndarray
    images: int
    blobs: list[Blob]

    @staticmethod
    def empty() -> Scan:
        return Scan(np.zeros((0, 3)), np.zeros(0), 0, [])


def scan_for_blobs(run: Scheduler, source: Residuals, rows: np.ndarray, points: np.ndarray, seed: int) -> Scan:
    """Scan the points in more and more of the shuffled rows. The later images get more decoys, as faint blobs need."""
    stops = [stop for stop in _FIRST_IMAGES * 2 ** np.arange(20) if stop < len(rows)]
    stages = [
        [(batch, min(max(number, 1), 3)) for batch in source.batches(own)]
        for number, own in enumerate(np.split(rows, stops))
    ]
    label, sums, count = "Searching for more" if source.known else "Searching for a site", np.zeros(()), 0
    # One run of tasks for all stages, so that no worker waits at the end of each.
    tasks = [task for stage in stages for task in stage]
    with closing(run.map(partial(_scan_batch, source, points, seed), tasks)) as results:
        for stage in stages:
            sums = sums + summed(run.progress(islice(results, len(stage)), label, len(stage)))
            count += sum(len(batch) for batch, _ in stage)
            best, safest = best_blob(sums, points), safest_blob(sums, points)
            if best.z_score > _CLEAR_Z + 2 and safest.z_score > _CLEAR_Z - 2:
                break
    gap = np.linalg.norm(source.group.matrices @ safest.position - best.position, axis=1).min()
    outshone = source.surroundings.crowded or best.z_score > _CLEAR_Z - 2
    blobs = [best, safest] if outshone and gap > blob_widths_pixels(source.grid)[-1] else [best]
    return Scan(points, sums[0, 0, ..., :3].max(axis=(1, 2)), count, blobs)


def _scan_batch(source: Residuals, points: np.ndarray, seed: int, task: tuple[np.ndarray, int]) -> np.ndarray:
    rows, decoys = task
    rng = np.random.default_rng([seed, rows[0]])
    return search_sums(*source.read(rows), source.group, source.surroundings, points, decoys, rng)


def search_spacing_pixels(grid: Grid) -> float:
    """Return the distance between neighbouring search points, in working pixels."""
    return _SPACING_PIXELS * max(max(grid.size / 64, 1) ** 0.5, blob_widths_pixels(grid)[0] / FINEST_PIXELS)


def search_points(grid: Grid, group: PointGroup) -> np.ndarray:
    """Return (P, 3) positions in one asymmetric unit of the box's inscribed ball, in working pixels."""
    spacing = search_spacing_pixels(grid)
    steps = int(grid.size / 2 / spacing)
    points = (np.indices((2 * steps + 1,) * 3).reshape(3, -1).T - steps + [0.21, 0.13, 0.07]) * spacing
    points = points[np.linalg.norm(points, axis=1) < grid.size / 2 - 2]
    return points[group.in_asymmetric_unit(points)]


@fast_kernel
def _pixel_lookup(values: np.ndarray, exponentials: np.ndarray) -> np.ndarray:
    """Flat, for each pixel and both filters: exp(height * value) for each height, then the value."""
    lookup = np.empty((values.shape[1], 8), np.float32)
    for pixel in range(len(lookup)):
        for width in range(2):
            up = exponentials[width, pixel]
            lookup[pixel, 4 * width], lookup[pixel, 4 * width + 1] = up, up * up
            lookup[pixel, 4 * width + 2], lookup[pixel, 4 * width + 3] = np.float32(1) / up, values[width, pixel]
    return lookup.ravel()


@kernel  # reordered, it would round differently when freshly compiled and when loaded from the cache
def _average_over_copies(lookup: np.ndarray, size: int, mates: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """Average an image's lookup over each position's copies; multiply that into `out[0]`, and add it to `out[1]`."""
    count, centre = points.shape[1], np.float32(size // 2 + 0.5)
    sums, cells = np.zeros(8 * count, np.float32), np.empty(count, np.int32)
    for a in mates:
        xx, xy, xz, yx, yy, yz = a[0, 0], a[0, 1], a[0, 2], a[1, 0], a[1, 1], a[1, 2]
        for p in range(count):
            x = np.int32(xx * points[0, p] + xy * points[1, p] + xz * points[2, p] + centre)
            y = np.int32(yx * points[0, p] + yy * points[1, p] + yz * points[2, p] + centre)
            cells[p] = y * size + x
        for p in range(count):
            add_row8(sums, 8 * p, lookup, 8 * cells[p])
    fraction, products, totals = np.float32(1 / len(mates)), out[0], out[1]
    for k in range(len(sums)):
        products[k] *= fraction * sums[k]
        totals[k] += fraction * sums[k]


@fast_kernel
def _average_images(
    values: np.ndarray, exponentials: np.ndarray, size: int, mates: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """For each tried pose, the product and the sum of a few images' averages over each position's copies."""
    for tried in range(len(out)):
        out[tried, 0].fill(1)
        out[tried, 1].fill(0)
    for image in range(len(values)):
        lookup = _pixel_lookup(values[image], exponentials[image])
        for tried in range(len(out)):
            _average_over_copies(lookup, size, mates[image, tried], points, out[tried])


def search_sums(
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    group: PointGroup,
    surroundings: Surroundings,
    points: np.ndarray,
    decoys: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the images' log likelihood over that of decoys, and its variance, as (2, regions, P, widths, 4).

    The regions are the whole image and, among neighbours, also the part over the particle. The last axis holds the
    three heights, and then the lead of a blob over its own negative.
    """
    columns, operators = np.ascontiguousarray(points.T, np.float32), group.matrices.astype(np.float32)
    tried = np.stack([poses, *(decoy_poses(poses, rng) for _ in range(decoys))], axis=1).astype(np.float32)
    contrast = np.array([1] + [-1 / decoys] * decoys, np.float32)
    grid = surroundings.grid
    band, widths = grid.band(BLOB_BAND), blob_widths_pixels(grid)
    over = soft_edge(grid.distances_angstrom(2).ravel() / grid.pixel_angstrom, surroundings.typical_radius, 3)
    regions = [np.float32(1), over] if surroundings.crowded else [np.float32(1)]
    filters = [(width, region) for region in regions for width in range(len(widths))]
    pairs = [(filters[first], filters[min(first + 1, len(filters) - 1)]) for first in range(0, len(filters), 2)]
    gains = np.zeros((len(pairs), 2, 8 * len(points)), np.float32)
    averages = np.empty((len(contrast), 2, 8 * len(points)), np.float32)
    residuals, ctfs = equalised(band.cut(residuals)), band.cut(ctfs)
    for rows in cache_sized(len(poses)):
        by_width = [
            capped(surroundings.blob_scores(residuals[rows], ctfs[rows], width)[0]) for width in range(len(widths))
        ]
        mates = tried[rows, :, None] @ operators
        for pair, own_gains in zip(pairs, gains):
            values = np.stack([by_width[width] * weights for width, weights in pair], axis=1)
            exponentials = np.exp(values * np.float32(FAINT_HEIGHT))
            for start in range(0, len(values), 4):  # one logarithm serves four images
                four = slice(start, start + 4)
                _average_images(values[four], exponentials[four], grid.size, mates[four], columns, averages)
                logs = np.log(np.maximum(averages[:, 0], np.float32(1e-37)))  # the values' own lanes may be negative
                _add_gains(contrast @ logs, contrast @ averages[:, 1], own_gains)
    by_filter = gains.reshape(len(pairs), 2, -1, 2, 4).transpose(1, 0, 3, 2, 4).reshape(2, -1, len(points), 4)
    return by_filter[:, : len(filters)].reshape(2, len(regions), len(widths), -1, 4).swapaxes(2, 3).astype(float)


@fast_kernel
def _add_gains(logs: np.ndarray, totals: np.ndarray, gains: np.ndarray) -> None:
    for at in range(0, len(logs), 4):
        for lane in range(3):
            gain = logs[at + lane] - np.float32(_HEIGHTS[lane]) * totals[at + 3]
            gains[0, at + lane] += gain
            gains[1, at + lane] += gain * gain
        lead = logs[at] - logs[at + 2] - np.float32(2 * FAINT_HEIGHT) * totals[at + 3]
        gains[0, at + 3] += lead
        gains[1, at + 3] += lead * lead


def _spread(sums: np.ndarray) -> np.ndarray:
    return np.sqrt(sums[1] + 1e-3 * sums[1].mean(axis=(1, 2), keepdims=True) + 1e-12)


def _best(merit: np.ndarray, points: np.ndarray, z_score: float) -> Blob:
    merit = merit * np.where(np.array(_HEIGHTS) < 0, HOLE_MERIT, 1)
    position, width, height = np.unravel_index(merit.argmax(), merit.shape)
    return Blob(points[position], int(width), _HEIGHTS[height], z_score)


def best_blob(sums: np.ndarray, points: np.ndarray) -> Blob:
    """Return the blob with the highest likelihood, or where evidence is faint, with the highest z-score."""
    gains, spread = sums[0, 0, ..., :3], _spread(sums)[0, ..., :3]
    z_scores = gains / spread
    return _best(gains - 4 * spread if z_scores.max() >= _CLEAR_Z else z_scores, points, float(z_scores.max()))


def safest_blob(sums: np.ndarray, points: np.ndarray) -> Blob:
    """Return the blob that best shows over the particle and beats its own negative, for when neighbours or flexing
    outshine a real feature."""
    z_scores = sums[0] / _spread(sums)
    lead = z_scores[0, ..., 3:] * np.sign(_HEIGHTS)
    merit = z_scores[-1, ..., :3] + np.minimum(lead, z_scores[-1, ..., :3] + 2) / 2
    return _best(merit, points, float(z_scores[-1, ..., :3].max()))
