"""Does the whole particle have less symmetry than was imposed, which, and what is each particle's true pose?"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.reconstruction import ball_mask
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import LEAST_WORKING_SIZE, Analysis, analysed, fit_search_memory
from symstat.jobs.export_structure import export_structure, export_variation
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.final.regions import scaled_start, split_start
from symstat.models.final.structure import fit_structures
from symstat.models.search.kinds import FEATURE, STRUCTURE
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome
from symstat.models.testing.judgement import VARIATION
from symstat.options import RelaxOptions
from symstat.results.describe import describe_table
from symstat.results.describe_structure import ORDERED, describe_verdict
from symstat.results.folder import Result
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import target_subgroups

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SCANNED = 5000  # a feature that needs more is too faint to place in single images


def relax(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: RelaxOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, LEAST_WORKING_SIZE)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    request = _request_of(len(particles), user_maps, group, options)
    fit_search_memory(work, len(particles), grid, maps=options.structures or 2)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("relax", describe_verdict(Outcome(), group))
    with analysed(work, result, stacks, prepared, options.seed, keep_raw=True) as analysis:
        if analysis is not None:
            if request.start is not None:
                request = replace(request, start=scaled_start(request.start, analysis.source.symmetric.volume))
            conclude(analysis, result, request, options, analysis.search(request))
    if result.summary["verdict"] != ORDERED and options.min_probability is not None:
        result.warn("No ordered structure was found, so there are no confident particles to write.")
    return result


def conclude(analysis: Analysis, result: Result, request: Request, options: RelaxOptions, outcome: Outcome) -> None:
    """Add the structure that the search has found to the result, or else what the search could have found."""
    work, source, finding = analysis.work, analysis.source, outcome.finding
    result.summary.update(describe_table(outcome, analysis.parts), **describe_verdict(outcome, source.group))
    if finding is None:
        result.summary["detection_limit_kda"] = analysis.limit_kda(request)
        if outcome.doubt and outcome.doubt.judgement.cause == VARIATION:
            export_variation(result, outcome.doubt.rated.model)
        return
    log.info("The structure holds on particles that took no part in finding it: p = %.2g.", finding.judgement.p_value)
    count = options.structures or (1 if outcome.referral or options.start else None)  # states would pass for structures
    asked = request, finding.rated, count, target_subgroups(source.group, options.to)
    found = work.checkpoint("final", partial(fit_structures, work, analysis.searched, analysis.halves, *asked))
    analysis.free_searched()
    export_structure(work, result, analysis.prepared, source, found, options)


def _request_of(count: int, user_maps: UserMaps, group: PointGroup, options: RelaxOptions) -> Request:
    """Refuse all that can be known to fail before the images are read."""
    grid = user_maps.grid
    check_operators(group, "Relaxing")
    if count < max(_LEAST_PARTICLES * (options.structures or 1), options.classes or 0):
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
    target_subgroups(group, options.to)
    kinds = [FEATURE, STRUCTURE] if start is None else [STRUCTURE]
    return Request(kinds, options.significance, options.seed, finest=finest, mask=mask, start=start, scanned=_SCANNED)
