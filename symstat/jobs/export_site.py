"""What `locate` gives the user for a site."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import soft_edge
from symstat.jobs import export
from symstat.jobs.images import ImageSet
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.mates import CONFIDENT, assign
from symstat.models.final.several import copy_probabilities
from symstat.models.final.sites import Site
from symstat.models.half_maps import half_maps, in_order_of_view
from symstat.options import LocateOptions
from symstat.results.describe import describe_views
from symstat.results.folder import Result, Table


def export_site(
    work: Workspace, result: Result, images: ImageSet, source: Residuals, site: Site, options: LocateOptions
) -> None:
    """Add the poses, probabilities, maps and class averages to a result that holds the input particles."""
    grid, group, position = images.grid, source.group, site.position_angstrom
    particles, batches = result.tables["particles.star"].particles, images.batches(images.rows)
    task, tasks = (
        partial(assign, source, site.final, site.copies.stabiliser),
        [(own, images.half_sets[own]) for own in batches],
    )
    mates = joined(work.map_with_checkpoints("mates", task, tasks, "Assigning mates"))
    poses = particles.poses @ group.matrices[mates.operators]
    grouped = work.meanwhile(
        partial(export.cluster_views, work, source, images.rows, poses, options.classes, options.seed)
    )
    halves = images.by_half(mates.half_operators, in_order_of_view(poses))
    differences = work.checkpoint("maps", partial(half_maps, work, source.images, grid, group.matrices, halves))
    views = grouped()
    export.add_class_averages(work, result, source, views, images.rows, group.matrices[mates.operators])

    maps, pixel = result.images["symmetric.mrc"] + differences, grid.pixel_angstrom
    result.images.update({"asymmetric.mrc": maps.mean(axis=0), "difference.mrc": differences.mean(axis=0)})
    mask = soft_edge(grid.distances_angstrom(3, position), site.radius_angstrom + pixel, 4 * pixel)
    export.add_half_maps(result, maps, mask, grid)
    presence, on_site, more = mates.presence, mates.coset_probability, {}
    if site.several:
        found = np.concatenate(
            work.map_with_checkpoints(
                "copies", partial(copy_probabilities, source, site.several), batches, "Counting copies"
            )
        )
        # Column m is the copy that the output pose shows at copy m's position.
        occupied = np.take_along_axis(found, site.copies.seen_under[mates.operators], axis=1).astype(np.float32)
        presence, on_site = found[:, -1], np.minimum(occupied[:, 0] / np.maximum(found[:, -1], 1e-9), 1)
        more["symstatCopies"] = occupied.sum(axis=1)
        result.arrays.update(copy_probabilities=occupied, copy_positions=site.copies.positions_angstrom)
    on_mate, certainty = on_site * mates.mate_probability / mates.coset_probability, presence * on_site
    result.arrays.update(
        operators=mates.operators, feature_probability=presence, site_probability=on_site, mate_probability=on_mate
    )
    result.summary.update(
        classes=describe_views(
            views.labels, views.frames, position[None] / pixel, [1.5 * site.radius_angstrom / pixel], grid.size
        ),
        confident_particles=int((certainty >= CONFIDENT).sum()),
        shared_resolution_angstrom=round(site.final.shared_angstrom, 1),
    )
    columns = {
        "rlnClassNumber": views.labels + 1,
        "symstatFeatureProbability": presence,
        "symstatSiteProbability": on_site,
        "symstatMateProbability": on_mate,
        **more,
    }
    table = result.tables["particles.star"] = Table(particles, poses, columns)
    export.warn_of_crowded_views(result, poses[:, 2], group)
    if options.subparticles:
        result.tables["subparticles.star"] = export.recentred(table, position)
    if options.min_probability is not None:
        export.add_confident(result, certainty, options.min_probability)
