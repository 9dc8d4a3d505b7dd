"""Which state is each subunit in, how many of each does a particle have, and do neighbours agree?"""

from __future__ import annotations

import logging
from functools import partial
from typing import NamedTuple

import numpy as np

from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import Analysis, analysed
from symstat.jobs.export_states import export_states
from symstat.jobs.extraction import check_extraction
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.rivals import Rival, rival_of_states
from symstat.models.states import thresholds
from symstat.models.states.final import fit_final
from symstat.models.states.patches import patch_grid
from symstat.models.states.search import Found, Request, covers_all_copies, find_states
from symstat.models.whole import thresholds as whole_thresholds
from symstat.options import SubunitsOptions
from symstat.results.describe import describe_rival
from symstat.results.describe_states import describe_search
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SUBUNIT_BYTES = 40


def subunits(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: SubunitsOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, whole_thresholds.LEAST_WORKING_SIZE)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    request = request_of(len(particles), user_maps, group, options)
    check_extraction(work, particles, stacks, options, 0 if options.extract_states else group.order)
    fit_memory(work, len(particles), grid, group, options.states)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("subunits", describe_search(None, 0.0))
    with analysed(work, result, stacks, prepared, options.seed) as analysis:
        if analysis is not None:
            conclude(analysis, result, search_states(analysis, request), options)
    if not result.summary["detected"] and (options.extract or options.counts):
        result.warn("No states were detected, so there are no sub-particles or chosen particles to write.")
    return result


def fit_memory(work: Workspace, count: int, grid: Grid, group: PointGroup, states: int) -> None:
    in_memory = min(count, whole_thresholds.FINAL_PARTICLES) * 16 * len(grid.indices)
    in_memory += min(2 * thresholds.COUNTED_BYTES, 8 * count * (states * group.order) ** 2)
    in_memory += states * (200 * grid.size**3 + _SUBUNIT_BYTES * group.order * count)
    fit_to_budget(work, count, grid, shared_bytes=in_memory)


class Outcome(NamedTuple):
    request: Request
    found: Found
    rival: Rival


def search_states(analysis: Analysis, request: Request) -> Outcome:
    work, source, searched, (training, held_out) = analysis.work, analysis.source, analysis.searched, analysis.split
    found = work.checkpoint("states", partial(find_states, work, source, searched, training, held_out, request))
    rival = partial(rival_of_states, work, source, searched, analysis.split, found, request)
    return Outcome(request, found, work.checkpoint("states-rival", rival))


def conclude(analysis: Analysis, result: Result, outcome: Outcome, options: SubunitsOptions) -> None:
    (request, found, rival), work, source, training = outcome, analysis.work, analysis.source, analysis.split[0]
    result.summary.update(describe_search(found, options.significance), **describe_rival(rival))
    result.summary["searched_particles"] = len(training)
    if not result.summary["detected"]:
        result.summary["detection_limit_kda"] = analysis.limit_kda(options.significance)
        return
    log.info("The states hold on particles that the search did not see: p = %.2g.", found.judgement.p_value)
    final = work.checkpoint(
        "final", partial(fit_final, work, source, analysis.halves, analysis.searched, training, found.model, request)
    )
    analysis.free_searched()
    fine = patch_grid(source.grid, analysis.stacks.box, float(analysis.particles.pixel_size_angstrom.max()))
    export_states(analysis, result, final, fine if options.resolution_angstrom is None else None, options)


def request_of(count: int, user_maps: UserMaps, group: PointGroup, options: SubunitsOptions) -> Request:
    """Refuses all that can be known to fail before the images are read."""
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
    return Request(site, mask, options.states, options.significance, options.seed)
