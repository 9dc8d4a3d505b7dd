"""Which state is each subunit in, how many of each does a particle have, and do neighbours agree?"""

from __future__ import annotations

import logging
from functools import partial

import numpy as np

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import LEAST_WORKING_SIZE, Analysis, analysed, fit_search_memory
from symstat.jobs.export_states import export_states
from symstat.jobs.extraction import check_extraction
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.final.fine_patches import patch_grid
from symstat.models.final.fit import Final, fit_final
from symstat.models.final.labels import COUNTED_BYTES
from symstat.models.search.further import with_one_more_map
from symstat.models.search.kinds import STATES
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome, Tested
from symstat.models.search.starts import covers_all_copies
from symstat.options import SubunitsOptions
from symstat.results.describe import describe_table
from symstat.results.describe_states import describe_search
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SUBUNIT_BYTES = 40
_SCANNED = 3000  # a bound protein that needs more has no states that could be told apart


def subunits(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: SubunitsOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, LEAST_WORKING_SIZE)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    request = _request_of(len(particles), user_maps, group, options)
    check_extraction(work, particles, stacks, options, 0 if options.extract_states else group.order)
    fit_memory(work, len(particles), grid, group, options.states)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("subunits", describe_search(Outcome()))
    with analysed(work, result, stacks, prepared, options.seed) as analysis:
        if analysis is not None:
            conclude(analysis, result, request, options, analysis.search(request))
    if not result.summary["detected"] and (options.extract or options.counts):
        result.warn("No states were detected, so there are no sub-particles or chosen particles to write.")
    return result


def fit_memory(work: Workspace, count: int, grid: Grid, group: PointGroup, states: int) -> None:
    """Keep within the memory budget, with the census and a label for each subunit."""
    census = min(2 * COUNTED_BYTES, 8 * count * (states * group.order) ** 2)
    fit_search_memory(work, count, grid, census + states * _SUBUNIT_BYTES * group.order * count, states - 1)


def conclude(analysis: Analysis, result: Result, request: Request, options: SubunitsOptions, outcome: Outcome) -> None:
    """Add the states that the search has found to the result, or else what the search could have found."""
    result.summary.update(describe_table(outcome, analysis.parts), **describe_search(outcome))
    if outcome.finding is None:
        result.summary["detection_limit_kda"] = analysis.limit_kda(request)
        return
    log.info("The states hold on particles that took no part in finding them: p = %.2g.", outcome.judgement.p_value)
    final = analysis.work.checkpoint("final", partial(_fitted, analysis, outcome.finding, options))
    analysis.free_searched()
    fine = patch_grid(analysis.source.grid, analysis.stacks.box, float(analysis.particles.pixel_size_angstrom.max()))
    export_states(analysis, result, final, fine if options.resolution_angstrom is None else None, options)


def _fitted(analysis: Analysis, finding: Tested, options: SubunitsOptions) -> Final:
    best, rng = finding.rated, np.random.default_rng(options.seed)
    for _ in range(options.states - 2):
        best = with_one_more_map(analysis.searched, best.model, rng)
    return fit_final(analysis.work, analysis.searched, analysis.halves, best)


def _request_of(count: int, user_maps: UserMaps, group: PointGroup, options: SubunitsOptions) -> Request:
    """Refuse all that can be known to fail before the images are read."""
    grid = user_maps.grid
    check_operators(group, "Classifying subunits")
    if count < _LEAST_PARTICLES * (options.states - 1):
        raise InputError(f"There are {count} particles. Subunit states need {_LEAST_PARTICLES} for each further state.")
    if max(options.counts or [0]) > group.order:
        raise InputError(f"--count is {max(options.counts or [0])}, but {group} has only {group.order} subunits.")
    site = None if options.site_angstrom is None else np.array(options.site_angstrom, float)
    if site is not None and np.linalg.norm(site) > grid.field_angstrom / 2 - grid.pixel_angstrom:
        raise InputError(
            f"--site lies {np.linalg.norm(site):.0f} A from the centre, and the box ends at "
            f"{grid.field_angstrom / 2:.0f} A. Give angstroms from the centre of the map, not from its corner."
        )
    mask = user_maps.mask(options.mask, "--mask")
    if mask is not None and covers_all_copies(mask, group):
        log.info("The mask covers all subunits alike, so the site is sought within it.")
    site = None if site is None else user_maps.frame.point(site)
    return Request([STATES], options.significance, options.seed, mask=mask, site_angstrom=site, scanned=_SCANNED)
