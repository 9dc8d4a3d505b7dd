"""Finds the sites at which subunits differ, one after another: search, fit, subtract, and search again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fit import Final, fit_final
from symstat.models.final.regions import region_mask
from symstat.models.fitting.model import Expected
from symstat.models.fitting.places import symmetrised
from symstat.models.scheduling import Scheduler
from symstat.models.search.form import Form
from symstat.models.search.kinds import STATES, STRUCTURE
from symstat.models.search.parts import PartImages
from symstat.models.search.region import Region
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome, search

_LATER_SUBUNITS, _LEAST_LATER = 24000, 1500  # for a further site that the user has not given; and particles
_LATER_Z, _LATER_FRACTION = 4.5, 0.1  # of the first site's gain; what that leaves behind must not pass for a second


@dataclass(frozen=True)
class SubunitSite:
    """A site as it was found and fitted in a `source` without the earlier sites. `asked` counts the user's from 1."""

    outcome: Outcome
    form: Form
    final: Final
    source: Residuals
    asked: int | None


def site_mask(final: Final) -> np.ndarray:
    """Return a soft mask round what changes, on the working grid."""
    maps = final.model.at_size(final.model.grid.size).maps
    return region_mask(np.sqrt((maps**2).sum(axis=0)), final.model.grid)


def all_copies_of(sites: list[SubunitSite]) -> np.ndarray:
    """Return a soft mask round every copy of the sites."""
    group, masks = sites[0].source.group, np.sum([site_mask(site.final) for site in sites], axis=0)
    return np.minimum(group.order * symmetrised(masks, group.matrices), 1)


def find_subunit_sites(
    run: Scheduler,
    images: PartImages,
    halves: list[np.ndarray],
    first: Outcome,
    given: list[Request],
    request: Request,
    most: int,
) -> tuple[list[SubunitSite], list[int]]:
    """Fit the `first` search's site, then each further one of the `given`, and then seek more, up to `most` in all.

    Also return the numbers of the given sites that show nothing.
    """
    sites: list[SubunitSite] = []
    empty: list[int] = []
    for number in range(1, max(most, len(given)) + 1):
        asked = number if number <= len(given) else None
        later = (
            given[number - 1] if asked else replace(request, site_angstrom=None, mask=None if given else request.mask)
        )
        outcome = first
        if number > 1:
            later = _beside(later, sites, asked is not None)
            count = (
                len(images.parts.fitting) * 2
                if asked
                else max(_LATER_SUBUNITS // images.source.group.order, _LEAST_LATER)
            )
            searched = PartImages(run, images.source, images.parts.first(count))
            outcome = run.checkpoint(f"search-{number}", partial(search, run, searched, later))
            images = searched if asked else images
        form = outcome.finding.form if outcome.finding else None
        if form is None or (sites and not asked and not _stands_beside(outcome, sites[0].outcome)):
            if not asked:
                break
            empty.append(number)
            continue
        final = run.checkpoint(
            f"final-{number}" if number > 1 else "final", partial(fit_final, run, images, halves, form.rated)
        )
        sites.append(SubunitSite(outcome, form, final, images.source, asked))
        if outcome.referral and number >= len(given):  # the rest would be pieces of what another job describes
            break
        images = PartImages(run, images.source.without(Expected(final.model, images.source)), images.parts)
    return sites, empty


def _beside(request: Request, sites: list[SubunitSite], asked: bool) -> Request:
    request = replace(request, kinds=[STATES], rivals=[STRUCTURE], faint_allowed=False, scanned=3000)
    if asked or not sites:
        return request
    grid, taken = sites[0].source.grid, all_copies_of(sites)
    allowed = 1 - taken if request.mask is None else (1 - taken) * request.mask
    return replace(request, taken=taken, region=Region(grid, mask=allowed))


def _stands_beside(later: Outcome, first: Outcome) -> bool:
    assert later.winner is not None and first.winner is not None
    strong = later.winner.rated.gain > _LATER_FRACTION * first.winner.rated.gain
    return strong and later.judgement.z_score > _LATER_Z and later.referral is None
