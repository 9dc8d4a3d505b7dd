"""Class averages from aligned residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable

import numpy as np

from symstat.classes.kmeans import class_sums
from symstat.imaging.averaging import wiener_average
from symstat.imaging.projection import Projector
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Aligned


@dataclass(frozen=True)
class Averages:
    """(K, size, size) class averages, and the same less the symmetric part."""

    averages: np.ndarray
    differences: np.ndarray


def class_averages(batches: Iterable[tuple[Aligned, np.ndarray]], count: int, symmetric: Projector) -> Averages:
    """From batches of aligned residuals with their labels, from 0 to `count` - 1.

    An image is its residual plus the symmetric map's projection, which is cheaper to make again than to rotate.
    """
    grid = symmetric.grid
    shape = count, len(grid.indices)
    residuals, models, weights = np.zeros(shape, np.complex64), np.zeros(shape, np.complex64), np.zeros(shape, "f4")
    sizes = np.zeros(count, int)
    for (spectra, squares, poses), labels in batches:
        residuals += class_sums(spectra, labels, count)
        models += class_sums(weighted(symmetric.project(poses), squares), labels, count)
        weights += class_sums(squares, labels, count)
        sizes += np.bincount(labels, minlength=count)
    return Averages(
        wiener_average(residuals + models, weights, sizes, grid), wiener_average(residuals, weights, sizes, grid)
    )
