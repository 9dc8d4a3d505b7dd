"""Once a structure has passed the tests: its fit to all particles and to each half set, and each particle's mate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.imaging.reconstruction import filter_map
from symstat.imaging.spectra import Whitened
from symstat.models.em import fit_models
from symstat.models.interface import Scheduler
from symstat.models.local.fit import fit_site
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.search import Found, local_start
from symstat.models.whole.training import Binned
from symstat.symmetry.subgroups import cosets_of

_SHARED_SHELLS = 0.4  # of the model's; the half sets' own fits start from these, and no finer


@dataclass(frozen=True)
class Final:
    """`halves` were each fitted to one half set. `rows` are the particles that the last fit has seen.

    The halves share no more than a start at `shared_angstrom`. `subgroup` is the symmetry to keep.
    """

    model: WholeModel
    halves: list[WholeModel]
    rows: np.ndarray
    shared_angstrom: float
    subgroup: np.ndarray


@dataclass(frozen=True)
class Assignment:
    """(N,) for each particle: its likeliest structure from 1, or 0 if it is likelier symmetric; its operator; the
    probability that it has a structure, and then of that mate, up to the kept symmetry;
    and the first two by its own half set alone."""

    structures: np.ndarray
    operators: np.ndarray
    presence: np.ndarray
    mate_probability: np.ndarray
    half_structures: np.ndarray
    half_operators: np.ndarray


def fit_final(run: Scheduler, source: Residuals, halves: list[np.ndarray], found: Found, seed: int) -> Final:
    """From the shuffled rows of both half sets."""
    model, grid = found.model, source.grid
    if found.only_local and found.site is not None:
        finding = replace(
            found.site.finding,
            candidate=replace(found.site.finding.candidate, position=found.site.feature.template.centre),
        )
        site = fit_site(run, source, halves, finding, None, seed)
        sites = [replace(site, feature=replace(site.feature, template=half)) for half in site.half_templates]
        return Final(
            local_start(site, model), [local_start(own, model) for own in sites], np.zeros(0, int), 0.0, found.subgroup
        )
    sure = found.confidence >= thresholds.SURE
    count = min(*map(len, halves), (thresholds.SEARCH_PARTICLES // 2 if sure else thresholds.FINAL_PARTICLES) // 2)
    rows = np.concatenate([half[:count] for half in halves])
    images = Binned(run, source, rows)
    if not sure or model.mixed:
        model = images.fit(model, thresholds.ROUNDS - 1, "Fitting all particles")
    if not sure:  # binning blurs the finest differences, so the last round takes each image at its own pose
        (model,) = fit_models(run, source, [model], [rows], [len(rows)], "Fitting exactly", len(rows) // 2)
    shells = max(int(_SHARED_SHELLS * model.size / 2), 4)
    blurred = np.stack([filter_map(volume, np.ones(shells + 1)) for volume in model.maps])
    own = images.halves(replace(model, maps=blurred, leverage=None), thresholds.ROUNDS - 1, "Fitting the half sets")
    return Final(model, own, np.sort(rows), grid.field_angstrom / shells, found.subgroup)


def assign(source: Residuals, final: Final, task: tuple[np.ndarray, np.ndarray]) -> Assignment:
    """For a batch of rows, and their half sets, 1 or 2."""
    (rows, half_sets), batch = task, source.read(task[0])
    by_half = np.zeros((2, len(rows)), int)
    for number, half in enumerate(final.halves, 1):
        own = half_sets == number
        if own.any():
            by_half[:, own] = _choose(half, final.subgroup, Whitened(*(values[own] for values in batch)), False)[:2]
    return Assignment(*_choose(final.model, final.subgroup, batch, np.isin(rows, final.rows)), *by_half)


def _choose(
    model: WholeModel, subgroup: np.ndarray, batch: Whitened, seen: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    posteriors = model.weigh(batch, seen)[0][:, :-1].reshape(len(batch.poses), -1, len(model.cosets))
    by_structure = posteriors.sum(axis=2)
    best, presence = by_structure.argmax(axis=1), by_structure.sum(axis=1)
    by_mate, kept = np.empty((len(best), model.group.order)), cosets_of(model.group, subgroup)
    by_mate[:, model.cosets] = posteriors[np.arange(len(best)), best, :, None]
    by_coset = by_mate[:, kept].sum(axis=2)
    chosen = kept[by_coset.argmax(axis=1)]
    operators = chosen[np.arange(len(best)), np.take_along_axis(by_mate, chosen, axis=1).argmax(axis=1)]
    structures = np.where(by_structure.max(axis=1) >= 1 - presence, best + 1, 0)
    return structures, operators, np.minimum(presence, 1), by_coset.max(axis=1) / by_coset.sum(axis=1)
