"""Once a structure has passed the tests: its fit to all particles and to each half set, and each particle's mate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.imaging.reconstruction import filter_map
from symstat.imaging.spectra import Whitened
from symstat.models.interface import Scheduler
from symstat.models.local.fit import Finding, Site, fit_site
from symstat.models.local.mates import posteriors
from symstat.models.local.region import Region
from symstat.models.local.thresholds import ENOUGH_Z, TAKEN_RADIUS
from symstat.models.local.trials import Trials
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.search import Found, Request, local_start
from symstat.models.whole.synchronise import may_be_out_of_step
from symstat.models.whole.training import Binned
from symstat.symmetry.subgroups import cosets_of

_SHARED_SHELLS = 0.4  # of the model's; the half sets' own fits start from these, and no finer


@dataclass(frozen=True)
class Final:
    """`halves` were each fitted to one half set. `rows` are the particles that the last fit has seen, and `by_half` is
    what their own half set's model makes of their mates.

    The halves share no more than a start at `shared_angstrom`. `subgroup` is the symmetry to keep. If the models are
    only those of a local `site`, that places the particles itself.
    """

    model: WholeModel
    halves: list[WholeModel]
    rows: np.ndarray
    by_half: np.ndarray
    shared_angstrom: float
    subgroup: np.ndarray
    site: Site | None = None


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


def fit_final(
    run: Scheduler, source: Residuals, halves: list[np.ndarray], searched: Binned, found: Found, request: Request
) -> Final:
    """From the shuffled rows of both half sets. The images that were `searched` serve again if they are enough."""
    model, grid = found.model, source.grid
    if found.only_local and found.site is not None:
        finding = _sought_again(run, source, halves, found.site, request)
        site = fit_site(run, source, halves, finding, None, request.seed)
        return Final(local_start(site, model), [], np.zeros(0, int), np.zeros(0), 0.0, found.subgroup, site)
    sure = found.confidence >= thresholds.SURE
    images = searched.balanced(run, source, halves, thresholds.SURE_PARTICLES if sure else thresholds.FINAL_PARTICLES)
    if not sure or model.mixed:
        model = images.settle(model, "Fitting all particles")
    if may_be_out_of_step(model, found.confidence):
        model = images.synchronise(model)
    shells = max(int(_SHARED_SHELLS * model.size / 2), 4)
    blurred = np.stack([filter_map(volume, np.ones(shells + 1)) for volume in model.maps])
    own = images.halves(replace(model, maps=blurred, leverage=None), thresholds.ROUNDS - 1, "Fitting the half sets")
    by_half = np.concatenate([images.part(rows).by_mate(half) for half, rows in zip(own, np.split(images.rows, 2))])
    order = np.argsort(images.rows)
    return Final(model, own, images.rows[order], by_half[order], grid.field_angstrom / shells, found.subgroup)


def _sought_again(run: Scheduler, source: Residuals, halves: list[np.ndarray], site: Site, request: Request) -> Finding:
    """The search had only some particles. Where the start matters, the whole half sets choose it, as in `locate`."""
    finding, template = site.finding, site.feature.template
    if finding.candidate.z_score > ENOUGH_Z and not source.surroundings.crowded:
        return finding
    points = Region(source.grid, mask=request.mask).points_to_search(source.group)
    gaps = template.gaps_to_copies(points, source.group.matrices)
    near = points[gaps <= max(TAKEN_RADIUS * template.radius, gaps.min())]
    again = Trials(run, source, halves, thresholds.SOUGHT_AGAIN_P, request.seed).search(near).best
    return again if again.judgement.p_value < thresholds.SOUGHT_AGAIN_P else finding


def assign(source: Residuals, final: Final, task: tuple[np.ndarray, np.ndarray]) -> Assignment:
    """For a batch of rows, and their half sets, 1 or 2."""
    (rows, half_sets), batch = task, source.read(task[0])
    if final.site is None:
        seen = np.isin(rows, final.rows)
        joint = final.model.by_mate(batch, seen)
        by_half = np.empty_like(joint)
        by_half[seen] = final.by_half[np.searchsorted(final.rows, rows[seen])]
        for number, half in enumerate(final.halves, 1):
            own = (half_sets == number) & ~seen
            if own.any():
                by_half[own] = half.by_mate(Whitened(*(values[own] for values in batch)))
    else:
        joint, *halves = _by_mate_of_site(final.site, batch)
        by_half = np.stack(halves)[half_sets - 1, np.arange(len(rows))]
    kept = cosets_of(source.group, final.subgroup)
    return Assignment(*_choose(joint, kept), *_choose(by_half, kept)[:2])


def _by_mate_of_site(site: Site, batch: Whitened) -> list[np.ndarray]:
    """(n, 1, G) the probability of the feature at each mate, and the same by each half set's."""
    feature = site.feature
    feature.restore(*batch)
    scores, norms = feature.score_mates(*batch, [feature.template, *site.half_templates])
    found = [posteriors(*own, 1.0, feature.occupancy) for own in zip(scores, norms)]
    return [(mates * np.maximum(present, 1e-200)[:, None])[:, None] for mates, present, _ in found]


def _choose(probabilities: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`kept` are the cosets of the symmetry to keep."""
    by_structure = probabilities.sum(axis=2)
    best, presence = by_structure.argmax(axis=1), by_structure.sum(axis=1)
    by_mate = probabilities[np.arange(len(best)), best]
    by_coset = by_mate[:, kept].sum(axis=2)
    chosen = kept[by_coset.argmax(axis=1)]
    operators = chosen[np.arange(len(best)), np.take_along_axis(by_mate, chosen, axis=1).argmax(axis=1)]
    structures = np.where(by_structure.max(axis=1) >= 1 - presence, best + 1, 0)
    return structures, operators, np.minimum(presence, 1), by_coset.max(axis=1) / by_coset.sum(axis=1)
