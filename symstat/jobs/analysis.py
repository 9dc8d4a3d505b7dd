"""The residual images that the searches of `locate`, `relax` and `subunits` all start from."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Iterator

import numpy as np

from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.preparation import Prepared, store_residuals
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fit import MOST_PARTICLES
from symstat.models.final.mates import CONFIDENT
from symstat.models.search.limit import measure_limit
from symstat.models.search.parts import PartImages, Parts
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome, search
from symstat.results.describe import two_digits
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

LEAST_WORKING_SIZE = 72  # for whole maps by default; in a small receptor, half of the evidence lies beyond 7 A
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
    def parts(self) -> Parts:
        return Parts.of(self.halves, self.source.surroundings.crowded)

    @cached_property
    def searched(self) -> PartImages:
        return PartImages(self.work, self.source, self.parts)

    def free_searched(self) -> None:
        self.__dict__.pop("searched", None)

    def search(self, request: Request) -> Outcome:
        return self.work.checkpoint("search", partial(search, self.work, self.searched, request))

    def limit_kda(self, request: Request, source: Residuals | None = None) -> float | None:
        """Return the smallest compact feature that the search would have found. Filtered images have no limit."""
        if self.prepared.consensus.image_filter:
            return None
        limit = measure_limit(self.work, source or self.source, self.parts, request)
        return limit and two_digits(limit)


def fit_search_memory(work: Workspace, count: int, grid: Grid, more_bytes: float = 0, maps: int = 1) -> None:
    """Keep within the memory budget, with the binned images and so many maps."""
    images = min(count, MOST_PARTICLES) * 20 * len(grid.indices)
    fit_to_budget(work, count, grid, shared_bytes=images + 400 * maps * grid.size**3 + more_bytes)


@contextmanager
def analysed(
    work: Workspace, result: Result, stacks: ImageStacks, prepared: Prepared, seed: int, keep_raw: bool = False
) -> Iterator[Analysis | None]:
    """Yield None if the symmetry does not fit the images. Afterwards the result is completed."""
    framed = prepared.framed
    if framed.check.fitting_symbol is None:
        residuals = store_residuals(work, prepared, seed, keep_raw)
        source = Residuals.surveyed(work, residuals, prepared.images.rows, framed.group, prepared.consensus, seed)
        source = replace(source, conformations=prepared.labels_by_row) if prepared.sorted.distinct else source
        yield Analysis(work, framed.particles, stacks, prepared, source, seed)
        work.discard(residuals)
        result.summary["crowded"] = source.surroundings.crowded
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
