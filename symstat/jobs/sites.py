"""Find sites one after another: search and test, fit the feature, subtract it, and search again."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from symstat.asymmetry import search
from symstat.asymmetry.held_out import HeldOut, held_out_gains, weigh_gains
from symstat.asymmetry.judgement import OUTSIDE, Finding
from symstat.asymmetry.mass import density_per_kda
from symstat.asymmetry.planting import Plant, detection_limit_kda, surface_sites
from symstat.asymmetry.probes import BlobProbe
from symstat.asymmetry.region import Region
from symstat.asymmetry.surroundings import SURVEYED_IMAGES, survey
from symstat.imaging.grid import Grid
from symstat.jobs.images import Images, sample_of
from symstat.jobs.site_fit import Residuals, Site, ctf_power, fit_site, restored_site
from symstat.jobs.symmetric import SymmetricPart
from symstat.jobs.trials import Search, Trials
from symstat.jobs.workspace import Arrays, Records, Workspace, joined
from symstat.options import LocateOptions
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LATER_SEARCH_LIMIT = 10000
_LATER_SITE_Z = 6.0  # what a first feature leaves behind must not pass for a second
_LATER_SITE_SHARE = 0.15
_GLANCE_PARTICLES = 2500
_EDGE_ANGSTROM = 10.0  # a feature whose centre is this near to the allowed region reaches into it
_PLANTED_PARTICLES, _PLANTED_SITES = 2000, 12


@dataclass(frozen=True)
class Doubt:
    """Evidence that is not reported as a site: where, how strong against decoys, and its likely cause."""

    cause: str
    position_angstrom: np.ndarray
    p_value: float


@dataclass
class Findings:
    """The sites, the first search within the region whatever came of it, and what was set aside.

    `outside` are the features beyond the region, which were subtracted.
    """

    first_search: Search
    sites: list[Site] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    outside: list[Site] = field(default_factory=list)
    p_value: float = 1.0


def surveyed(
    work: Workspace, records: Records, images: Images, group: PointGroup, part: SymmetricPart, seed: int
) -> Residuals:
    symmetric, rows = part.model.projector, sample_of(images.rows, SURVEYED_IMAGES, seed)
    surroundings = work.checkpoint("survey", lambda: survey(*records.read(rows), symmetric, part.poses_fit_noise))
    return Residuals(records, images.grid, group, symmetric, surroundings)


def shuffled_halves(images: Images, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return [rng.permutation(images.half(number)) for number in (1, 2)]


def find_sites(
    work: Workspace,
    source: Residuals,
    halves: list[np.ndarray],
    points: np.ndarray,
    region: Region,
    options: LocateOptions,
) -> Findings:
    """`points` are those to search, which have a copy in the region."""
    group, pixel = source.group, source.grid.pixel_angstrom

    def fitted(name: str, finding: Finding) -> Site:
        fit = partial(fit_site, work, source, halves, finding, options.feature_radius_angstrom, options.seed)
        return restored_site(work.checkpoint(name, fit), finding, source)

    sites: list[Site] = []
    outside: list[Site] = []
    if region.limited:
        # A clear feature elsewhere projects over the region too, and would leave a ghost in it.
        glance = Trials(
            work,
            source,
            [rows[:_GLANCE_PARTICLES] for rows in halves],
            options.significance,
            options.seed,
            _LATER_SITE_Z,
        )
        best = work.checkpoint("glance", partial(glance.search, search.search_points(source.grid, group), False)).best
        if best.judgement.p_value < options.significance and _in_region(best.candidate.position, region, group) is None:
            site = fitted("site-outside", best)
            if _in_region(site.feature.template.centre, region, group) is None:
                outside, source = [site], _without(source, site)

    searches: list[Search] = []
    while len(sites) < options.max_sites and len(points) and len(outside) <= 2:
        number, earlier = len(searches) + 1, [*outside, *sites]
        rows = [half[:_LATER_SEARCH_LIMIT] for half in halves] if sites else halves
        trials = Trials(work, source, rows, options.significance, options.seed, _LATER_SITE_Z if earlier else 0)
        searches.append(work.checkpoint(f"search-{number}", partial(trials.search, points, not sites)))
        best = searches[-1].best
        if best.judgement.p_value >= options.significance or best.z_score < least_z(earlier, best.tested):
            break
        log.info("A site holds on particles that the search did not see: p = %.2g.", best.judgement.p_value)
        site = fitted(f"site-{number}", best)
        inside = _moved_into(site, region)
        (sites if inside else outside).append(inside or site)
        if site.copies.several:
            break
        template = site.feature.template
        gaps = np.linalg.norm(points[:, None] - group.matrices @ template.centre, axis=2).min(axis=1)
        points, source = points[gaps > 0.6 * template.radius], _without(source, site)

    doubts = [Doubt(OUTSIDE, site.feature.template.centre * pixel, site.finding.judgement.p_value) for site in outside]
    doubts += [] if sites else doubts_of(searches[0], source.grid)
    p_value = (sites[0].finding if sites else searches[-1].best).judgement.p_value
    explained_away = not sites and p_value < options.significance
    return Findings(searches[0], sites, doubts, outside, 1.0 if explained_away else p_value)


def doubts_of(found: Search, grid: Grid) -> list[Doubt]:
    """The strongest of the candidates that beat their decoys and then failed, if any did."""
    doubts = [
        Doubt(one.judgement.cause, one.candidate.position * grid.pixel_angstrom, one.judgement.decoy_p_value)
        for one in found.findings
        if one.judgement.cause
    ]
    return sorted(doubts, key=lambda doubt: doubt.p_value)[:1]


def describe_doubts(doubts: list[Doubt]) -> list[dict[str, Any]]:
    return [
        {
            "cause": doubt.cause,
            "position_angstrom": doubt.position_angstrom.round(1),
            "distance_angstrom": np.linalg.norm(doubt.position_angstrom).round(1),
            "p_value": doubt.p_value,
        }
        for doubt in doubts
    ]


def least_z(earlier: list[Site], tested: int) -> float:
    """Enough particles make any remnant significant, so its evidence per particle is weighed against the first's."""
    if not earlier:
        return 0.0
    first = earlier[0].finding
    return max(_LATER_SITE_Z, _LATER_SITE_SHARE * first.z_score * float(np.sqrt(tested / first.tested)))


def _without(source: Residuals, site: Site) -> Residuals:
    return source if site.copies.several else replace(source, known=(*source.known, site.feature))


def _in_region(position: np.ndarray, region: Region, group: PointGroup) -> tuple[int, np.ndarray] | None:
    return region.nearest(position, group, max(_EDGE_ANGSTROM / region.grid.pixel_angstrom, 1.5))


def _moved_into(site: Site, region: Region) -> Site | None:
    """The symmetry copy of a site that lies in the region; None if the fit has led away from it."""
    feature = site.feature
    place = _in_region(feature.template.centre, region, feature.group) if region.limited else None
    if place is None:
        return None if region.limited else site
    operator, centre = feature.group.matrices[place[0]], place[1]
    if np.array_equal(centre, feature.template.centre):
        return site
    mean, *halves = (template.moved(operator, centre) for template in (feature.template, *site.half_templates))
    return replace(site, feature=replace(feature, template=mean).ready(), half_templates=halves)


def measure_limit(
    work: Workspace,
    source: Residuals,
    halves: list[np.ndarray],
    points: np.ndarray,
    outside: list[Site],
    options: LocateOptions,
) -> float | None:
    """The mass in kDa of the smallest feature that the search would have found at the particle's surface."""
    for site in outside:
        source = _without(source, site)
    grid, volume, half_set = source.grid, source.symmetric.volume, sum(map(len, halves)) // 2
    rows = np.concatenate([half[: _PLANTED_PARTICLES // 2] for half in halves])
    parts = [np.sort(part) for part in np.array_split(rows, _PLANTED_SITES)]
    tasks = list(zip(parts, surface_sites(volume, grid, points, _PLANTED_SITES, options.seed)))

    def test(plant: Plant) -> HeldOut:
        task = partial(_test_planted, source, plant, options.seed)
        return weigh_gains(**joined([*work.executor.map(task, tasks, "Planting a feature")]))

    power, per_kda = ctf_power(source, halves[0]), density_per_kda(volume, grid)
    limit = partial(
        detection_limit_kda,
        test,
        source.surroundings,
        power,
        per_kda,
        half_set,
        options.significance,
        least_z(outside, half_set),
    )
    return work.checkpoint("limit", limit)


def _test_planted(source: Residuals, plant: Plant, seed: int, task: tuple[np.ndarray, np.ndarray]) -> Arrays:
    (rows, site), surroundings = task, source.surroundings
    residuals, ctfs, poses = source.read(rows)
    plant.add_to(residuals, ctfs, poses, site, source.group, source.grid)
    probe = BlobProbe(
        search.Candidate(site, plant.width, float(np.clip(plant.height, 1.2, 2.4)), 0), source.group, surroundings
    )
    rng = np.random.default_rng([seed, rows[0]])
    return held_out_gains(residuals, ctfs, poses, source.symmetric, probe, surroundings.guarding_outline, rng)
