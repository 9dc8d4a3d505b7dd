"""The census of the subunits' states, and each subunit's state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.imaging.spectra import Whitened
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fine_patches import PatchEvidence
from symstat.models.final.fit import Final
from symstat.models.fitting.model import Model
from symstat.models.priors.calibration import rescaled
from symstat.models.priors.census import Census, take_census
from symstat.models.priors.potts import FINAL_SWEEPS, Potts, moments_of, state_probabilities
from symstat.models.priors.states import States
from symstat.models.scheduling import Scheduler
from symstat.models.search.still import vary

COUNTED_BYTES, _MOST_COUNTED = 250_000_000, 40000  # of the overlaps in memory; particles


@dataclass(frozen=True)
class Task:
    """A batch of rows, their half sets, 1 or 2, and what finer patches add to their evidence."""

    rows: np.ndarray
    half_sets: np.ndarray
    patches: PatchEvidence | None = None


def potts_of(model: Model) -> Potts:
    """Return the parameters of a model of states."""
    assert isinstance(model.prior, States)
    return model.prior.potts


def evidence_of(source: Residuals, final: Final, crossed: bool, task: Task) -> Evidence:
    """Return the evidence of a task. With `crossed`, each image is scored by the other half set's model if there is
    one."""
    batch = source.read(task.rows)
    if crossed and final.halves:
        sets = [np.flatnonzero(task.half_sets == number) for number in (2, 1)]
        found = joined(
            half.evidence(source, Whitened(*(values[own] for values in batch)))
            for half, own in zip(final.halves, sets)
            if len(own)
        ).take(np.argsort(np.concatenate(sets)))
    else:
        found = final.model.evidence(source, batch, np.isin(task.rows, final.rows))
    return found if task.patches is None else task.patches.added_to(found)


def counted_particles(model: Model) -> int:
    """Return how many particles a census has room for."""
    return int(min(COUNTED_BYTES / (4 * (len(model.maps) * len(model.copies)) ** 2), _MOST_COUNTED))


def varying(run: Scheduler, source: Residuals, final: Final, samples: list[list[Task]]) -> np.ndarray:
    """Say for each sample of tasks whether the subunits of its particles differ."""
    found = (joined(run.map(partial(evidence_of, source, final, True), tasks)) for tasks in samples)
    return run.checkpoint("varying", partial(vary, found))


def fit_census(run: Scheduler, source: Residuals, final: Final, tasks: list[Task]) -> Census:
    """Fit the shares, the coupling and the counts to the particles of the tasks."""
    evidence = joined(run.map(partial(evidence_of, source, final, True), tasks, "Counting the states"))
    return take_census(evidence, potts_of(final.model), final.model.copies)


def labelling_prior(run: Scheduler, source: Residuals, final: Final, census: Census, tasks: list[Task]) -> Potts:
    """Return the prior of the census, on the scale of the maps of all particles."""
    prior = census.calibration.prior
    if not final.halves:
        return prior
    return rescaled(joined(run.map(partial(evidence_of, source, final, False), tasks)), prior)


def label(source: Residuals, final: Final, prior: Potts, task: Task) -> np.ndarray:
    """Return the (n, K, M) probabilities of each copy's states."""
    means = moments_of(evidence_of(source, final, False, task), prior, sweeps=FINAL_SWEEPS).means
    return state_probabilities(means, prior.copies).astype(np.float32)
