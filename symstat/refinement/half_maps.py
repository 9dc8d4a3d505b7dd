"""The map of each half set, whole or as its symmetric and its asymmetric part."""

from __future__ import annotations

from functools import partial
from typing import Iterator, NamedTuple, Sequence

import numpy as np

from symstat.batches import batch_size, split, summed_in_place
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector, interpolation_envelope
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.scaling import weighted
from symstat.models.scheduling import Scheduler
from symstat.refinement import thresholds
from symstat.refinement.alignment import Alignment, Images

_DAMPING = 0.003  # of a shell's mean weight
_TASK_IMAGES_PER_PIXEL, _MOST_TASKS = 40, 16  # a task returns a whole volume, which takes as long as that many images


class Parts(NamedTuple):
    """What all mates of a map have in common, and the rest. A map without mates has no rest."""

    symmetric: np.ndarray
    asymmetric: np.ndarray | None


def final_padding(size: int) -> float:
    """Less in a large box, whose volume would not fit in memory."""
    return 2.0 if size <= 192 else 1.5 if size <= 320 else 1.25


def whole_maps(run: Scheduler, images: Images, halves: Sequence[Alignment]) -> list[np.ndarray]:
    """Unfiltered, and on the images' own grid."""
    grid = images.grid
    sums = _sums(run, images, halves, grid, final_padding(grid.size), "Half maps")
    return [solve_map(next(sums), grid, images.symmetry, _DAMPING, run.threads) for _ in halves]


def parts_of(run: Scheduler, images: Images, halves: Sequence[Alignment], size: int) -> list[Parts]:
    grid = images.grid_of(size)
    sums = _sums(run, images, halves, grid, thresholds.PADDING, "")
    return [*run.map_here(partial(_split, images, grid), list(sums))]


def _split(images: Images, grid: Grid, sums: np.ndarray) -> Parts:
    """The asymmetric part is made from what the symmetric one leaves, so it is zero in views that no image has."""
    if not images.relaxed:
        return Parts(solve_map(sums, grid, images.symmetry, _DAMPING), None)
    symmetric = solve_map(sums, grid, images.all_operators, _DAMPING)
    # The sums hold the map times the envelope, and a projector divides by it.
    blurred = symmetric * interpolation_envelope(grid.size, sums.shape[2] - 2) ** 2
    expected = Projector(blurred, grid, thresholds.PADDING).fourier_volume(False).reshape(*sums.shape[:3], 2)
    for part in range(2):
        sums[..., part] -= expected[..., part] * sums[..., 2]
    return Parts(symmetric, solve_map(sums, grid, images.symmetry, 10 * _DAMPING))


def _sums(
    run: Scheduler, images: Images, halves: Sequence[Alignment], grid: Grid, padding: float, label: str
) -> Iterator[np.ndarray]:
    parts = [
        split(np.arange(len(half)), max(_TASK_IMAGES_PER_PIXEL * grid.size, len(half) // _MOST_TASKS + 1))
        for half in halves
    ]
    tasks = [half.take(chosen) for half, own in zip(halves, parts) for chosen in own]
    results = run.map(partial(_back_project, images, grid, padding), tasks, label)
    for own in parts:
        yield summed_in_place(next(results) for _ in own)


def _back_project(images: Images, grid: Grid, padding: float, alignment: Alignment) -> np.ndarray:
    sums, band = empty_sums(grid, padding), images.band_within(grid.size)
    for batch in alignment.batches(batch_size(images.grid.size)):
        spectra, ctfs, slices = images.aligned(batch, band)
        ctfs *= batch.contrasts[:, None].astype(np.float32)
        back_project(sums, band.inner, slices * (band.inner.size / grid.size), weighted(spectra, ctfs), ctfs**2)
    return sums
