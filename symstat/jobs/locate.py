"""Is there an asymmetric feature, where is it, and what is each particle's true pose?"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.analysis import Analysis, analysed, fit_search_memory
from symstat.jobs.export_site import export_site
from symstat.jobs.extraction import Subparticles, check_extraction, extract
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.final.sites import SiteSearch, without_sites
from symstat.models.fitting.mass import density_per_kda
from symstat.models.search.kinds import FEATURE, KINDS
from symstat.models.search.region import Region
from symstat.models.search.request import Request
from symstat.models.search.scan import search_spacing_pixels
from symstat.models.search.search import Outcome
from symstat.options import MAX_OPERATORS, LocateOptions
from symstat.results.describe import describe_sites, describe_table, unsearched
from symstat.results.folder import Result
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 50


def locate(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: LocateOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom)
    _check(particles, grid, group, options)
    framed = checked(work, particles, stacks, grid, group, options.seed)
    user_maps = UserMaps.of(framed, stacks, grid)
    region = Region(grid, options.radii_angstrom, user_maps.mask(options.search_mask, "--search-mask", 1))
    _check_region(region, group)
    request = Request(
        [FEATURE],
        options.significance,
        options.seed,
        rivals=KINDS if group.order <= MAX_OPERATORS else [],
        faint_allowed=True,
        region=region,
        feature_radius_angstrom=options.feature_radius_angstrom,
    )
    check_extraction(work, particles, stacks, options, 1)
    fit_search_memory(work, len(particles), grid)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("locate", unsearched())
    result.arrays.update(search_points=np.zeros((0, 3)), search_evidence=np.zeros(0))
    with analysed(work, result, stacks, prepared, options.seed) as analysis:
        if analysis is not None:
            conclude(analysis, result, request, options)
    if not result.summary["detected"] and (
        options.subparticles or options.extract or options.min_probability is not None
    ):
        result.warn("No feature was detected, so there are no sub-particles or confident particles to write.")
    return result


def conclude(
    analysis: Analysis, result: Result, request: Request, options: LocateOptions, first: Outcome | None = None
) -> None:
    """Find the sites, unless the `first` search has been made, and add them to the result."""
    source, images, grid = analysis.source, analysis.prepared.images, analysis.source.grid
    found = SiteSearch(analysis.work, analysis.searched, analysis.halves, request).find(options.max_sites, first)
    analysis.free_searched()
    limit = None
    if not found.sites:
        beside = replace(request, least_z=found.least_z(len(analysis.parts.fitting)))
        limit = analysis.limit_kda(beside, without_sites(source, found.outside))
    per_kda, scan, referral = density_per_kda(source.symmetric.volume, grid), found.first.scan, found.first.referral
    result.summary.update(describe_table(found.first, analysis.parts))
    result.summary.update(describe_sites(found, limit, per_kda, source.surroundings.crowded))
    result.arrays.update(search_points=scan.points * grid.pixel_angstrom, search_evidence=scan.evidence)
    if found.sites:
        log.info("A site holds on particles that took no part in finding it: p = %.2g.", result.summary["p_value"])
        larger = referral is not None and referral.job == "relax"
        result.summary["whole_particle_gain"] = result.summary["better_job_gain"] if larger else None
        export_site(analysis.work, result, images, source, found.sites[0], options)
        if options.extract:
            columns = result.tables["particles.star"].columns
            mates = Subparticles(images.rows, source.group.matrices, result.arrays["operators"], columns)
            extract(analysis, result, mates, found.sites[0].position_angstrom, options)


def _check(particles: Particles, grid: Grid, group: PointGroup, options: LocateOptions) -> None:
    if group.order == 1:
        raise InputError(
            "Under C1 nothing is symmetric, so nothing can break the symmetry. Give that of the refinement."
        )
    if len(particles) < max(_LEAST_PARTICLES, options.classes or 0):
        raise InputError(
            f"{particles.path} has {len(particles)} particles. Locating needs {_LEAST_PARTICLES} at the least, "
            "and no fewer than --classes."
        )
    least, most = 3 * grid.pixel_angstrom, 3 / 8 * grid.field_angstrom
    if options.feature_radius_angstrom and not least <= options.feature_radius_angstrom <= most:
        raise InputError(f"--feature-radius must be between {least:.0f} and {most:.0f} A for these images.")


def _check_region(region: Region, group: PointGroup) -> None:
    grid, points = region.grid, region.points_to_search(group)
    if len(points) == 0:
        raise InputError(
            f"--radii and --search-mask leave no place to search within {grid.field_angstrom / 2:.0f} A of the centre. "
            f"Widen them to {1.4 * search_spacing_pixels(grid) * grid.pixel_angstrom:.0f} A or more."
        )
