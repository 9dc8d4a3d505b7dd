"""Particles whose mates an earlier job has chosen all hold that job's asymmetry in one place. It is no news."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import ball_mask
from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting.wiener import Agreement
from symstat.models.half_maps import half_maps
from symstat.models.scheduling import Scheduler

_PARTICLES = 10000  # of each half set


@dataclass(frozen=True)
class Fixed:
    """A map that every image holds at its own pose. `Residuals.without` takes it."""

    projector: Projector

    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Subtract it in place."""
        residuals -= self.projector.project(poses) * ctfs


def common_difference(run: Scheduler, source: Residuals, halves: list[np.ndarray]) -> np.ndarray:
    """Return the filtered map of what the images share at their given mates, from the rows of both half sets."""
    tasks = [np.column_stack([rows[:_PARTICLES], np.zeros_like(rows[:_PARTICLES])]) for rows in halves]
    pair = half_maps(run, source.images, source.grid, source.group.matrices, tasks)
    return Agreement(pair, ball_mask(source.grid), source.grid).mean()
