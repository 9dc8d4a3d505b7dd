"""At which sites do the subunits differ, do they switch or move, and how does each one stand?"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import LEAST_WORKING_SIZE, Analysis, analysed, fit_search_memory
from symstat.jobs.extraction import check_extraction
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.subunit_sites import export_sites
from symstat.jobs.user_maps import UserMaps
from symstat.models.final.kept_frame import Fixed, common_difference
from symstat.models.final.labels import COUNTED_BYTES
from symstat.models.final.subunit_sites import SubunitSite, all_copies_of, find_subunit_sites, site_mask
from symstat.models.search.kinds import STATES
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome
from symstat.models.search.starts import covers_all_copies
from symstat.options import SubunitsOptions
from symstat.results.describe import describe_table
from symstat.results.describe_states import describe_search
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SUBUNIT_BYTES = 40
_USUAL_SITES = 3
_SCANNED = 3000  # a bound protein that needs more has no states that could be told apart


def subunits(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: SubunitsOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, LEAST_WORKING_SIZE)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    request, given = _requests_of(len(particles), user_maps, group, options)
    check_extraction(work, particles, stacks, options, 0 if options.extract_states else group.order)
    fit_memory(work, len(particles), grid, group, options.states or 3)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("subunits", describe_search(Outcome()))
    with analysed(work, result, stacks, prepared, options.seed) as analysis:
        if analysis is not None:
            if options.keep_mates:
                common = work.checkpoint("common", partial(common_difference, work, analysis.source, analysis.halves))
                analysis.source = analysis.source.without(Fixed(Projector(common, grid)))
            conclude(analysis, result, request, options, analysis.search(request), given)
    if not result.summary["detected"] and (options.extract or options.counts):
        result.warn("No states were detected, so there are no sub-particles or chosen particles to write.")
    return result


def fit_memory(work: Workspace, count: int, grid: Grid, group: PointGroup, states: int) -> None:
    """Keep within the memory budget, with the census and a label for each subunit."""
    census = min(2 * COUNTED_BYTES, 8 * count * (states * group.order) ** 2)
    fit_search_memory(work, count, grid, census + states * _SUBUNIT_BYTES * group.order * count, states - 1)


def conclude(
    analysis: Analysis, result: Result, request: Request, options: SubunitsOptions, first: Outcome, given: list[Request]
) -> None:
    """Add the site of the `first` search, the other `given` ones and any further ones to the result, or else what the
    search could have found."""
    most = options.max_sites or len(given) or _USUAL_SITES
    sites, empty = find_subunit_sites(analysis.work, analysis.searched, analysis.halves, first, given, request, most)
    if sites and options.keep_mates:
        sites = _with_own_differences(analysis, sites, request)
    analysis.free_searched()
    outcome = sites[0].outcome if sites else replace(first, found=False)
    result.summary.update(describe_table(outcome, analysis.parts), **describe_search(outcome), empty_sites=empty)
    if not sites:
        result.summary["detection_limit_kda"] = analysis.limit_kda(request)
        return
    log.info("The subunits differ in particles that took no part in the search: p = %.2g.", outcome.judgement.p_value)
    export_sites(analysis, result, sites, options)


def _with_own_differences(analysis: Analysis, sites: list[SubunitSite], request: Request) -> list[SubunitSite]:
    """The search saw nothing of what all particles share in the kept frame. At the sites that it found, that is the
    very answer, so they are fitted again with it."""
    (common,), grid = analysis.source.known, analysis.source.grid
    assert isinstance(common, Fixed)
    elsewhere = Fixed(Projector(common.projector.volume * (1 - all_copies_of(sites)), grid))
    analysis.source = replace(analysis.source, known=(elsewhere,))
    analysis.free_searched()
    given = [replace(request, site_angstrom=None, mask=site_mask(site.final), rivals=[]) for site in sites]
    with analysis.work.section("kept"):
        first = analysis.search(given[0])
        again = find_subunit_sites(
            analysis.work, analysis.searched, analysis.halves, first, given, given[0], len(given)
        )[0]
    return [replace(site, asked=sites[(site.asked or 1) - 1].asked) for site in again]


def _requests_of(
    count: int, user_maps: UserMaps, group: PointGroup, options: SubunitsOptions
) -> tuple[Request, list[Request]]:
    """Return the request of the first search, and those of all given sites. Refuse all that can be known to fail before
    the images are read."""
    check_operators(group, "Classifying subunits")
    if count < _LEAST_PARTICLES * ((options.states or 2) - 1):
        raise InputError(f"There are {count} particles. Subunit states need {_LEAST_PARTICLES} for each further state.")
    if max(options.counts or [0]) > group.order:
        raise InputError(f"--count is {max(options.counts or [0])}, but {group} has only {group.order} subunits.")
    anywhere = Request([STATES], options.significance, options.seed, scanned=_SCANNED, states=options.states)
    given = [replace(anywhere, site_angstrom=_site(own, user_maps)) for own in options.sites_angstrom]
    for path in options.masks:
        mask = user_maps.mask(path, "--mask")
        if mask is not None and covers_all_copies(mask, group):
            if len(options.masks) > 1:
                raise InputError(
                    f"--mask {path} covers all subunits alike. Each of several masks must lie round one site."
                )
            log.info("The mask covers all subunits alike, so the site is sought within it.")
            return replace(anywhere, mask=mask), []
        given.append(replace(anywhere, mask=mask))
    return (given or [anywhere])[0], given


def _site(position_angstrom: tuple[float, float, float], user_maps: UserMaps) -> np.ndarray:
    site, grid = np.array(position_angstrom, float), user_maps.grid
    if np.linalg.norm(site) > grid.field_angstrom / 2 - grid.pixel_angstrom:
        raise InputError(
            f"--site lies {np.linalg.norm(site):.0f} A from the centre, and the box ends at "
            f"{grid.field_angstrom / 2:.0f} A. Give angstroms from the centre of the map, not from its corner."
        )
    return user_maps.frame.point(site)
