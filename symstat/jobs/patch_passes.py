"""The two passes over the stacks that take the subunits' states beyond the working resolution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.batches import batch_size, joined, split, summed
from symstat.imaging.grid import Grid
from symstat.jobs.analysis import Analysis
from symstat.jobs.images import StackBatch, magnification_that_matters, read_raw
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fine_patches import Patches, PatchEvidence
from symstat.models.final.fit import Final
from symstat.models.final.labels import Task, label, potts_of

_FITTED_SUBUNITS = 400_000
_TASK_BATCHES = 8  # each task draws its templates anew


@dataclass(frozen=True)
class Refinement:
    """The (K, ...) fine mean and changes round the site, and the evidence of each usable particle."""

    patches: Patches
    volumes: np.ndarray
    evidence: PatchEvidence


def refine_in_patches(analysis: Analysis, final: Final, grid: Grid) -> Refinement:
    """Each half set is scored with the templates of the other."""
    work, source, particles, stacks = analysis.work, analysis.source, analysis.particles, analysis.stacks
    images, sign = analysis.prepared.images, analysis.prepared.consensus.sign
    magnification, size, copies = magnification_that_matters(particles, grid), batch_size(grid.size), final.model.copies

    def tasks(rows: np.ndarray) -> list[list[StackBatch]]:
        parts = split(np.sort(rows), size * _TASK_BATCHES)
        return [[StackBatch.of(particles, stacks, own, magnification) for own in split(part, size)] for part in parts]

    sample = read_raw(grid, StackBatch.of(particles, stacks, images.rows[:100], magnification))[0]
    patches = Patches.measured(grid, images.grid, sample, sign, copies)

    def fitted() -> np.ndarray:
        sums, probabilities = [], []
        for rows in analysis.halves:
            own = tasks(rows[: _FITTED_SUBUNITS // (2 * copies.group.order)])
            found = list(work.map(partial(_gather, source, final, patches), own, "Fitting finer patches"))
            sums.append(summed(part for part, _ in found))
            probabilities.append(np.concatenate([part for _, part in found]))
        return patches.solve(sums, probabilities)

    volumes = work.checkpoint("patches", fitted)
    scored = [(other, task) for other, rows in zip(volumes[::-1], images.halves) for task in tasks(rows)]
    evidence = joined(work.map_with_checkpoints("patch-scores", partial(_score, patches), scored, "Scoring patches"))
    return Refinement(patches, volumes.mean(axis=0), evidence.take(np.argsort(np.concatenate(images.halves))))


def _gather(
    source: Residuals, final: Final, patches: Patches, batches: list[StackBatch]
) -> tuple[np.ndarray, np.ndarray]:
    found = [label(source, final, potts_of(final.model), Task(own.rows, 0 * own.rows)) for own in batches]
    sums = summed(patches.gather(read_raw(patches.grid, own)[0], states) for own, states in zip(batches, found))
    return sums, np.concatenate(found)


def _score(patches: Patches, task: tuple[np.ndarray, list[StackBatch]]) -> PatchEvidence:
    return patches.score((read_raw(patches.grid, batch)[0] for batch in task[1]), task[0])
