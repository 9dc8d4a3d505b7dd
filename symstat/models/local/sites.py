"""Find sites one after another: search and test, fit the feature, subtract it, and search again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from symstat.imaging.grid import Grid
from symstat.models.interface import Scheduler
from symstat.models.judgement import OUTSIDE, Doubt
from symstat.models.local import thresholds
from symstat.models.local.fit import Finding, Site, fit_site
from symstat.models.local.limit import measure_limit
from symstat.models.local.region import Region
from symstat.models.local.search import search_points
from symstat.models.local.trials import Search, Trials
from symstat.models.source import Residuals
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Findings:
    """The sites, the first search within the region whatever came of it, and what was set aside.

    `outside` are the features beyond the region, which were subtracted.
    """

    first_search: Search
    sites: list[Site]
    doubts: list[Doubt]
    outside: list[Site]
    p_value: float


@dataclass(frozen=True)
class SiteSearch:
    """`halves` are the shuffled rows of both half sets, and `points` the (P, 3) positions to search, in working pixels.

    Each point has a copy in the region. `least_strength` is that of `Trials`.
    """

    run: Scheduler
    source: Residuals
    halves: list[np.ndarray]
    points: np.ndarray
    region: Region
    significance: float = 0.01
    seed: int = 0
    least_strength: float = 0.0

    def find(self, max_sites: int = 3, radius_angstrom: float | None = None) -> Findings:
        """The radius is that of the templates, if it is not to be chosen."""
        outside = self._clear_feature_outside(radius_angstrom) if self.region.limited else []
        source, points, group = reduce(_without, outside, self.source), self.points, self.source.group
        sites: list[Site] = []
        searches: list[Search] = []
        while len(sites) < max_sites and len(points) and len(outside) <= 2:
            number, earlier = len(searches) + 1, [*outside, *sites]
            rows = [half[: thresholds.LATER_SEARCH_PARTICLES] for half in self.halves] if sites else self.halves
            least_z = thresholds.LATER_SITE_Z * bool(earlier)
            trials = Trials(self.run, source, rows, self.significance, self.seed, least_z, self.least_strength)
            searches.append(self.run.checkpoint(f"search-{number}", partial(trials.search, points, not sites)))
            best = searches[-1].best
            if best.judgement.p_value >= self.significance or best.z_score < _least_z(earlier, best.tested):
                break
            site = self._fitted(f"site-{number}", source, best, radius_angstrom)
            inside = _moved_into(site, self.region)
            (sites if inside else outside).append(inside or site)
            if site.copies.several:
                break
            template = site.feature.template
            gaps = template.gaps_to_copies(points, group.matrices)
            points, source = points[gaps > thresholds.TAKEN_RADIUS * template.radius], _without(source, site)

        pixel = source.grid.pixel_angstrom
        doubts = [Doubt(OUTSIDE, one.feature.template.centre * pixel, one.finding.judgement.p_value) for one in outside]
        doubts += [] if sites else doubts_of(searches[0], source.grid)
        p_value = (sites[0].finding if sites else searches[-1].best).judgement.p_value
        explained_away = not sites and p_value < self.significance
        return Findings(searches[0], sites, doubts, outside, 1.0 if explained_away else p_value)

    def limit_kda(self, findings: Findings) -> float | None:
        """The smallest feature that a search which found nothing would have found."""
        source = reduce(_without, findings.outside, self.source)
        least_z = _least_z(findings.outside, sum(map(len, self.halves)) // 2)
        return measure_limit(self.run, source, self.halves, self.points, self.significance, self.seed, least_z)

    def _fitted(self, name: str, source: Residuals, finding: Finding, radius_angstrom: float | None) -> Site:
        site = self.run.checkpoint(
            name, partial(fit_site, self.run, source, self.halves, finding, radius_angstrom, self.seed)
        )
        site.feature.ready()
        return site

    def _clear_feature_outside(self, radius_angstrom: float | None) -> list[Site]:
        """It projects over the region too, and would leave a ghost in it."""
        group, rows = self.source.group, [half[: thresholds.GLANCE_PARTICLES] for half in self.halves]
        glance = Trials(self.run, self.source, rows, self.significance, self.seed, thresholds.LATER_SITE_Z)
        best = self.run.checkpoint("glance", partial(glance.search, search_points(self.source.grid, group), False)).best
        if best.judgement.p_value >= self.significance or _in_region(best.candidate.position, self.region, group):
            return []
        site = self._fitted("site-outside", self.source, best, radius_angstrom)
        return [] if _in_region(site.feature.template.centre, self.region, group) else [site]


def doubts_of(found: Search, grid: Grid) -> list[Doubt]:
    """The strongest of the candidates that beat their decoys and then failed, if any did."""
    doubts = [
        Doubt(one.judgement.cause, one.candidate.position * grid.pixel_angstrom, one.judgement.decoy_p_value)
        for one in found.findings
        if one.judgement.cause
    ]
    return sorted(doubts, key=lambda doubt: doubt.p_value)[:1]


def _least_z(earlier: list[Site], tested: int) -> float:
    """Enough particles make any remnant significant, so its evidence per particle is weighed against the first's."""
    if not earlier:
        return 0.0
    first = earlier[0].finding
    return max(
        thresholds.LATER_SITE_Z, thresholds.LATER_SITE_FRACTION * first.z_score * float(np.sqrt(tested / first.tested))
    )


def _without(source: Residuals, site: Site) -> Residuals:
    return source if site.copies.several else source.without(site.feature)


def _in_region(position: np.ndarray, region: Region, group: PointGroup) -> tuple[int, np.ndarray] | None:
    return region.nearest(position, group, max(thresholds.EDGE_ANGSTROM / region.grid.pixel_angstrom, 1.5))


def _moved_into(site: Site, region: Region) -> Site | None:
    """The symmetry copy of a site that lies in the region; None if the fit has led away from it."""
    feature = site.feature
    position = _in_region(feature.template.centre, region, feature.group) if region.limited else None
    if position is None:
        return None if region.limited else site
    operator, centre = feature.group.matrices[position[0]], position[1]
    if np.array_equal(centre, feature.template.centre):
        return site
    mean, *halves = (template.moved(operator, centre) for template in (feature.template, *site.half_templates))
    return replace(site, feature=replace(feature, template=mean).ready(), half_templates=halves)
