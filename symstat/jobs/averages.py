"""Class averages from aligned residuals."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from symstat.asymmetry.kmeans import class_sums
from symstat.imaging.averaging import wiener_average
from symstat.imaging.projection import Projector
from symstat.jobs.workspace import Arrays


def class_averages(
    batches: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]], count: int, symmetric: Projector
) -> Arrays:
    """Averages and differences from batches of aligned residuals, their weights, their poses and their labels.

    An image is its residual plus the symmetric map's projection, which is cheaper to make again than to turn.
    """
    grid = symmetric.grid
    shape = count, len(grid.indices)
    residuals, models, weights = np.zeros(shape, np.complex64), np.zeros(shape, np.complex64), np.zeros(shape, "f4")
    sizes = np.zeros(count, int)
    for spectra, squares, poses, labels in batches:
        residuals += class_sums(spectra, labels, count)
        models += class_sums(symmetric.project(poses) * squares, labels, count)
        weights += class_sums(squares, labels, count)
        sizes += np.bincount(labels, minlength=count)
    return {
        "averages": wiener_average(residuals + models, weights, sizes, grid),
        "differences": wiener_average(residuals, weights, sizes, grid),
    }
