"""Finds the site at which subunits differ, and tests it on particles that took no part."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Iterator

import numpy as np
from scipy import ndimage

from symstat.batches import summed
from symstat.models.held_out import HeldOut
from symstat.models.interface import Scheduler, Unrecorded
from symstat.models.judgement import Judgement, judge
from symstat.models.local.search import safest_candidate, search_points
from symstat.models.local.trials import search_batch
from symstat.models.source import Residuals
from symstat.models.states import thresholds
from symstat.models.states.fitting import Place, SiteFitter, centre_of
from symstat.models.states.model import StateModel
from symstat.models.testing import held_out_test
from symstat.models.thresholds import SETTLED
from symstat.models.whole import thresholds as whole_thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.regions import peak_pixels, symmetrised
from symstat.models.whole.spectral import Component
from symstat.models.whole.support import body_support, hull_support
from symstat.models.whole.training import Binned
from symstat.symmetry import PointGroup

_BLOB_SEARCH_PARTICLES = 2500


@dataclass(frozen=True)
class Request:
    """What the user fixes. The `mask` is on the working grid."""

    site_angstrom: np.ndarray | None = None
    mask: np.ndarray | None = None
    states: int = 2
    significance: float = 0.01
    seed: int = 0


@dataclass(frozen=True)
class Found:
    """The best model with two states, what the tests on `tested` images made of it, and the leading components of the
    residuals, as starts for a model of the whole particle."""

    model: StateModel
    judgement: Judgement
    tested: int
    components: list[WholeModel]


def strongest_place(model: WholeModel) -> np.ndarray:
    """Where a map of the whole particle has most power, on all copies together."""
    return peak_pixels(_power(model, 8.0)) * model.band.inner.pixel_angstrom


def _power(model: WholeModel, blur_angstrom: float) -> np.ndarray:
    power = ndimage.gaussian_filter(model.maps[0] ** 2, max(blur_angstrom / model.band.inner.pixel_angstrom, 1))
    return symmetrised(power, model.group.matrices)


def _further_places(model: WholeModel, tried_angstrom: np.ndarray, size: int) -> Iterator[Place]:
    """In the protein, away from those before. A change that is lost among the voxels of the whole particle may still
    rise among those of one site."""
    grid, power = model.band.inner, _power(model, thresholds.RADIUS_ANGSTROM / 3)
    least = thresholds.LEAST_UNTRIED * power.max()
    for _ in range(thresholds.FURTHER_PLACES):
        for copy in model.group.matrices @ tried_angstrom:
            power[grid.distances_angstrom(3, copy) < thresholds.RADIUS_ANGSTROM] = 0
        if power.max() <= least:
            return
        tried_angstrom = peak_pixels(power) * grid.pixel_angstrom
        yield Place(tried_angstrom, size, True)


def covers_all_copies(mask: np.ndarray, group: PointGroup) -> bool:
    covered = (symmetrised(mask, group.matrices) * mask).sum() / (mask**2).sum()
    return bool(covered - 1 / group.order > thresholds.SYMMETRIC_MASK * (1 - 1 / group.order))


def fitter_for(source: Residuals, training: Binned, held_out: Binned, request: Request) -> SiteFitter:
    mask = request.mask
    if mask is not None and covers_all_copies(mask, source.group):
        return SiteFitter(source, training, held_out, request.seed, limits=mask)
    return SiteFitter(source, training, held_out, request.seed, mask)


def find_states(
    run: Scheduler, source: Residuals, images: Binned, training: np.ndarray, held_out: np.ndarray, request: Request
) -> Found:
    """`images` holds the training rows and some of the held-out ones."""
    grid, (fitted, unseen) = source.grid, images.split(training)
    fitter = fitter_for(source, fitted, unseen, request)
    region = request.mask if request.mask is not None and covers_all_copies(request.mask, source.group) else None
    site = request.site_angstrom if request.mask is None or region is not None else centre_of(request.mask, grid)
    fine, coarse = min(grid.size, whole_thresholds.FINEST_START), min(grid.size, thresholds.START_SIZE)
    if site is None:
        places = [Place(_blob_place(run, source, training, region, request.seed), coarse, False)]
    else:
        places = [Place(site, fine, True), Place(site, coarse, False)]
    starts = [fitter.started(place, site is not None) for place in places]
    go_on = site is None and not (starts[0].gain > thresholds.OBVIOUS_NATS and starts[0].clear(thresholds.OBVIOUS_Z))
    components = _components(source, fitted, region, go_on, request.seed)
    if go_on:
        outer, inner = map(strongest_place, components)
        places += [Place(inner, fine, True), Place(outer, coarse, True), Place(outer, coarse, False)]
        starts += [fitter.started(place) for place in _distinct(places, source.group)[1:]]
        for place in _further_places(components[1], places[1].centre_angstrom, fine):
            if any(own.clear(thresholds.CLEAR_Z) and own.gain > thresholds.RISEN_NATS for own in starts):
                break
            starts.append(fitter.started(place))
    starts.sort(key=lambda own: -own.gain)
    promising = [own for own in starts if own.clear(thresholds.PROMISING_Z)]
    outcomes = []
    for start in (promising or starts[:1])[: thresholds.MOST_TESTED if site is None else 1]:
        model = (fitter.completed(start, grid.size, site is not None) if promising else start).model
        judgement, tested = put_to_test(run, source, model, held_out, 2 * len(starts), request)
        outcomes.append(Found(model, judgement, tested, components))
        if judgement.p_value < request.significance:
            break
    return min(outcomes, key=lambda own: (own.judgement.p_value, own.judgement.decoy_p_value))


def put_to_test(
    run: Scheduler, source: Residuals, model: StateModel, rows: np.ndarray, tries: int, request: Request
) -> tuple[Judgement, int]:
    """And on how many of the shuffled rows. The model was one of `tries`."""
    # A map with hundreds of free values learns any variation, so distinct states always have to be shown.
    surroundings = replace(source.surroundings, poses_fit_noise=True)

    def judged(look: HeldOut) -> Judgement:
        return judge([look], surroundings, len(model.copies), tries, request.significance)

    def settled(look: HeldOut) -> bool:
        return judged(look).p_value < SETTLED * request.significance

    look = held_out_test(run, source, model, rows, whole_thresholds.FIRST_TEST_PARTICLES, settled, request.seed)
    return judged(look), look.count


def _components(
    source: Residuals, images: Binned, region: np.ndarray | None, also_fine: bool, seed: int
) -> list[WholeModel]:
    """A coarse one over the particle and round it, and a fine one in the protein."""
    grid, rng, found = source.grid, np.random.default_rng(seed), []
    plans = [(hull_support, whole_thresholds.SIZES[0], whole_thresholds.COARSE_ROUNDS + 2)]
    plans += [(body_support, whole_thresholds.FINEST_START, whole_thresholds.FINE_ROUNDS)] * also_fine
    for support_of, size, rounds in plans:
        maps, one = np.zeros((1, *[min(size, grid.size)] * 3), np.float32), np.zeros(1, int)
        support = support_of(source) if region is None else region
        blank = WholeModel(maps, np.ones(1), False, one, support, grid, source.group)
        start = Component.from_noise(blank, blank.own_support, rounds, rng)
        found.append(replace(blank, maps=images.fit(start, rounds, "Searching for a site").volume[None]))
    return found


def _blob_place(
    run: Scheduler, source: Residuals, rows: np.ndarray, region: np.ndarray | None, seed: int
) -> np.ndarray:
    """A bound protein may lie beyond the supports, and be too faint for a map of the whole particle."""
    grid = source.grid
    points = search_points(grid, source.group)
    if region is not None:
        inside = ndimage.map_coordinates(region, points[:, ::-1].T + grid.size // 2, order=1) > 0.5
        points = points[inside] if inside.any() else centre_of(region, grid)[None] / grid.pixel_angstrom
    tasks = [(batch, 1) for batch in source.batches(rows[:_BLOB_SEARCH_PARTICLES])]
    sums = summed(Unrecorded(run).map(partial(search_batch, source, points, seed), tasks, "Searching for a blob"))
    return safest_candidate(sums, points).position * grid.pixel_angstrom


def _distinct(places: list[Place], group: PointGroup) -> list[Place]:
    kept: list[Place] = []
    for place in places:
        others = [other.centre_angstrom for other in kept if other.in_body == place.in_body]
        gaps = [np.linalg.norm(group.matrices @ place.centre_angstrom - other, axis=1).min() for other in others]
        if min(gaps, default=np.inf) > thresholds.SAME_SITE_ANGSTROM:
            kept.append(place)
    return kept
