"""Which state is each subunit in, how many of each does a particle have, and do neighbours agree?"""

from __future__ import annotations

import logging
from functools import partial

import numpy as np

from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.export_states import export_states
from symstat.jobs.extraction import check_extraction
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, mask_on_grid, prepare, store_residuals
from symstat.models.local.limit import measure_limit
from symstat.models.local.search import search_points
from symstat.models.rivals import rival_of_states
from symstat.models.source import Residuals
from symstat.models.states import thresholds
from symstat.models.states.final import fit_final
from symstat.models.states.patches import patch_grid
from symstat.models.states.search import Request, covers_all_copies, find_states
from symstat.models.whole import thresholds as whole_thresholds
from symstat.models.whole.search import searched_images, training_and_held_out
from symstat.options import SubunitsOptions
from symstat.results.describe import describe_rival, two_digits
from symstat.results.describe_states import describe_search
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SUBUNIT_BYTES = 40


def subunits(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: SubunitsOptions
) -> Result:
    grid = choose_grid(particles, stacks.box, options.resolution_angstrom, whole_thresholds.LEAST_WORKING_SIZE)
    request = _request(len(particles), grid, group, options)
    check_extraction(work, particles, stacks, options, 0 if options.extract_states else group.order)
    in_memory = min(len(particles), whole_thresholds.FINAL_PARTICLES) * 16 * len(grid.indices)
    in_memory += min(2 * thresholds.COUNTED_BYTES, 8 * len(particles) * (options.states * group.order) ** 2)
    in_memory += options.states * (200 * grid.size**3 + _SUBUNIT_BYTES * group.order * len(particles))
    fit_to_budget(work, len(particles), grid, shared_bytes=in_memory)
    chosen = options.resolution_angstrom is not None
    fine = None if chosen else patch_grid(grid, stacks.box, float(particles.pixel_size_angstrom.max()))
    prepared = prepare(work, particles, stacks, grid, group, options, np.arange(len(particles)))
    images, result = prepared.images, prepared.result("subunits", particles, describe_search(None, 0.0))
    if prepared.consensus.better_symbol is None:
        residuals = store_residuals(work, prepared, options.seed)
        source = Residuals.surveyed(work, residuals, images.rows, group, prepared.consensus, options.seed)
        training, held_out = training_and_held_out(images.rows, options.seed)
        searched = searched_images(work, source, training, held_out)
        found = work.checkpoint("states", partial(find_states, work, source, searched, training, held_out, request))
        rival = work.checkpoint(
            "rival", partial(rival_of_states, work, source, searched, [training, held_out], found, request)
        )
        result.summary.update(describe_search(found, options.significance), **describe_rival(rival))
        result.summary["searched_particles"] = len(training)
        if result.summary["detected"]:
            log.info("The states hold on particles that the search did not see: p = %.2g.", found.judgement.p_value)
            halves = images.shuffled_halves(options.seed)
            fit = partial(fit_final, work, source, halves, searched, training, found.model, request)
            final = work.checkpoint("final", fit)
            del searched, fit
            export_states(work, result, prepared, source, particles, stacks, final, fine, options)
        else:
            sets = np.array_split(training[: 2 * whole_thresholds.LOCAL_PARTICLES], 2)
            limit = measure_limit(work, source, sets, search_points(grid, group), options.significance, options.seed)
            result.summary["detection_limit_kda"] = limit and two_digits(limit)
        work.discard(residuals)
    if not result.summary["detected"] and (options.extract or options.counts):
        result.warn("No states were detected, so there are no sub-particles or chosen particles to write.")
    result.arrays["directions"] = result.tables["particles.star"].poses[:, 2].astype(np.float32)
    return result


def _request(count: int, grid: Grid, group: PointGroup, options: SubunitsOptions) -> Request:
    """Refuses all that can be known to fail before the images are read."""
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
    mask = mask_on_grid(options.mask, grid)
    if mask is not None and covers_all_copies(mask, group):
        log.info("The mask covers all subunits alike, so the site is sought within it.")
    return Request(site, mask, options.states, options.significance, options.seed)
