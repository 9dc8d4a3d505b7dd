"""Images rotated in plane into the nearest of a few hundred views, so that many share one pose."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from symstat.imaging.averaging import align
from symstat.imaging.resample import frames_of_directions, spiral_directions
from symstat.imaging.spectra import InMemory, Whitened
from symstat.models.interface import Scheduler
from symstat.models.source import Residuals

_MOST_VIEWS = 20000


def binned(run: Scheduler, source: Residuals, rows: np.ndarray) -> tuple[InMemory[Whitened], np.ndarray]:
    """The images in the order of their views, and where each of the sorted rows went.

    The views are so dense that the particle's rim moves by at most two thirds of a working pixel.
    """
    reach = source.surroundings.outline.reach(spiral_directions(50)).max()
    directions = spiral_directions(int(min(4 * np.pi * max(reach, 8) ** 2, _MOST_VIEWS)))
    inside = source.group.in_asymmetric_unit(directions)
    frames = frames_of_directions(directions[inside] if inside.any() else directions[:1])
    parts = list(run.map(partial(_bin_batch, source, frames), source.batches(rows), "Binning the views"))
    order = np.argsort(np.concatenate([views for views, _ in parts]), kind="stable")
    content = (np.concatenate([batch[column] for _, batch in parts])[order] for column in range(3))
    return InMemory(Whitened(*content)), np.argsort(order)


def _bin_batch(source: Residuals, frames: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Whitened]:
    (residuals, ctfs, poses), operators = source.read(rows), source.group.matrices
    gaps, views = cKDTree(frames[:, 2]).query((poses[:, 2] @ operators).swapaxes(0, 1))
    best = gaps.argmin(axis=1)
    views = views[np.arange(len(rows)), best]
    spectra, weights, _ = align(residuals, ctfs, poses @ operators[best], frames[views], source.grid)
    amplitudes = np.sqrt(weights) + np.float32(1e-20)
    return views, Whitened(spectra / amplitudes, amplitudes, frames[views])
