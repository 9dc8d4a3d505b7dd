"""Is there an asymmetric feature, where is it, and what is each particle's true pose?"""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from symstat.asymmetry.mass import density_per_kda, mass_kda
from symstat.asymmetry.region import Region
from symstat.asymmetry.search import search_points, search_spacing_pixels
from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.io import ImageStacks, Particles
from symstat.jobs.hand_over import hand_over
from symstat.jobs.images import choose_grid
from symstat.jobs.memory import fit_to_budget
from symstat.jobs.preparation import map_on_grid, prepare
from symstat.jobs.result import Result, Table
from symstat.jobs.site_fit import Site
from symstat.jobs.sites import describe_doubts, find_sites, measure_limit, shuffled_halves, surveyed
from symstat.jobs.symmetric import store_residuals
from symstat.jobs.workspace import Workspace
from symstat.options import LocateOptions
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 50


def locate(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: LocateOptions
) -> Result:
    grid = choose_grid(particles, stacks.box, options.resolution_angstrom)
    _check(particles, grid, group, options)
    region = Region(
        grid, options.radii_angstrom, map_on_grid(options.search_mask, grid) if options.search_mask else None
    )
    points = _allowed_points(region, group)
    fit_to_budget(work.executor, len(particles), grid)
    prepared = prepare(work, particles, stacks, grid, group, options, np.arange(len(particles)))
    rows = prepared.images.rows
    usable = particles.take(rows)
    result = Result(
        "locate",
        {
            "detected": False,
            "p_value": 1.0,
            "z_score": 0.0,
            "searched_particles": 0,
            "tested_particles": 0,
            "sites": [],
            "doubts": [],
            "detection_limit_kda": None,
            "confident_particles": 0,
        },
        {"particles.star": Table(usable, usable.poses)},
        {
            "rows": rows,
            "operators": np.zeros(len(rows), int),
            "search_points": np.zeros((0, 3)),
            "search_evidence": np.zeros(0),
        },
        {"symmetric.mrc": prepared.part.model.projector.volume},
    )
    result.summary.update(prepared.summary())
    if prepared.part.better_symbol is None:
        images = store_residuals(work, prepared.images, prepared.part, options.seed)
        source = surveyed(work, images.file, images, group, prepared.part, options.seed)
        halves = shuffled_halves(images, options.seed)
        findings = find_sites(work, source, halves, points, region, options)
        first, sites = findings.first_search, findings.sites
        best = sites[0].finding if sites else first.best
        per_kda = density_per_kda(source.symmetric.volume, grid)
        result.arrays.update(search_points=first.points * grid.pixel_angstrom, search_evidence=first.evidence)
        result.summary.update(
            detected=bool(sites),
            p_value=findings.p_value,
            z_score=best.z_score,
            searched_particles=best.searched,
            tested_particles=best.tested,
            sites=[_describe_site(number, site, per_kda) for number, site in enumerate(sites, 1)],
            doubts=describe_doubts(findings.doubts),
            crowded=source.surroundings.crowded,
        )
        if sites:
            hand_over(work, result, usable, images, source, sites[0], options)
        else:
            limit = measure_limit(work, source, halves, points, findings.outside, options)
            result.summary["detection_limit_kda"] = limit and _two_digits(limit)
        work.discard(images.file)
    if not result.summary["detected"] and (options.subparticles or options.min_probability is not None):
        log.warning("No feature was detected, so there are no sub-particles or confident particles to write.")
    result.arrays["directions"] = result.tables["particles.star"].poses[:, 2].astype(np.float32)
    return result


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


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _allowed_points(region: Region, group: PointGroup) -> np.ndarray:
    grid, points = region.grid, search_points(region.grid, group)
    points = points[region.holds(points @ group.matrices).any(axis=0)] if region.limited else points
    if len(points) == 0:
        raise InputError(
            f"--radii and --search-mask leave no place to search within {grid.field_angstrom / 2:.0f} A of the centre. "
            f"Widen them to {1.4 * search_spacing_pixels(grid) * grid.pixel_angstrom:.0f} A or more."
        )
    return points


def _describe_site(number: int, site: Site, per_kda: float) -> dict[str, Any]:
    feature, pixel = site.feature, site.feature.template.grid.pixel_angstrom
    position, equivalent = feature.template.centre * pixel, len(feature.stabiliser)
    direction, fold, degrees = feature.group.nearest_axis(position)
    several = site.copies.several
    distribution = site.copies.distribution if several else np.array([1 - feature.occupancy, feature.occupancy])
    density = feature.template.volume * site.sign * (site.copies.scale if several else 1)
    ambiguity = (
        f"{equivalent} mates put the feature in the same place. Only its own shape tells them apart, so a pose may "
        f"still be off by a turn about the {fold}-fold axis."
    )
    return {
        "number": number,
        "p_value": site.finding.judgement.p_value,
        "z_score": site.finding.z_score,
        "order_shown": site.finding.judgement.order_shown,
        "mass_kda": _two_digits(mass_kda(density, feature.template.grid, per_kda)),
        "kind": "added" if site.sign > 0 else "missing",
        "position_angstrom": position.round(1),
        "distance_angstrom": np.linalg.norm(position).round(1),
        "feature_radius_angstrom": round(feature.template.radius * pixel, 1),
        "nearest_axis": fold,
        "axis_direction": direction,
        "angle_to_axis": round(degrees, 1),
        "on_axis": equivalent > 1,
        "equivalent_mates": equivalent,
        "ambiguity": ambiguity if equivalent > 1 else None,
        "occupancy": round(1 - distribution[0], 3),
        "copies": {
            "several": several,
            "mean": round(distribution @ np.arange(len(distribution)), 3),
            "distribution": np.trim_zeros(distribution.round(3), "b"),
        },
    }
