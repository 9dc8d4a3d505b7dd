"""Whether the blobs that single views show belong to the particle.

One view cannot tell a feature from the gap between two neighbours, or from noise that the poses were fitted to. All
views together can, so `classify` draws boxes only where the tests of `locate` agree.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from symstat.asymmetry.region import Region
from symstat.asymmetry.search import search_points
from symstat.jobs.preparation import Prepared
from symstat.jobs.sites import Doubt, doubts_of, find_sites, shuffled_halves, surveyed
from symstat.jobs.symmetric import ResidualsOnRead
from symstat.jobs.trials import Trials
from symstat.jobs.workspace import Workspace
from symstat.options import LocateOptions
from symstat.symmetry import PointGroup

_MOST_PARTICLES = 10000  # per half; what single views show is clear long before
_LEAST_PARTICLES = 20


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

    def near_sites(self, points: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """(2, P) which of a view's (P, 2) points lie on a copy of added density, and which on one of missing."""
        near = np.zeros((2, len(points)), bool)
        for site in self.sites:
            gaps = np.linalg.norm(points[:, None] - site.positions @ frame[:2].T, axis=2).min(axis=1)
            near[[site.sign >= 0, site.sign <= 0]] |= gaps <= site.radius
        return near


def confirm(work: Workspace, prepared: Prepared, group: PointGroup, blobs_seen: bool, seed: int) -> Confirmation:
    images, part, options = prepared.images, prepared.part, LocateOptions(sym=group.symbol, seed=seed)
    halves = [rows[:_MOST_PARTICLES] for rows in shuffled_halves(images, seed)]
    if not blobs_seen or part.better_symbol or min(map(len, halves)) < _LEAST_PARTICLES:
        return Confirmation(False)
    source = surveyed(work, ResidualsOnRead(images.file, part, seed), images, group, part, seed)
    if group.order == 1:  # there are no mates to test
        return Confirmation(source.surroundings.plain)
    points = search_points(images.grid, group)
    if source.surroundings.plain:
        trials = Trials(work, source, halves, options.significance, seed)
        found = work.checkpoint("search", partial(trials.search, points))
        holds = found.best.judgement.p_value < options.significance
        return Confirmation(holds, doubts=[] if holds else doubts_of(found, images.grid))
    findings = find_sites(work, source, halves, points, Region(images.grid), options)
    sites = [
        SiteCopies(
            group.matrices @ site.feature.template.centre,
            0.6 * site.feature.template.radius,
            0 if site.copies.several or len(site.feature.copy_positions) == 2 else site.sign,
        )
        for site in findings.sites
    ]
    return Confirmation(bool(sites), sites, findings.doubts)
