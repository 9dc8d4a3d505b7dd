"""Does the whole particle have less symmetry than was imposed, which, and what is each particle's true pose?"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import ball_mask
from symstat.io import ImageStacks, Particles
from symstat.jobs.export_structure import export_structure, export_variation
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, map_on_grid, mask_on_grid, prepare, store_residuals
from symstat.models.local.limit import measure_limit
from symstat.models.local.search import search_points
from symstat.models.rivals import rival_of_structure
from symstat.models.source import Residuals
from symstat.models.states.search import Request as StatesRequest
from symstat.models.whole import thresholds
from symstat.models.whole.final import fit_final
from symstat.models.whole.regions import scaled_start, split_start
from symstat.models.whole.search import Request, searched_images, training_and_held_out
from symstat.models.whole.verdict import ORDERED, VARIATION, search_and_decide
from symstat.options import RelaxOptions
from symstat.results.describe import describe_rival, two_digits
from symstat.results.describe_structure import describe_verdict
from symstat.results.folder import Result
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import target_subgroups

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100


def relax(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: RelaxOptions
) -> Result:
    grid = choose_grid(particles, stacks.box, options.resolution_angstrom, thresholds.LEAST_WORKING_SIZE)
    request = _request(len(particles), grid, group, options)
    in_memory = min(len(particles), thresholds.FINAL_PARTICLES) * 24 * len(grid.indices)
    fit_to_budget(work, len(particles), grid, shared_bytes=in_memory + 400 * options.structures * grid.size**3)
    prepared = prepare(work, particles, stacks, grid, group, options, np.arange(len(particles)))
    images, consensus = prepared.images, prepared.consensus
    result, symmetric = (
        prepared.result("relax", particles, describe_verdict(None, group)),
        consensus.model.projector.volume,
    )
    if consensus.better_symbol is None:
        if request.start is not None:
            request = replace(request, start=scaled_start(request.start, symmetric))
        residuals = store_residuals(work, prepared, options.seed, keep_raw=True)
        source = Residuals.surveyed(work, residuals, images.rows, group, consensus, options.seed)
        training, held_out = training_and_held_out(images.rows, options.seed)
        searched = searched_images(work, source, training, held_out)
        found, verdict = search_and_decide(work, source, searched, training, held_out, request)
        result.summary.update(describe_verdict(verdict, group), start=found.start, searched_particles=len(training))
        others = StatesRequest(significance=options.significance, seed=options.seed)
        rival = partial(rival_of_structure, work, source, searched, [training, held_out], found, others)
        result.summary.update(describe_rival(work.checkpoint("rival", rival)), one_feature=found.only_local)
        del rival
        if verdict.kind == ORDERED:
            log.info("The structure holds on particles that the search did not see: p = %.2g.", verdict.p_value)
            halves = images.shuffled_halves(options.seed)
            final = work.checkpoint("final", partial(fit_final, work, source, halves, searched, found, options.seed))
            del searched
            export_structure(work, result, prepared, source, final, options)
        else:
            sets = np.array_split(training[: 2 * thresholds.LOCAL_PARTICLES], 2)
            limit = measure_limit(
                work, source, sets, search_points(grid, group), options.significance / 2, options.seed
            )
            result.summary["detection_limit_kda"] = limit and two_digits(limit)
            if verdict.kind == VARIATION:
                export_variation(result, found.model)
        work.discard(residuals)
    if result.summary["verdict"] != ORDERED and options.min_probability is not None:
        result.warn("No ordered structure was found, so there are no confident particles to write.")
    result.arrays["directions"] = result.tables["particles.star"].poses[:, 2].astype(np.float32)
    return result


def _request(count: int, grid: Grid, group: PointGroup, options: RelaxOptions) -> Request:
    """Refuses all that can be known to fail before the images are read."""
    check_operators(group, "Relaxing")
    if count < max(_LEAST_PARTICLES * options.structures, options.classes or 0):
        raise InputError(
            f"There are {count} particles. Relaxing needs {_LEAST_PARTICLES} for each structure, and no fewer "
            "than --classes."
        )
    mask = mask_on_grid(options.mask, grid)
    start = split_start(map_on_grid(options.start, grid) * ball_mask(grid), group) if options.start else None
    finest = 2 * round(grid.field_angstrom / (options.search_resolution_angstrom or 2 * grid.pixel_angstrom))
    if not 16 <= finest <= grid.size:
        raise InputError(
            f"--search-resolution must be between {2 * grid.pixel_angstrom:.1f} and {grid.field_angstrom / 8:.1f} A "
            "here. For a finer one, also give --resolution."
        )
    return Request(
        finest, target_subgroups(group, options.to), mask, start, options.structures, options.significance, options.seed
    )
