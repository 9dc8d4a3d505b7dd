"""Does the whole particle have less symmetry than was imposed, which, and what is each particle's true pose?"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.reconstruction import ball_mask
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import Analysis, analysed
from symstat.jobs.export_structure import export_structure, export_variation
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.rivals import Rival, rival_of_structure
from symstat.models.states.search import Request as StatesRequest
from symstat.models.whole import thresholds
from symstat.models.whole.final import fit_final
from symstat.models.whole.regions import scaled_start, split_start
from symstat.models.whole.search import Found, Request
from symstat.models.whole.verdict import ORDERED, VARIATION, Verdict, search_and_decide
from symstat.options import RelaxOptions
from symstat.results.describe import describe_rival
from symstat.results.describe_structure import describe_verdict
from symstat.results.folder import Result
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import target_subgroups

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100


def relax(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: RelaxOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, thresholds.LEAST_WORKING_SIZE)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    request = request_of(len(particles), user_maps, group, options)
    in_memory = min(len(particles), thresholds.FINAL_PARTICLES) * 24 * len(grid.indices)
    fit_to_budget(work, len(particles), grid, shared_bytes=in_memory + 400 * options.structures * grid.size**3)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("relax", describe_verdict(None, group))
    with analysed(work, result, stacks, prepared, options.seed, keep_raw=True) as analysis:
        if analysis is not None:
            conclude(analysis, result, search_structure(analysis, request), options)
    if result.summary["verdict"] != ORDERED and options.min_probability is not None:
        result.warn("No ordered structure was found, so there are no confident particles to write.")
    return result


class Outcome(NamedTuple):
    found: Found
    verdict: Verdict
    rival: Rival
    request: Request


def search_structure(analysis: Analysis, request: Request) -> Outcome:
    work, source, searched, (training, held_out) = analysis.work, analysis.source, analysis.searched, analysis.split
    if request.start is not None:
        request = replace(request, start=scaled_start(request.start, source.symmetric.volume))
    found, verdict = search_and_decide(work, source, searched, training, held_out, request)
    others = StatesRequest(significance=request.significance, seed=request.seed)
    rival = partial(rival_of_structure, work, source, searched, analysis.split, found, others)
    return Outcome(found, verdict, work.checkpoint("structure-rival", rival), request)


def conclude(analysis: Analysis, result: Result, outcome: Outcome, options: RelaxOptions) -> None:
    (found, verdict, rival, request), work, source = outcome, analysis.work, analysis.source
    result.summary.update(describe_verdict(verdict, source.group), **describe_rival(rival))
    one_feature = found.only_local or found.confined
    result.summary.update(start=found.start, searched_particles=len(analysis.split[0]), one_feature=one_feature)
    if verdict.kind == ORDERED:
        log.info("The structure holds on particles that the search did not see: p = %.2g.", verdict.p_value)
        final = work.checkpoint(
            "final", partial(fit_final, work, source, analysis.halves, analysis.searched, found, request)
        )
        analysis.free_searched()
        export_structure(work, result, analysis.prepared, source, final, options)
    else:
        result.summary["detection_limit_kda"] = analysis.limit_kda(options.significance / 2)
        if verdict.kind == VARIATION:
            export_variation(result, found.model)


def request_of(count: int, user_maps: UserMaps, group: PointGroup, options: RelaxOptions) -> Request:
    """Refuses all that can be known to fail before the images are read."""
    grid = user_maps.grid
    check_operators(group, "Relaxing")
    if count < max(_LEAST_PARTICLES * options.structures, options.classes or 0):
        raise InputError(
            f"There are {count} particles. Relaxing needs {_LEAST_PARTICLES} for each structure, and no fewer "
            "than --classes."
        )
    mask = user_maps.mask(options.mask, "--mask")
    given = user_maps.map(options.start)
    start = None if given is None else split_start(given * ball_mask(grid), group)
    finest = 2 * round(grid.field_angstrom / (options.search_resolution_angstrom or 2 * grid.pixel_angstrom))
    if not 16 <= finest <= grid.size:
        raise InputError(
            f"--search-resolution must be between {2 * grid.pixel_angstrom:.1f} and {grid.field_angstrom / 8:.1f} A "
            "here. For a finer one, also give --resolution."
        )
    return Request(
        finest, target_subgroups(group, options.to), mask, start, options.structures, options.significance, options.seed
    )
