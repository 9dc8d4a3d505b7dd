"""Does another job's model describe unseen particles better than the one that the user chose?

Models are compared at one size, on the same images. A rival that is named has passed its own job's tests, unless the
chosen model had already shown that there is something ordered.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.interface import Scheduler
from symstat.models.local.fit import Site
from symstat.models.source import Residuals
from symstat.models.states import search as states
from symstat.models.states.fitting import Place, SiteFitter, ball
from symstat.models.states.model import StateModel
from symstat.models.states.thresholds import RADIUS_ANGSTROM, START_SIZE
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.regions import local_power, peak_pixels
from symstat.models.whole.search import Found, Request, StructureSearch, local_start
from symstat.models.whole.support import hull_support
from symstat.models.whole.training import Binned, Rated
from symstat.models.whole.verdict import ORDERED, decide

_LEAST_PARTICLES = 200
_CLEAR_STRENGTH = 0.3  # z-score per root of an image; what lies round a fainter feature takes more images to learn
_CLEAR, _FAINT = (3000, 600, 3), (7000, 1500, 5)  # images to fit and to hold out, and rounds
_MOST_SUBUNITS = 60000  # for a rival's quick fit


@dataclass(frozen=True)
class Rival:
    """The job, if there is one, and how many times the chosen model's gain its model reaches, up to a hundred."""

    job: str = ""
    factor: float = 1.0


def _outgrows(larger: Rated, local: Rated) -> bool:
    """For a model that holds the other, and so always gains a little."""
    return larger.beats(local, thresholds.LARGER_Z) and larger.gain > (1 + thresholds.LARGER_FRACTION) * max(
        local.gain, 0
    )


def _outdoes(rival: Rated, chosen: Rated) -> bool:
    """For a model of another kind."""
    margin = min(thresholds.OTHER_KIND_FRACTION * rival.gain, thresholds.OTHER_KIND_NATS)
    return rival.beats(chosen, thresholds.LARGER_Z) and rival.gain > max(chosen.gain, 0) + abs(margin)


def _named(job: str, rival: Rated, chosen: Rated) -> Rival:
    return Rival(job, rival.gain / max(chosen.gain, rival.gain / 100))


def _quick_fitter(source: Residuals, training: Binned, held_out: Binned, seed: int) -> SiteFitter:
    return SiteFitter(source, training.part(training.rows[: _MOST_SUBUNITS // source.group.order]), held_out, seed)


def _states_at(
    source: Residuals, training: Binned, held_out: Binned, centre_angstrom: np.ndarray, seed: int
) -> Rated[StateModel]:
    fitter, size = _quick_fitter(source, training, held_out, seed), min(START_SIZE, source.grid.size)
    starts = [fitter.started(Place(centre_angstrom, size, in_body)) for in_body in (True, False)]
    return max(starts, key=lambda own: own.gain)


def _peak_angstrom(model: WholeModel) -> np.ndarray:
    grid = model.band.inner
    return peak_pixels(local_power(model.maps[0], grid)) * grid.pixel_angstrom


def _has_states(
    run: Scheduler, source: Residuals, model: StateModel, rows: np.ndarray, request: states.Request
) -> bool:
    return states.put_to_test(run, source, model, rows, 2, request)[0].p_value < request.significance


def _is_ordered(
    run: Scheduler, source: Residuals, found: Found, rows: np.ndarray, request: Request | states.Request
) -> bool:
    return decide(run, source, found, rows, request.significance, request.seed).kind == ORDERED


def _binned(
    run: Scheduler, source: Residuals, halves: list[np.ndarray], fitted: int, tested: int
) -> tuple[Binned, np.ndarray]:
    """The images, and which rows are for training. The others are from the second half."""
    tested = min(tested, max(len(halves[1]) // 2, _LEAST_PARTICLES))
    training = np.concatenate([halves[0], halves[1][tested:]])[:fitted]
    return Binned(run, source, np.concatenate([training, halves[1][:tested]])), training


def rival_of_site(run: Scheduler, source: Residuals, halves: list[np.ndarray], site: Site, seed: int) -> Rival:
    """For `locate`: the feature may be a piece of something larger, or each copy may have it by itself."""
    if min(map(len, halves)) < _LEAST_PARTICLES:
        return Rival()
    grid, one = source.grid, np.zeros(1, int)
    blank = WholeModel(np.zeros((1, 4, 4, 4)), np.ones(1), False, one, hull_support(source), grid, source.group)
    feature = replace(site.feature, template=site.half_templates[0])  # it has not seen the second half
    start = local_start(replace(site, feature=feature), blank).at_size(min(START_SIZE, grid.size))
    clear = site.finding.z_score > _CLEAR_STRENGTH * np.sqrt(site.finding.tested)
    fitted, tested, rounds = _CLEAR if clear else _FAINT
    images, rows = _binned(run, source, halves, fitted, tested)
    training, held_out = images.split(rows)
    local, whole = held_out.rate(start), held_out.rate(training.fit(start, rounds, "Looking beyond the site"))
    best: Rated = whole
    job = "relax"
    if site.copies.several or not clear:
        each = _states_at(source, training, held_out, site.feature.template.centre * grid.pixel_angstrom, seed)
        job, best = ("subunits", each) if each.beats(whole, 2) else (job, best)
    if not clear and (job == "subunits" or not _outgrows(best, local)):
        # A faint site is too small a piece to grow a subtle structure from.
        request = Request(min(grid.size, thresholds.FINEST_START), seed=seed)
        found = StructureSearch(run, source, images, rows, request).structure_alone()
        afresh, unseen = held_out.rate(found.model.at_size(start.size)), halves[1][~np.isin(halves[1], rows)]
        if _outgrows(afresh, local) and not best.beats(afresh, 2) and _is_ordered(run, source, found, unseen, request):
            job, best = "relax", afresh
    return _named(job, best, local) if _outgrows(best, local) else Rival()


def rival_of_doubt(
    run: Scheduler, source: Residuals, halves: list[np.ndarray], centre_angstrom: np.ndarray, request: states.Request
) -> Rival:
    """For `locate`, where the images vary at a place but hold no one feature."""
    if min(map(len, halves)) < _LEAST_PARTICLES:
        return Rival()
    images, rows = _binned(run, source, halves, *_FAINT[:2])
    training, held_out = images.split(rows)
    each = _states_at(source, training, held_out, centre_angstrom, request.seed)
    real = each.clear(thresholds.LARGER_Z) and _has_states(
        run, source, each.model, halves[1][: len(held_out.rows)], request
    )
    return Rival("subunits", 100.0) if real else Rival()


def rival_of_structure(
    run: Scheduler, source: Residuals, images: Binned, rows: list[np.ndarray], found: Found, request: states.Request
) -> Rival:
    """For `relax`, from its training and held-out `rows`."""
    if found.confidence >= thresholds.SURE and not found.model.mixed:
        return Rival()
    training, held_out = images.split(rows[0])
    whole = held_out.rate(found.model.at_size(min(START_SIZE, source.grid.size)))
    if not whole.clear(thresholds.PROMISING_Z):
        return Rival()
    place = Place(_peak_angstrom(whole.model), whole.model.size, in_body=False)
    each = _quick_fitter(source, training, held_out, request.seed).started(place, guess=whole.model.maps[0])
    better = _outdoes(each, whole)
    return (
        _named("subunits", each, whole)
        if better and _has_states(run, source, each.model, rows[1], request)
        else Rival()
    )


def is_compact(images: Binned, training: np.ndarray, found: Found) -> bool:
    """Whether one ball of a feature's size holds nearly all that a structure explains."""
    return _is_compact(images.split(training)[1], found.model)


def _is_compact(held_out: Binned, model: WholeModel) -> bool:
    cut = replace(
        model, maps=model.maps * ball(model.band.inner, _peak_angstrom(model), RADIUS_ANGSTROM), leverage=None
    )
    return not _outgrows(held_out.rate(model), held_out.rate(cut))


def rival_of_states(
    run: Scheduler,
    source: Residuals,
    images: Binned,
    rows: list[np.ndarray],
    found: states.Found,
    request: states.Request,
) -> Rival:
    """For `subunits`: the particle may be one structure, or carry the change on one copy only."""
    (training, held_out), model, size = images.split(rows[0]), found.model, min(START_SIZE, source.grid.size)
    each, sign = held_out.rate(model.at_size(size)), 1 if model.prior.averaged[0] < 0.5 else -1
    start = WholeModel(
        sign * each.model.maps, np.array([0.8]), True, model.copies.stabiliser, model.support, source.grid, source.group
    )
    starts = [("locate", start)] * (len(model.copies) > 1) + [("relax", own) for own in found.components]
    best: tuple[str, Rated[WholeModel]] | None = None
    for job, start in starts:
        rated = held_out.rate(training.fit(start.at_size(size), thresholds.ROUNDS, "Trying other models"))
        if best is None or (rated.gain > best[1].gain if best[0] == job else _outgrows(rated, best[1])):
            best = job, rated
    if best is None or not _outdoes(best[1], each):
        return Rival()
    job, rated = best
    if job == "locate":  # round a site near the centre, its support holds most of a small particle
        wide = training.fit(
            replace(rated.model, support=hull_support(source)), thresholds.ROUNDS, "Trying other models"
        )
        job = job if _is_compact(held_out, wide) else "relax"
    other = Found(rated.model, rated.model.subgroup, "spectral", len(starts), rated.confidence, None, False)
    return _named(job, rated, each) if _is_ordered(run, source, other, rows[1], request) else Rival()
