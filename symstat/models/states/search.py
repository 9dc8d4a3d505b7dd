"""Finds the site at which subunits differ, and tests it on particles that took no part."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from symstat.batches import summed
from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import ball_mask
from symstat.models.held_out import HeldOut
from symstat.models.interface import Scheduler, Unrecorded
from symstat.models.judgement import Judgement, judge
from symstat.models.local.search import safest_candidate, search_points
from symstat.models.local.trials import search_batch
from symstat.models.source import Residuals
from symstat.models.states import thresholds
from symstat.models.states.copies import Copies
from symstat.models.states.model import StateModel
from symstat.models.states.posterior import Prior
from symstat.models.testing import held_out_test
from symstat.models.thresholds import SETTLED
from symstat.models.whole import thresholds as whole_thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.regions import local_power, symmetrised
from symstat.models.whole.spectral import Component
from symstat.models.whole.support import body_support, hull_support
from symstat.models.whole.training import Binned, Rated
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


def ball(grid: Grid, centre_angstrom: np.ndarray, radius_angstrom: float) -> np.ndarray:
    radius = max(radius_angstrom, thresholds.LEAST_RADIUS_PIXELS * grid.pixel_angstrom)
    return soft_edge(grid.distances_angstrom(3, centre_angstrom), 1.1 * radius, 0.2 * radius) * ball_mask(grid)


def centre_of(weights: np.ndarray, grid: Grid) -> np.ndarray:
    """(x, y, z) in angstroms."""
    return (np.array(ndimage.center_of_mass(weights + 1e-30))[::-1] - grid.size // 2) * grid.pixel_angstrom


def centre_of_change(model: StateModel) -> np.ndarray:
    grid = model.band.inner
    power = sum(local_power(volume, grid) ** 2 for volume in model.maps)
    return centre_of(np.maximum(power - thresholds.BODY_LEVEL * np.max(power), 0), grid)


def strongest_place(model: WholeModel) -> np.ndarray:
    """Where a map of the whole particle has most power, on all copies together."""
    grid = model.band.inner
    power = ndimage.gaussian_filter(model.maps[0] ** 2, max(8 / grid.pixel_angstrom, 1))
    power = symmetrised(power, model.group.matrices)
    return (np.array(np.unravel_index(power.argmax(), power.shape))[::-1] - grid.size // 2) * grid.pixel_angstrom


def covers_all_copies(mask: np.ndarray, group: PointGroup) -> bool:
    covered = (symmetrised(mask, group.matrices) * mask).sum() / (mask**2).sum()
    return bool(covered - 1 / group.order > thresholds.SYMMETRIC_MASK * (1 - 1 / group.order))


class SiteFitter:
    """Fits two states round a place to the `training` images, and rates them on the `held_out` ones.

    With a `mask` the changes live in it alone; with `limits`, in the part of that map round the site.
    """

    def __init__(
        self,
        source: Residuals,
        training: Binned,
        held_out: Binned,
        seed: int,
        mask: np.ndarray | None = None,
        limits: np.ndarray | float = 1.0,
    ) -> None:
        self._grid, self._group, self._training, self._held_out = source.grid, source.group, training, held_out
        self._mask, self._limits, self._rng = mask, limits, np.random.default_rng([seed, 2])

    def _support(self, copies: Copies, radius_angstrom: float) -> np.ndarray:
        around = ball(self._grid, copies.centre_angstrom, radius_angstrom) * np.float32(self._limits)
        return around if self._mask is None else self._mask

    def _component(self, copies: Copies, support: np.ndarray, size: int) -> np.ndarray:
        maps, own = np.zeros((1, size, size, size), np.float32), copies.stabiliser if len(copies) > 1 else [0]
        blank = WholeModel(maps, np.ones(1), False, np.array(own), support, self._grid, self._group)
        start = Component.from_noise(blank, blank.own_support, thresholds.START_ROUNDS, self._rng)
        return self._training.fit(start, thresholds.START_ROUNDS, "Starting at a site").volume

    def _fit(self, model: StateModel, rounds: int) -> Rated[StateModel]:
        return self._held_out.rate(self._training.fit(model, rounds, "Fitting the states"))

    def started(self, centre_angstrom: np.ndarray, size: int, single: bool = False) -> Rated[StateModel]:
        """Near an axis, the better of a site on it and one beside it. One that is its own only copy needs `single`."""
        free, rated = Copies.free(self._group, centre_angstrom), []
        for copies in (free, free.on_axis()):
            if copies is not None and (single or len(copies) > 1):
                support = self._support(copies, thresholds.RADIUS_ANGSTROM)
                # The component has the scale of one change in the particle; here half of the copies have it.
                maps = self._component(copies, support, size)[None] * np.float32(2 / np.sqrt(len(copies)))
                prior = Prior.independent(np.array([0.5]), copies.neighbours)
                rated.append(self._fit(StateModel(maps, prior, copies, support, self._grid), thresholds.ROUNDS))
        return rated[0] if len(rated) == 1 or rated[0].beats(rated[1], 2) else rated[1]

    def completed(self, model: StateModel, size: int, fixed: bool = False) -> Rated[StateModel]:
        """On a wider support. Unless the site is `fixed`, it follows the change."""
        for radius, own_size, rounds in (
            (thresholds.RADIUS_ANGSTROM, model.size, thresholds.ROUNDS - 1),
            (thresholds.WIDE_RADIUS_ANGSTROM, size, thresholds.FULL_ROUNDS),
        ):
            model = model if fixed else recentred(model)
            model = replace(model.at_size(own_size), support=self._support(model.copies, radius))
            model = self._training.fit(model, rounds, "Fitting the states")
        return self._held_out.rate(model if fixed else recentred(model))

    def with_one_more_state(self, model: StateModel) -> StateModel:
        """The new one is of another kind, lies halfway to a known one, or lies opposite to it."""
        shares, last = model.prior.averaged, model.maps[-1]
        other = self._component(model.copies, model.support, model.size)
        noise = ndimage.gaussian_filter(self._rng.standard_normal(last.shape, np.float32), 1) * np.abs(last)
        noise *= np.linalg.norm(last) / (np.linalg.norm(noise) + 1e-30)
        other = other - last * np.vdot(other, last) / (np.vdot(last, last) + 1e-30)
        other *= np.linalg.norm(last) / (np.linalg.norm(other) + 1e-30)
        starts = [(other, 1), (last + other / 2, 0), (last / 2 + noise / 4, 0.5), (noise / 4 - last, 1)]
        rated = []
        for start, from_reference in starts:
            kept = np.append(shares[:-1], shares[-1] * (1 + from_reference) / 2)
            added = shares[-1] - kept[-1] + from_reference * (1 - shares.sum()) / 4
            prior = Prior.independent(np.append(kept, added), model.copies.neighbours)
            maps = np.concatenate([model.maps, start[None]]).astype(np.float32)
            rated.append(self._fit(replace(model, maps=maps, prior=prior), thresholds.FULL_ROUNDS))
        return self._fit(max(rated, key=lambda own: own.gain).model, 2 * thresholds.FULL_ROUNDS).model


def recentred(model: StateModel) -> StateModel:
    copies = model.copies.moved_to(centre_of_change(model))
    return replace(model, copies=copies, prior=replace(model.prior, neighbours=copies.neighbours))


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
    components = _components(source, fitted, region, site is None, request.seed)
    if site is None:
        places = [(strongest_place(own), max(own.size, coarse)) for own in components[::-1]]
        places += [(_blob_place(run, source, training, region, request.seed), coarse)]
        places = _distinct(places, source.group)
    else:
        places = [(site, size) for size in sorted({coarse, fine})]
    starts = sorted((fitter.started(*place, site is not None) for place in places), key=lambda own: -own.strength)
    promising = [own for own in starts if own.clear(thresholds.PROMISING_Z)]
    outcomes = []
    for start in (promising or starts[:1])[: thresholds.MOST_TESTED if site is None else 1]:
        model = (fitter.completed(start.model, grid.size, site is not None) if promising else start).model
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


def _distinct(places: list[tuple[np.ndarray, int]], group: PointGroup) -> list[tuple[np.ndarray, int]]:
    kept: list[tuple[np.ndarray, int]] = []
    for centre, size in places:
        gaps = [np.linalg.norm(group.matrices @ centre - other, axis=1).min() for other, _ in kept]
        if min(gaps, default=np.inf) > thresholds.SAME_SITE_ANGSTROM:
            kept.append((centre, size))
    return kept
