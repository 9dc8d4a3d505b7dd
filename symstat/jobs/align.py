"""Which point group do particles that were refined in C1 have, and where are its axes and its centre?"""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.framing import Framed, aligned
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare, require_particles
from symstat.models.half_maps import half_maps, in_order_of_view
from symstat.options import AlignOptions, ImageOptions
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

_LEAST_PARTICLES = 50


def align(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: AlignOptions
) -> Result:
    """`group` is not used: here a bare symbol means RELION's axes, whichever program refined the particles."""
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom)
    wanted = PointGroup.parse(options.sym) if options.sym else None
    if wanted is not None and wanted.order > 1:
        check_operators(wanted, "Aligning")
    require_particles(particles, _LEAST_PARTICLES)
    fit_to_budget(work, len(particles), grid)
    return aligned_result(work, aligned(work, particles, stacks, grid, wanted, options.seed), stacks, grid, options)


def aligned_result(work: Workspace, framed: Framed, stacks: ImageStacks, grid: Grid, options: ImageOptions) -> Result:
    """The particles in their new frame, with their map in that symmetry and in none."""
    prepared = prepare(work, framed, stacks, grid, options)
    result, images = prepared.result("align", {}), prepared.images
    halves = images.by_half(result.arrays["operators"], in_order_of_view(result.tables["particles.star"].poses))
    free = work.checkpoint("free-map", partial(half_maps, work, images.raw, grid, np.eye(3)[None], halves))
    result.images.update(
        {"map.mrc": result.images["symmetric.mrc"], "c1.mrc": prepared.consensus.sign * free.mean(axis=0)}
    )
    prepared.complete(result)
    return result
