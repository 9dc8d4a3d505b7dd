"""Does the given symmetry fit the data? A wrong setting leaves large residuals that are no feature."""

from __future__ import annotations

import numpy as np

from symstat.imaging.reconstruction import fourier_ball, sum_over_copies, with_friedel_plane
from symstat.models.consensus import thresholds
from symstat.symmetry import PointGroup
from symstat.symmetry.settings import SETTINGS
from symstat.workers import thread_map

_POINTS = 3000


def better_symmetry(half_sums: list[np.ndarray], group: PointGroup, threads: int = 1) -> PointGroup | None:
    """None if the group fits; else the largest group that does, at the least C1.

    The measure is the signal that the two halves' unsymmetrised back-projections share after symmetrising, less what a
    sphere explains. A symmetry that the data have keeps all of it.
    """
    size = half_sums[0].shape[2] - 2
    _, points, shells = fourier_ball(size, size)
    band = np.flatnonzero((shells >= 2) & (shells <= min(size // 2 - 2, 24)))
    # Low shells hold few cells but much of the signal, so they are drawn more often.
    chances = 1.0 / shells[band] ** 2.0
    points = points[np.random.default_rng(0).choice(band, _POINTS, p=chances / chances.sum())]
    halves = thread_map(lambda sums: _without_sphere(with_friedel_plane(sums)), half_sums, threads)
    own = [sum_over_copies(sums, np.eye(3, dtype=np.float32)[None], points) for sums in halves]

    def shared(candidate: PointGroup) -> np.ndarray:
        """At each point, one half's own data against the other half's symmetrised estimate."""
        total = np.zeros(len(points))
        for data, other in zip(own, halves[::-1]):
            sums = sum_over_copies(other, candidate.matrices.astype(np.float32), points)
            total += (data[:, :2] * sums[:, :2]).sum(axis=1) / (sums[:, 2] + 0.02 * np.median(sums[:, 2]) + 1e-20)
        return total

    given = shared(group)
    folds = sorted({*range(1, 13), *range(max(group.fold - 3, 1), min(group.fold + 4, 100))})
    symbols = [
        *SETTINGS,
        *(f"{kind}{fold}{side}" for fold in folds for kind, side in [("C", ""), ("D", ""), ("D", "y")]),
    ]
    free = shared(PointGroup.parse("C1"))
    gain = free - given
    if given.sum() >= thresholds.POOR_FRACTION * free.sum() or gain.mean() < thresholds.CLEAR_Z * gain.std() / np.sqrt(
        _POINTS
    ):
        return None
    candidates = sorted(map(PointGroup.parse, symbols), key=lambda candidate: -candidate.order)
    return next(
        candidate for candidate in candidates if shared(candidate).sum() >= thresholds.GOOD_FRACTION * free.sum()
    )


def _without_sphere(sums: np.ndarray) -> np.ndarray:
    size = sums.shape[2] - 2
    cells, points, _ = fourier_ball(size, size)
    flat, rings = sums.reshape(-1, 4), np.rint(4 * np.linalg.norm(points, axis=1)).astype(int)
    values = flat[cells]
    profile = np.bincount(rings, values[:, 0]) / np.maximum(np.bincount(rings, values[:, 2]), 1e-20)
    flat[cells, 0] -= profile[rings] * values[:, 2]
    return sums
