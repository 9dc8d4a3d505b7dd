"""Finds the sites of `locate` one after another: search, fit the feature, subtract it, and search again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fit import Final, fit_final
from symstat.models.final.several import CopyCounts, count_copies
from symstat.models.fitting.images import Rated
from symstat.models.fitting.model import Expected, Model
from symstat.models.fitting.places import centre_of_change, smoothed
from symstat.models.scheduling import Scheduler, Unrecorded
from symstat.models.search.kinds import FEATURE, STATES
from symstat.models.search.parts import PartImages
from symstat.models.search.region import Region
from symstat.models.search.request import Request
from symstat.models.search.scan import scan_for_blobs
from symstat.models.search.search import Outcome, Tested, search
from symstat.models.testing.judgement import OUTSIDE, Judgement

TAKEN_RADIUS = 0.6  # of a site's, within which a position belongs to it
_ON_AXIS_PIXELS = 1.2  # the error of a position, at worst
_LATER_PARTICLES = 16000  # a further feature that these do not show is too faint to place, or to leave a ghost
_LATER_Z, _LATER_FRACTION = 4.5, 0.15  # what a first feature leaves behind must not pass for a second


@dataclass(frozen=True)
class Site:
    """A fitted feature. Its `copies` are the distinct ones, and particles may carry `several` of them."""

    final: Final
    copies: Copies
    position_angstrom: np.ndarray
    judgement: Judgement
    several: CopyCounts | None

    @property
    def model(self) -> Model:
        return self.final.model

    @property
    def sign(self) -> int:
        """1 for added density, and -1 for missing."""
        smooth = smoothed(self.model.maps[0], self.model.band.inner)
        return 1 if smooth.max() >= -smooth.min() else -1

    @property
    def radius_angstrom(self) -> float:
        return self.model.support.radius_angstrom


@dataclass(frozen=True)
class Doubt:
    """Evidence that is not reported as a finding: its likely cause, where it is, and how strong against decoys."""

    cause: str
    position_angstrom: np.ndarray
    p_value: float


@dataclass(frozen=True)
class Findings:
    """The sites, the `first` search within the region whatever came of it, and the features `outside` the region."""

    first: Outcome
    sites: list[Site]
    outside: list[Site]

    def least_z(self, images: int) -> float:
        """Return the z-score that a scan of so many images had to reach beside the features outside."""
        return _least_z(self.outside, images) if self.outside else 0.0

    @property
    def doubts(self) -> list[Doubt]:
        doubts = [Doubt(OUTSIDE, site.position_angstrom, site.judgement.p_value) for site in self.outside]
        own = None if self.sites else self.first.doubt
        if own is not None:
            doubts.append(Doubt(own.judgement.cause, own.position_angstrom, own.judgement.decoy_p_value))
        return doubts


def without_sites(source: Residuals, sites: list[Site]) -> Residuals:
    """Return the residuals less the feature that each image is expected to hold at those sites."""
    for site in sites:
        source = source if site.several else source.without(Expected(site.model, source))
    return source


@dataclass(frozen=True)
class SiteSearch:
    """`halves` are the shuffled rows of both half sets."""

    run: Scheduler
    images: PartImages
    halves: list[np.ndarray]
    request: Request

    def find(self, max_sites: int, first: Outcome | None = None) -> Findings:
        """Find up to so many sites. The `first` search may have been made already."""
        source, request = self.images.source, self.request
        region = request.region or Region(source.grid, mask=request.mask)
        sites: list[Site] = []
        outside = self._clear_feature_outside(region) if region.limited and first is None else []
        for number in range(1, max_sites + 3):
            earlier = [*outside, *sites]
            images, asked = self._after(earlier, region) if earlier else (self.images, request)
            made = first if number == 1 else None
            outcome = made or self.run.checkpoint(f"search-{number}", partial(search, self.run, images, asked))
            first = first or outcome
            judgement = outcome.judgement
            if outcome.finding is None or (earlier and judgement.z_score < _least_z(earlier, judgement.tested)):
                break
            site = self.run.checkpoint(
                f"site-{number}", partial(self._fitted, images, outcome, outcome.finding, region)
            )
            (sites if _place_in(region, site.position_angstrom, source) else outside).append(site)
            if site.several or (sites and outcome.referral) or len(sites) == max_sites:  # the rest would be its pieces
                break
        assert first is not None
        if not first.scan.images:  # the feature came from another start, and the report shows the scan
            scan = partial(
                scan_for_blobs,
                self.run,
                source,
                self.images.parts.fitting[:1500],
                region.points_to_search(source.group),
                request.seed,
            )
            first = replace(first, scan=self.run.checkpoint("scan", scan))
        return Findings(first, sites, outside)

    def _after(self, earlier: list[Site], region: Region) -> tuple[PartImages, Request]:
        """Return the images without the earlier sites, and the request for a further one."""
        source, request = without_sites(self.images.source, earlier), self.request
        found = any(_place_in(region, site.position_angstrom, source) for site in earlier)
        strength, parts = _least_strength(earlier), self.images.parts
        scanned = int(min((8 / strength) ** 2, len(parts.first(_LATER_PARTICLES).fitting)))
        taken = [(site.position_angstrom, TAKEN_RADIUS * site.radius_angstrom) for site in earlier]
        asked = replace(
            request,
            kinds=[FEATURE],
            rivals=[STATES] if found else request.rivals,
            region=replace(region, taken=taken),
            scanned=scanned,
            least_z=_least_z(earlier, scanned),
        )
        return PartImages(self.run, source, parts.first(_LATER_PARTICLES)), asked

    def _clear_feature_outside(self, region: Region) -> list[Site]:
        """A feature outside the region projects over it too, and would leave a ghost in it."""
        source = self.images.source
        asked = replace(self.request, rivals=[], region=Region(source.grid), scanned=2500, least_z=_LATER_Z)
        outcome = self.run.checkpoint("glance", partial(search, self.run, self.images, asked))
        if outcome.finding is None or _place_in(region, outcome.finding.position_angstrom, source):
            return []
        fit = partial(self._fitted, self.images, outcome, outcome.finding, region)
        return [self.run.checkpoint("site-outside", fit)]

    def _fitted(self, images: PartImages, outcome: Outcome, winner: Tested, region: Region) -> Site:
        source, run, best = images.source, Unrecorded(self.run), winner.rated
        place = _place_in(region, winner.position_angstrom, source)
        if place is not None and place[0]:
            best = Rated(best.model.rotated(source.group.matrices[place[0]]), best.logs, best.certainty)
        several = any(own.kind == STATES.name and own.gain_nats > best.gain for own in outcome.entries)
        centre = centre_of_change(best.model)
        copies = Copies.free(source.group, centre)
        copies = copies.on_axis(_ON_AXIS_PIXELS * source.grid.pixel_angstrom) or copies
        counts = count_copies(images.choosing, best.model, copies) if several and len(copies) > 1 else None
        final = fit_final(run, images, self.halves, best)
        centre = centre_of_change(final.model)
        place = _place_in(region, centre, source)
        centre = centre if place is None else place[1] * source.grid.pixel_angstrom
        return Site(final, copies.moved_to(centre), centre, winner.judgement, counts)


def _least_strength(earlier: list[Site]) -> float:
    """Enough particles make any remnant significant, so its evidence per image is weighed against the first site's."""
    first = earlier[0].judgement
    return _LATER_FRACTION * first.z_score / float(np.sqrt(first.tested))


def _least_z(earlier: list[Site], images: int) -> float:
    return max(_LATER_Z, _least_strength(earlier) * float(np.sqrt(images)))


def _place_in(region: Region, position_angstrom: np.ndarray, source: Residuals) -> tuple[int, np.ndarray] | None:
    return region.nearest(position_angstrom / source.grid.pixel_angstrom, source.group)
