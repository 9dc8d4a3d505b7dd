"""The residual images that the searches of `locate`, `relax` and `subunits` all start from."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Iterator

import numpy as np

from symstat.execution.workspace import Workspace
from symstat.io import ImageStacks, Particles
from symstat.jobs.preparation import Prepared, store_residuals
from symstat.models.local.limit import measure_limit
from symstat.models.local.search import search_points
from symstat.models.local.thresholds import CONFIDENT
from symstat.models.source import Residuals
from symstat.models.whole.search import searched_images, training_and_held_out
from symstat.models.whole.thresholds import LOCAL_PARTICLES
from symstat.models.whole.training import Binned
from symstat.results.describe import two_digits
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

_ONE_MATE, _LEAST_SURE = 0.8, 50


@dataclass
class Analysis:
    work: Workspace
    particles: Particles
    stacks: ImageStacks
    prepared: Prepared
    source: Residuals
    seed: int

    @cached_property
    def halves(self) -> list[np.ndarray]:
        return self.prepared.images.shuffled_halves(self.seed)

    @cached_property
    def split(self) -> list[np.ndarray]:
        """The training rows and the held-out ones."""
        return list(training_and_held_out(self.prepared.images.rows, self.seed))

    @cached_property
    def searched(self) -> Binned:
        return searched_images(self.work, self.source, *self.split)

    def free_searched(self) -> None:
        self.__dict__.pop("searched", None)

    def limit_kda(self, significance: float) -> float | None:
        """Of a compact feature, in the training rows. Filtered images have none."""
        if self.prepared.consensus.image_filter:
            return None
        sets = np.array_split(self.split[0][: 2 * LOCAL_PARTICLES], 2)
        points = search_points(self.source.grid, self.source.group)
        limit = measure_limit(self.work, self.source, sets, points, significance, self.seed)
        return limit and two_digits(limit)


@contextmanager
def analysed(
    work: Workspace, result: Result, stacks: ImageStacks, prepared: Prepared, seed: int, keep_raw: bool = False
) -> Iterator[Analysis | None]:
    """None if the symmetry does not fit the images. Afterwards the result is completed."""
    framed = prepared.framed
    if framed.check.fitting_symbol is None:
        residuals = store_residuals(work, prepared, seed, keep_raw)
        source = Residuals.surveyed(work, residuals, prepared.images.rows, framed.group, prepared.consensus, seed)
        yield Analysis(work, framed.particles, stacks, prepared, source, seed)
        work.discard(residuals)
        result.summary["mates_known"] |= _mates_were_known(result, framed.group)
    else:
        yield None
    prepared.complete(result)


def _mates_were_known(result: Result, group: PointGroup) -> bool:
    """Whether the particles that are placed surely nearly all keep one mate, up to the symmetry that they have."""
    if "mate_probability" not in result.arrays:
        return False
    sure = result.arrays["mate_probability"] * result.arrays["feature_probability"] >= CONFIDENT
    counts = np.sort(np.bincount(result.arrays["operators"][sure], minlength=group.order))
    alike = result.summary.get("true_order") or max(result.summary["sites"][0]["equivalent_mates"], 1)
    return bool(
        alike < group.order and counts.sum() >= _LEAST_SURE and counts[-alike:].sum() > _ONE_MATE * counts.sum()
    )
