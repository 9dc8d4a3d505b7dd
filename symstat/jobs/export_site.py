"""What `locate` gives the user for a site."""

from __future__ import annotations

from functools import partial

from symstat.batches import joined
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import soft_edge
from symstat.jobs import export
from symstat.jobs.images import ImageSet
from symstat.models.half_maps import half_maps, in_order_of_view
from symstat.models.local.fit import Site
from symstat.models.local.poses import assign_mates
from symstat.models.local.thresholds import CONFIDENT
from symstat.models.source import Residuals
from symstat.options import LocateOptions
from symstat.results.describe import describe_views
from symstat.results.folder import Result, Table


def export_site(
    work: Workspace, result: Result, images: ImageSet, source: Residuals, site: Site, options: LocateOptions
) -> None:
    """Add the poses, probabilities, maps and class averages to a result that holds the input particles."""
    grid, group, template = images.grid, source.group, site.feature.template
    particles, position = result.tables["particles.star"].particles, template.centre * grid.pixel_angstrom
    tasks = [(rows, images.half_sets[rows]) for rows in images.batches(images.rows)]
    mates = joined(
        work.map_with_checkpoints("mates", partial(assign_mates, source, site, options.seed), tasks, "Assigning mates")
    )
    poses = particles.poses @ group.matrices[mates.operators]
    grouped = work.meanwhile(partial(export.cluster_views, work, poses, options.classes, options.seed))
    halves = images.by_half(mates.half_operators, in_order_of_view(poses))
    differences = work.checkpoint("maps", partial(half_maps, work, source.images, grid, group.matrices, halves))
    views = grouped()
    export.add_class_averages(work, result, source, views, images.rows, group.matrices[mates.operators])

    maps, pixel = result.images["symmetric.mrc"] + differences, grid.pixel_angstrom
    result.images.update({"asymmetric.mrc": maps.mean(axis=0), "difference.mrc": differences.mean(axis=0)})
    mask = soft_edge(grid.distances_angstrom(3, position), (template.radius + 1) * pixel, 4 * pixel)
    export.add_half_maps(result, maps, mask, grid)
    result.arrays.update(
        operators=mates.operators,
        feature_probability=mates.feature_probability,
        site_probability=mates.site_probability,
        mate_probability=mates.mate_probability,
    )
    certainty = mates.feature_probability * mates.site_probability
    result.summary.update(
        classes=describe_views(views.labels, views.frames, template.centre[None], [1.5 * template.radius], grid.size),
        confident_particles=int((certainty >= CONFIDENT).sum()),
    )
    columns = {
        "rlnClassNumber": views.labels + 1,
        "symstatFeatureProbability": mates.feature_probability,
        "symstatSiteProbability": mates.site_probability,
        "symstatMateProbability": mates.mate_probability,
    }
    if mates.copy_probabilities is not None:
        columns["symstatCopies"] = mates.copy_probabilities.sum(axis=1)
        result.arrays.update(
            copy_probabilities=mates.copy_probabilities, copy_positions=site.feature.copy_positions * pixel
        )
    table = result.tables["particles.star"] = Table(particles, poses, columns)
    export.warn_of_crowded_views(result, poses[:, 2], group)
    if options.subparticles:
        result.tables["subparticles.star"] = export.recentred(table, position)
    if options.min_probability is not None:
        export.add_confident(result, certainty, options.min_probability)
