"""What `relax` gives the user for an ordered structure, or for variation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from symstat.batches import batch_size, joined, split
from symstat.execution.workspace import Workspace
from symstat.imaging.resample import rotated_map
from symstat.jobs import export
from symstat.jobs.preparation import Prepared
from symstat.models.evidence.residuals import Residuals
from symstat.models.final import regions
from symstat.models.final.mates import CONFIDENT, Assignment, assign
from symstat.models.final.structure import Structures
from symstat.models.fitting.model import Model
from symstat.models.fitting.places import local_rms, symmetrised
from symstat.models.half_maps import half_maps, in_order_of_view
from symstat.options import RelaxOptions
from symstat.results.describe import describe_views
from symstat.results.describe_structure import describe_regions, describe_structure
from symstat.results.folder import Result, Table
from symstat.symmetry.subgroups import as_point_group

_ASSIGNED_BATCHES = 3  # at once; with coarse maps, a single batch leaves threads waiting for the interpreter


def export_variation(result: Result, model: Model) -> None:
    """Add a map of where the particles vary. It has the imposed symmetry, as any copy may be the one."""
    operators = model.group.matrices
    power = symmetrised(local_rms(regions.asymmetry_of(model), model.grid) ** 2, operators)
    volume = result.images["variation.mrc"] = np.sqrt(np.maximum(power, 0))
    result.summary["regions"] = describe_regions(
        regions.highest_regions(volume, model.grid, operators), model.group, False
    )


def export_structure(
    work: Workspace, result: Result, prepared: Prepared, source: Residuals, found: Structures, options: RelaxOptions
) -> None:
    """Add the poses, probabilities, maps and class averages to a result that holds the input particles."""
    images, grid, group = prepared.images, source.grid, source.group
    batches = split(images.rows, _ASSIGNED_BATCHES * batch_size(grid.size))
    tasks = [(rows, images.half_sets[rows]) for rows in batches]
    mates = joined(
        work.map_with_checkpoints(
            "mates", partial(assign, source, found.final, found.subgroup), tasks, "Assigning mates"
        )
    )
    model, particles = found.final.model.tied_to(found.subgroup), result.tables["particles.star"].particles
    poses = particles.poses @ group.matrices[mates.operators]
    grouped = work.meanwhile(
        partial(export.cluster_views, work, source, images.rows, poses, options.classes, options.seed)
    )
    asymmetry = regions.asymmetry_of(model)
    differences = _add_maps(work, result, prepared, source, mates, poses, model, asymmetry)
    work.discard(images.raw)
    own_symmetry = work.meanwhile(partial(regions.own_symmetry, differences, grid, group, len(model.copies.stabiliser)))
    views = grouped()
    export.add_class_averages(work, result, source, views, images.rows, group.matrices[mates.operators])

    peaks, part = regions.highest_regions(asymmetry, grid, group.matrices[model.copies.stabiliser]), own_symmetry()
    counts, certainty = (
        np.bincount(mates.structures, minlength=len(model.maps) + 1),
        mates.presence * mates.coset_probability,
    )
    confident, p_value = int((certainty >= CONFIDENT).sum()), result.summary["p_value"]
    result.summary.update(
        describe_structure(found, peaks, part, counts, mates.presence, confident, p_value, options.significance)
    )
    centre = peaks[0].position_angstrom if part is None else part.position_angstrom
    width = 2.5 * regions.REGION_ANGSTROM + 1.5 * float(np.linalg.norm(peaks[0].position_angstrom - centre))
    result.summary["classes"] = describe_views(
        views.labels, views.frames, centre[None] / grid.pixel_angstrom, [width / grid.pixel_angstrom], grid.size
    )
    result.arrays.update(
        operators=mates.operators,
        structures=mates.structures,
        feature_probability=mates.presence,
        mate_probability=mates.coset_probability,
    )
    columns = {
        "rlnClassNumber": views.labels + 1,
        "symstatStructure": mates.structures,
        "symstatFeatureProbability": mates.presence,
        "symstatMateProbability": mates.coset_probability,
    }
    table = result.tables["particles.star"] = Table(particles, poses, columns)
    if len(model.maps) > 1 or found.shares[0] < 1:
        names = ["symmetric.star", *(f"structure{number}.star" for number in range(1, len(counts)))]
        result.tables.update(
            {name: table.take(np.flatnonzero(mates.structures == k)) for k, name in enumerate(names) if counts[k]}
        )
    if len(model.copies.stabiliser) > 1:
        rotation = as_point_group(group, model.copies.stabiliser)[1]
        result.tables["standard.star"] = Table(
            replace(particles, source="relion", dataset=None), poses @ rotation.T, columns
        )
        result.images["standard.mrc"] = rotated_map(result.images["asymmetric.mrc"], rotation)
        result.images["standard_mask.mrc"] = rotated_map(result.images["mask.mrc"], rotation).clip(0, 1)
    else:
        export.warn_of_crowded_views(result, poses[:, 2], group)
    if options.min_probability is not None:
        export.add_confident(result, certainty, options.min_probability)


def _add_maps(
    work: Workspace,
    result: Result,
    prepared: Prepared,
    source: Residuals,
    mates: Assignment,
    poses: np.ndarray,
    model: Model,
    asymmetry: np.ndarray,
) -> np.ndarray:
    """Return the first structure's difference map from each half set."""
    images, grid, operators = prepared.images, source.grid, source.group.matrices
    true = operators[model.copies.stabiliser]
    by_structure, order = [], in_order_of_view(poses)
    for number in range(1, len(model.maps) + 1):
        halves = images.by_half(mates.operators, order, mates.structures == number)
        found = work.checkpoint(
            f"maps-{number}", partial(half_maps, work, source.images, grid, operators, halves, true)
        )
        suffix, symmetric = str(number) if number > 1 else "", prepared.symmetric_map_of(mates.structures == number)
        result.images.update(
            {f"difference{suffix}.mrc": found.mean(axis=0), f"asymmetric{suffix}.mrc": symmetric + found.mean(axis=0)}
        )
        by_structure.append(found)
    halves = images.by_half(mates.half_operators, order, mates.half_structures == 1)
    own = work.checkpoint("half-maps", partial(half_maps, work, images.raw, grid, operators, halves, true))
    export.add_half_maps(result, prepared.consensus.sign * own, regions.region_mask(asymmetry, grid), grid)
    return by_structure[0]
