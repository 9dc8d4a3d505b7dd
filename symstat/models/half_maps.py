"""Back-projection of each half set in a few large tasks."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable, Sequence

import numpy as np

from symstat.batches import batch_size, split, summed
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.spectra import Raw, Reader, Whitened
from symstat.models.interface import Scheduler

_DAMPING = 0.03  # of the mean weight; C1 maps from a half set have thinly covered directions


def half_sums(
    run: Scheduler, task: Callable[[np.ndarray], np.ndarray], halves: Sequence[np.ndarray], label: str
) -> list[np.ndarray]:
    """The summed Fourier volumes of a back-projecting task, for each half of the particles."""
    tasks = [split(rows, max(1250, len(rows) // 16 + 1)) or [rows] for rows in halves]  # each returns a whole volume
    results = run.map(task, [rows for half in tasks for rows in half], label)
    sums = [summed(next(results) for _ in half) for half in tasks]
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
        spectra, ctfs, poses = images.read(batch[:, 0])
        back_project(sums, grid, poses @ operators[batch[:, 1]], spectra * ctfs, ctfs**2)
    return sums
