"""Whether the blobs that single views show belong to the particle.

One view cannot tell a feature from the gap between two neighbours, or from noise that the poses were fitted to. All
views together can, so `classify` draws boxes only where the tests of `locate` agree.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from symstat.models.evidence.residuals import Residuals
from symstat.models.final.sites import TAKEN_RADIUS, Doubt, SiteSearch
from symstat.models.scheduling import Scheduler
from symstat.models.search.kinds import FEATURE, STATES
from symstat.models.search.parts import PartImages, Parts
from symstat.models.search.request import Request
from symstat.models.search.scan import scan_for_blobs, search_points
from symstat.models.testing.held_out import HeldOutTest
from symstat.models.testing.probes import BlobProbe

_PARTICLES = 10000  # of each half set; what single views show is clear long before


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
        """Return, as (2, P), which of a view's (P, 2) points lie on a copy of added density, and on one of missing."""
        if not self.sites:
            return None
        near = np.zeros((2, len(points)), bool)
        for site in self.sites:
            gaps = np.linalg.norm(points[:, None] - site.positions @ frame[:2].T, axis=2).min(axis=1)
            near[[site.sign >= 0, site.sign <= 0]] |= gaps <= site.radius
        return near


def confirm(run: Scheduler, source: Residuals, halves: list[np.ndarray], seed: int) -> Confirmation:
    """Search for features in the shuffled rows of both half sets."""
    grid, group, halves = source.grid, source.group, [rows[:_PARTICLES] for rows in halves]
    if group.order == 1:  # there are no mates to test
        return Confirmation(source.surroundings.plain)
    request, parts = (
        Request([FEATURE], seed=seed, rivals=[STATES], faint_allowed=True),
        Parts.of(halves, source.surroundings.crowded),
    )

    def bare_blob_holds() -> bool:
        blob = scan_for_blobs(run, source, parts.fitting, search_points(grid, group), seed).blobs[0]
        test = HeldOutTest(run, source, parts.testing, request.significance, seed)
        return test.of(BlobProbe(blob, group, source.surroundings)).order_shown

    plain = source.surroundings.plain  # then boxes need no sites, and a clear blob no fit
    if plain and run.checkpoint("blob", bare_blob_holds):
        return Confirmation(True)
    findings = SiteSearch(run, PartImages(run, source, parts), halves, request).find(1 if plain else 3)
    sites = [
        SiteCopies(
            site.copies.positions_angstrom / grid.pixel_angstrom,
            TAKEN_RADIUS * site.radius_angstrom / grid.pixel_angstrom,
            0 if site.several or len(site.copies) == 2 else site.sign,
        )
        for site in findings.sites
    ]
    return Confirmation(bool(sites), [] if plain else sites, findings.doubts)
