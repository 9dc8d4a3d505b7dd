"""Whether the blobs that single views show belong to the particle.

One view cannot tell a feature from the gap between two neighbours, or from noise that the poses were fitted to. All
views together can, so `classify` draws boxes only where the tests of `locate` agree.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from symstat.models.interface import Scheduler
from symstat.models.judgement import Doubt
from symstat.models.local import thresholds
from symstat.models.local.region import Region
from symstat.models.local.search import search_points
from symstat.models.local.sites import SiteSearch, doubts_of
from symstat.models.local.trials import Trials
from symstat.models.source import Residuals


@dataclass(frozen=True)
class SiteCopies:
    """(G, 3) positions and the radius of the density round each, in working pixels; its sign, or 0 for either."""

    positions: np.ndarray
    radius: float
    sign: int


@dataclass(frozen=True)
class Confirmation:
    """Boxes may be drawn if it `holds`; and if there are `sites`, then only on those."""

    holds: bool
    sites: list[SiteCopies] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def near_sites(self, points: np.ndarray, frame: np.ndarray) -> np.ndarray | None:
        """(2, P) which of a view's (P, 2) points lie on a copy of added density, and which on one of missing."""
        if not self.sites:
            return None
        near = np.zeros((2, len(points)), bool)
        for site in self.sites:
            gaps = np.linalg.norm(points[:, None] - site.positions @ frame[:2].T, axis=2).min(axis=1)
            near[[site.sign >= 0, site.sign <= 0]] |= gaps <= site.radius
        return near


def confirm(run: Scheduler, source: Residuals, halves: list[np.ndarray], seed: int) -> Confirmation:
    """From the shuffled rows of both half sets."""
    grid, group, halves = source.grid, source.group, [rows[: thresholds.CONFIRMING_PARTICLES] for rows in halves]
    if group.order == 1:  # there are no mates to test
        return Confirmation(source.surroundings.plain)
    search = SiteSearch(run, source, halves, search_points(grid, group), Region(grid), seed=seed)
    if source.surroundings.plain:
        found = run.checkpoint(
            "search", partial(Trials(run, source, halves, search.significance, seed).search, search.points)
        )
        holds = found.best.judgement.p_value < search.significance
        return Confirmation(holds, doubts=[] if holds else doubts_of(found, grid))
    findings = search.find()
    sites = [
        SiteCopies(
            group.matrices @ site.feature.template.centre,
            thresholds.TAKEN_RADIUS * site.feature.template.radius,
            0 if site.copies.several or len(site.feature.copy_positions) == 2 else site.sign,
        )
        for site in findings.sites
    ]
    return Confirmation(bool(sites), sites, findings.doubts)
