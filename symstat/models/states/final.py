"""Once a site has passed the tests: its states' fit to all particles, their census, and each subunit's state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.imaging.reconstruction import filter_map
from symstat.imaging.spectra import Whitened
from symstat.models.interface import Scheduler
from symstat.models.source import Residuals
from symstat.models.states import thresholds
from symstat.models.states.calibration import rescaled
from symstat.models.states.counting import Census, take_census
from symstat.models.states.model import StateModel
from symstat.models.states.patches import PatchEvidence
from symstat.models.states.posterior import Evidence, Prior, left_out, posterior, state_probabilities
from symstat.models.states.search import Request, fitter_for
from symstat.models.whole.thresholds import FINAL_PARTICLES
from symstat.models.whole.training import Binned


@dataclass(frozen=True)
class Final:
    """The `model` was fitted to the sorted `rows`. Where an image's own part in it could bias the census, `halves`
    were each fitted to one half set."""

    model: StateModel
    halves: list[StateModel]
    rows: np.ndarray


@dataclass(frozen=True)
class Task:
    """A batch of rows, their half sets, 1 or 2, and what finer patches add to their evidence."""

    rows: np.ndarray
    half_sets: np.ndarray
    patches: PatchEvidence | None = None


@dataclass(frozen=True)
class Labels:
    """(n, K, M) probabilities of each copy's states."""

    probabilities: np.ndarray


def fit_final(
    run: Scheduler,
    source: Residuals,
    halves: list[np.ndarray],
    searched: Binned,
    training: np.ndarray,
    model: StateModel,
    request: Request,
) -> Final:
    """From the shuffled rows of both half sets, and the model with two states that the `training` rows gave."""
    for _ in range(request.states - 2):
        model = fitter_for(source, *searched.split(training), request).with_one_more_state(commonest_first(model))
    most = np.clip(thresholds.FINAL_SUBUNITS // len(model.copies), thresholds.LEAST_FINAL_PARTICLES, FINAL_PARTICLES)
    images = searched.balanced(run, source, halves, int(most))
    model = commonest_first(images.fit(model, thresholds.ROUNDS - 1, "Fitting all particles"))
    if model.leverage < thresholds.NEGLIGIBLE_LEVERAGE:
        return Final(model, [], np.sort(images.rows))
    blurred = np.stack([filter_map(volume, np.ones(model.size // 4 + 1)) for volume in model.maps])
    own = images.halves(replace(model, maps=blurred, leverage=0.0), thresholds.FULL_ROUNDS, "Fitting the half sets")
    return Final(model, [_on_scale_of(half, model.prior.averaged) for half in own], np.sort(images.rows))


def _on_scale_of(model: StateModel, shares: np.ndarray) -> StateModel:
    own = model.prior.averaged
    scales = np.sqrt(own * (1 - own) / (shares * (1 - shares))).astype(np.float32)
    return replace(model, maps=model.maps * scales[:, None, None, None])


def commonest_first(model: StateModel) -> StateModel:
    prior = model.prior
    shares = np.append(1 - prior.averaged.sum(), prior.averaged)
    first, *others = np.argsort(-shares, kind="stable")
    maps, fields = np.concatenate([0 * model.maps[:1], model.maps]), np.append(0, prior.fields)
    prior = replace(prior, fields=fields[others] - fields[first], averaged=shares[others])
    return replace(model, maps=maps[others] - maps[first], prior=prior)


def _evidence(source: Residuals, final: Final, crossed: bool, task: Task) -> Evidence:
    """With `crossed`, by the other half set's model if there is one."""
    batch, model = source.read(task.rows), final.model
    if crossed and final.halves:
        sets = [np.flatnonzero(task.half_sets == number) for number in (2, 1)]
        found = joined(
            half.exact_evidence(Whitened(*(values[own] for values in batch)), source.symmetric)
            for half, own in zip(final.halves, sets)
            if len(own)
        ).take(np.argsort(np.concatenate(sets)))
    else:
        leverage = model.leverage * np.isin(task.rows, final.rows)
        found = left_out(model.exact_evidence(batch, source.symmetric), model.prior, leverage)
    return found if task.patches is None else task.patches.added_to(found)


def counted_particles(model: StateModel) -> int:
    return int(
        min(thresholds.COUNTED_BYTES / (4 * (len(model.maps) * len(model.copies)) ** 2), thresholds.MOST_COUNTED)
    )


def varying(run: Scheduler, source: Residuals, final: Final, samples: list[list[Task]]) -> np.ndarray:
    """For each sample of particles, whether its subunits differ about as much as those of the sample that does most."""

    def excesses() -> np.ndarray:
        found = [joined(run.map(partial(_evidence, source, final, True), tasks)) for tasks in samples]
        return np.array([np.mean(own.scores**2 / np.einsum("nff->nf", own.overlaps)) - 1 for own in found])

    excess = run.checkpoint("varying", excesses)
    return excess >= min(thresholds.STILL_EXCESS * excess.max(), excess.max())


def fit_census(run: Scheduler, source: Residuals, final: Final, tasks: list[Task]) -> Census:
    evidence = joined(run.map(partial(_evidence, source, final, True), tasks, "Counting the states"))
    return take_census(evidence, final.model.prior, final.model.copies)


def labelling_prior(run: Scheduler, source: Residuals, final: Final, census: Census, tasks: list[Task]) -> Prior:
    """That of the census, for the maps of all particles."""
    prior = census.calibration.prior
    if not final.halves:
        return prior
    return rescaled(joined(run.map(partial(_evidence, source, final, False), tasks)), prior)


def label(source: Residuals, final: Final, prior: Prior, task: Task) -> Labels:
    means = posterior(_evidence(source, final, False, task), prior, sweeps=thresholds.FINAL_SWEEPS).means
    return Labels(state_probabilities(means, prior.copies).astype(np.float32))
