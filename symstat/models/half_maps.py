"""Back-projection of each half set in a few large tasks."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable, Sequence

import numpy as np

from symstat.batches import batch_size, split, summed_in_place
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw, Reader, Whitened
from symstat.models.scheduling import Scheduler

_DAMPING = 0.03  # of the mean weight; C1 maps from a half set have thinly covered directions
_ZONES = 12  # of a hemisphere; a batch of a large set then covers a roughly square patch


def in_order_of_view(poses: np.ndarray) -> np.ndarray:
    """The order of (N, 3, 3) poses in which neighbours have nearly the same slice.

    Back-projection then stays in the cache. In file order, two threads push each other's volume out of it.
    """
    x, y, z = (poses[:, 2] * np.where(poses[:, 2, 2:] < 0, -1, 1)).T.copy()
    return np.lexsort([np.arctan2(y, x), np.floor(_ZONES * z)])


def half_sums(
    run: Scheduler, task: Callable[[np.ndarray], np.ndarray], halves: Sequence[np.ndarray], label: str
) -> list[np.ndarray]:
    """The summed Fourier volumes of a back-projecting task, for each half of the particles."""
    tasks = [split(rows, max(1250, len(rows) // 16 + 1)) or [rows] for rows in halves]  # each returns a whole volume
    results = run.map(task, [rows for half in tasks for rows in half], label)
    sums = [summed_in_place(next(results) for _ in half) for half in tasks]
    next(results, None)  # closes the progress bar
    return sums


def half_maps(
    run: Scheduler,
    images: Reader[Raw] | Reader[Whitened],
    grid: Grid,
    operators: np.ndarray,
    halves: Sequence[np.ndarray],
    symmetry: np.ndarray | None = None,
) -> np.ndarray:
    """(2, size, size, size) each half's map, with the (H, 3, 3) `symmetry` if given. Of residuals, it is what the half
    has over the symmetric map; those of raw images share nothing.

    A half is (n, 2): each particle's row, and which of the (G, 3, 3) operators gives its true pose.
    """
    sums = half_sums(run, partial(_back_project_mates, images, grid, operators), halves, "Asymmetric maps")
    return np.stack([*run.map_here(partial(solve_map, grid=grid, operators=symmetry, damping=_DAMPING), sums)])


def _back_project_mates(images: Reader[Any], grid: Grid, operators: np.ndarray, task: np.ndarray) -> np.ndarray:
    sums = empty_sums(grid)
    for batch in split(task, batch_size(grid.size)):
        rows, mates = batch[np.argsort(batch[:, 0])].T
        spectra, ctfs, poses = images.read(rows)
        back_project(sums, grid, poses @ operators[mates], weighted(spectra, ctfs), ctfs**2)
    return sums
