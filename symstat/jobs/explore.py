"""Which kind of asymmetry do the particles have? All three searches on one reading, and the answer of the right job."""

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
from symstat.jobs.analysis import Analysis, analysed
from symstat.jobs.framing import aligned, checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import check_operators, prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.local.region import Region
from symstat.models.rivals import Rival, is_compact
from symstat.models.states.thresholds import RADIUS_ANGSTROM
from symstat.models.whole.thresholds import LEAST_WORKING_SIZE
from symstat.models.whole.verdict import ORDERED, VARIATION
from symstat.options import AlignOptions, ExploreOptions, ImageOptions, LocateOptions, RelaxOptions, SubunitsOptions
from symstat.results.describe import describe_rival, describe_views
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 100
_SEARCHES = 3  # each gets its part of the significance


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
        result = aligned_result(work, framed, stacks, grid, options)
        result.summary.update(
            kind="none", answered_by="align", answer_parameters=asdict(AlignOptions(**_shared(options)))
        )
        return replace(result, job="explore")
    prepared = prepare(work, framed, stacks, grid, options)
    result = prepared.result("explore", {"kind": None, "answered_by": None})
    with analysed(work, result, stacks, prepared, options.seed, keep_raw=True) as analysis:
        if analysis is not None:
            _answer(analysis, result, options)
            if "classes.mrcs" not in result.images:
                _add_class_averages(analysis, result, options.classes)
    return result


def _shared(options: ExploreOptions) -> dict[str, Any]:
    return {item.name: getattr(options, item.name) for item in fields(ImageOptions)}


def _answer(analysis: Analysis, result: Result, options: ExploreOptions) -> None:
    shared = _shared(options)
    shared["significance"], grid, group = options.significance / _SEARCHES, analysis.source.grid, analysis.source.group
    for_site, for_whole = (
        LocateOptions(**shared, classes=options.classes),
        RelaxOptions(**shared, classes=options.classes),
    )
    for_states, no_maps = SubunitsOptions(**shared), UserMaps(grid)

    def answered(kind: str, job: str, used: ImageOptions) -> None:
        log.info("The kind is: %s.", kind)
        result.summary.update(kind=kind, answered_by=job, answer_parameters=asdict(used), **describe_rival(Rival()))

    whole = relax.search_structure(analysis, relax.request_of(len(analysis.particles), no_maps, group, for_whole))
    ordered = whole.verdict.kind == ORDERED
    spread = (
        ordered and whole.found.start != "feature" and not is_compact(analysis.searched, analysis.split[0], whole.found)
    )
    site = None if spread or whole.rival.job else locate.search_site(analysis, for_site, Region(grid))
    if (
        site
        and site.found.sites
        and (not site.rival.job or (site.rival.job == "relax" and whole.found.start == "feature"))
    ):
        locate.conclude(analysis, result, site, for_site)
        result.summary["whole_particle_gain"] = None
        return answered("feature", "locate", for_site)
    if not ordered or whole.rival.job or (site and site.rival.job == "subunits"):
        request = subunits.request_of(len(analysis.particles), no_maps, group, for_states)
        states = subunits.search_states(analysis, request)
        if states.found.judgement.p_value < request.significance and not (ordered and states.rival.job):
            subunits.conclude(analysis, result, states, for_states)
            return answered("states", "subunits", for_states)
    if site and site.found.sites and not ordered:
        locate.conclude(analysis, result, site, for_site)
        return answered("feature", "locate", for_site)
    relax.conclude(analysis, result, whole, for_whole)
    kind = "variation" if whole.verdict.kind == VARIATION else "none"
    answered(
        "structure" if ordered else "conformations" if result.summary["conformations"] else kind, "relax", for_whole
    )


def _add_class_averages(analysis: Analysis, result: Result, count: int | None) -> None:
    """By the views of the output poses, with the site marked if there is one."""
    work, grid, operators = analysis.work, analysis.source.grid, result.arrays["operators"]
    views = export.cluster_views(work, result.tables["particles.star"].poses, count, analysis.seed)
    rows, matrices = analysis.prepared.images.rows, analysis.source.group.matrices[operators]
    export.add_class_averages(work, result, analysis.source, views, rows, matrices)
    centres = np.reshape(result.summary["site"]["position_angstrom"] if "site" in result.summary else [], (-1, 3))
    widths = [1.5 * RADIUS_ANGSTROM / grid.pixel_angstrom] * len(centres)
    result.summary["classes"] = describe_views(
        views.labels, views.frames, centres / grid.pixel_angstrom, widths, grid.size
    )
