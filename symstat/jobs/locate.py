"""Is there an asymmetric feature, where is it, and what is each particle's true pose?"""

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
from symstat.jobs.export_site import export_site
from symstat.jobs.extraction import Subparticles, check_extraction, extract
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import prepare
from symstat.jobs.user_maps import UserMaps
from symstat.models.judgement import VARIATION
from symstat.models.local.region import Region
from symstat.models.local.search import search_spacing_pixels
from symstat.models.local.sites import Findings, SiteSearch
from symstat.models.mass import density_per_kda
from symstat.models.rivals import Rival, rival_of_doubt, rival_of_site
from symstat.models.states.search import Request
from symstat.options import LocateOptions
from symstat.results.describe import describe_rival, describe_search, two_digits, unsearched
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
    _allowed_points(region, group)
    check_extraction(work, particles, stacks, options, 1)
    fit_to_budget(work, len(particles), grid)
    prepared = prepare(work, framed, stacks, grid, options, user_maps)
    result = prepared.result("locate", unsearched())
    result.arrays.update(search_points=np.zeros((0, 3)), search_evidence=np.zeros(0))
    with analysed(work, result, stacks, prepared, options.seed) as analysis:
        if analysis is not None:
            conclude(analysis, result, search_site(analysis, options, region), options)
    if not result.summary["detected"] and (
        options.subparticles or options.extract or options.min_probability is not None
    ):
        result.warn("No feature was detected, so there are no sub-particles or confident particles to write.")
    return result


class Outcome(NamedTuple):
    search: SiteSearch
    found: Findings
    rival: Rival


def search_site(analysis: Analysis, options: LocateOptions, region: Region) -> Outcome:
    work, source, halves, seed = analysis.work, analysis.source, analysis.halves, options.seed
    search = SiteSearch(work, source, halves, _allowed_points(region, source.group), region, options.significance, seed)
    found = search.find(options.max_sites, options.feature_radius_angstrom)
    varying = [doubt.position_angstrom for doubt in found.doubts if doubt.cause == VARIATION]
    if found.sites:
        rival = partial(rival_of_site, work, source, halves, found.sites[0], seed)
    elif varying:
        request = Request(significance=options.significance, seed=seed)
        rival = partial(rival_of_doubt, work, source, halves, varying[0], request)
    else:
        rival = partial(Rival)
    return Outcome(search, found, work.checkpoint("site-rival", rival))


def conclude(analysis: Analysis, result: Result, outcome: Outcome, options: LocateOptions) -> None:
    (search, found, rival), source, images = outcome, analysis.source, analysis.prepared.images
    grid, first = source.grid, found.first_search
    limit = None if found.sites or analysis.prepared.consensus.image_filter else search.limit_kda(found)
    per_kda = density_per_kda(source.symmetric.volume, grid)
    result.summary.update(describe_search(found, limit, per_kda, source.surroundings.crowded), **describe_rival(rival))
    result.arrays.update(search_points=first.points * grid.pixel_angstrom, search_evidence=first.evidence)
    if found.sites:
        log.info("A site holds on particles that the search did not see: p = %.2g.", found.p_value)
        result.summary["whole_particle_gain"] = two_digits(rival.factor) if rival.job == "relax" else None
        export_site(analysis.work, result, images, source, found.sites[0], options)
        if options.extract:
            columns = result.tables["particles.star"].columns
            mates = Subparticles(images.rows, source.group.matrices, result.arrays["operators"], columns)
            extract(analysis, result, mates, found.sites[0].feature.template.centre * grid.pixel_angstrom, options)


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


def _allowed_points(region: Region, group: PointGroup) -> np.ndarray:
    grid, points = region.grid, region.points_to_search(group)
    if len(points) == 0:
        raise InputError(
            f"--radii and --search-mask leave no place to search within {grid.field_angstrom / 2:.0f} A of the centre. "
            f"Widen them to {1.4 * search_spacing_pixels(grid) * grid.pixel_angstrom:.0f} A or more."
        )
    return points
