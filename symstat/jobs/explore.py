"""Which kind of asymmetry do the particles have? The whole table of candidates, and the answer of its winner's job."""

from __future__ import annotations

import logging
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.io import ImageStacks, Particles
from symstat.jobs import export, locate, relax, subunits
from symstat.jobs.align import aligned_result
from symstat.jobs.analysis import LEAST_WORKING_SIZE, Analysis, analysed
from symstat.jobs.framing import aligned, checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.search.kinds import KINDS, SITE_RADIUS_ANGSTROM
from symstat.models.search.request import Request
from symstat.models.search.search import Outcome
from symstat.models.search.starts import covers_all_copies
from symstat.options import AlignOptions, ExploreOptions, ImageOptions, LocateOptions, RelaxOptions, SubunitsOptions
from symstat.results.describe import describe_views
from symstat.results.describe_states import kind_of
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100


def explore(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: ExploreOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom, LEAST_WORKING_SIZE)
    if group.order > 1:
        check_operators(group, "Exploring")
    if len(particles) < max(_LEAST_PARTICLES, options.classes or 0):
        raise InputError(
            f"There are {len(particles)} particles. Exploring needs {_LEAST_PARTICLES}, and no fewer than --classes."
        )
    subunits.fit_memory(work, len(particles), grid, group, 2)
    if group.order > 1:
        framed = checked(work, particles, stacks, grid, group, options.seed)
    else:
        framed = aligned(work, particles, stacks, grid, None, options.seed)
        subunits.fit_memory(work, len(particles), grid, framed.group, 2)
    if framed.group.order == 1:  # there is no symmetry that anything could break
        if options.mask:
            raise InputError(
                "The particles have no symmetry to break, so there is nothing to seek within --mask. Leave it out."
            )
        result = aligned_result(work, framed, stacks, grid, options)
        result.summary.update(
            kind="none", answered_by="align", answer_parameters=asdict(AlignOptions(**_shared(options)))
        )
        return replace(result, job="explore")
    user_maps = UserMaps.of(framed, stacks, grid)
    request = Request(
        KINDS, options.significance, options.seed, faint_allowed=True, mask=user_maps.mask(options.mask, "--mask")
    )
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("explore", {"kind": None, "answered_by": None})
    with analysed(work, result, stacks, prepared, options.seed, keep_raw=True) as analysis:
        if analysis is not None:
            _answer(analysis, result, request, options)
            if "classes.mrcs" not in result.images:
                _add_class_averages(analysis, result, options.classes)
    return result


def _shared(options: ExploreOptions) -> dict[str, Any]:
    return {item.name: getattr(options, item.name) for item in fields(ImageOptions)}


def route(outcome: Outcome, conformations: bool) -> tuple[str, str]:
    """Return the kind of the particles, and the job that gives the answer."""
    if outcome.finding is None:
        return "conformations" if conformations else kind_of(outcome), "relax"
    return kind_of(outcome), next(kind.job for kind in KINDS if kind.name == outcome.finding.entry.kind)


def _answer(analysis: Analysis, result: Result, request: Request, options: ExploreOptions) -> None:
    outcome = analysis.search(request)
    kind, job = route(outcome, bool(result.summary["conformations"]))
    log.info("The kind is: %s.", kind)
    shared = {**_shared(options), "significance": options.significance}
    used: ImageOptions
    if job == "locate":
        used = LocateOptions(**shared, classes=options.classes, search_mask=options.mask)
        locate.conclude(analysis, result, request, used, outcome)
    elif job == "subunits":
        used = SubunitsOptions(**shared, mask=options.mask)
        subunits.conclude(analysis, result, request, used, outcome, [request] if _round_one(request, analysis) else [])
    else:
        used = RelaxOptions(**shared, classes=options.classes, mask=options.mask)
        relax.conclude(analysis, result, request, used, outcome)
    result.summary.update(kind=kind, answered_by=job, answer_parameters=asdict(used))


def _round_one(request: Request, analysis: Analysis) -> bool:
    return request.mask is not None and not covers_all_copies(request.mask, analysis.source.group)


def _add_class_averages(analysis: Analysis, result: Result, count: int | None) -> None:
    """Average by the views of the output poses, with the site marked if there is one."""
    work, grid, operators = analysis.work, analysis.source.grid, result.arrays["operators"]
    rows, matrices = analysis.prepared.images.rows, analysis.source.group.matrices[operators]
    views = export.cluster_views(
        work, analysis.source, rows, result.tables["particles.star"].poses, count, analysis.seed
    )
    export.add_class_averages(work, result, analysis.source, views, rows, matrices)
    centres = np.reshape(result.summary["site"]["position_angstrom"] if "site" in result.summary else [], (-1, 3))
    widths = [1.4 * SITE_RADIUS_ANGSTROM / grid.pixel_angstrom] * len(centres)
    result.summary["classes"] = describe_views(
        views.labels, views.frames, centres / grid.pixel_angstrom, widths, grid.size
    )
