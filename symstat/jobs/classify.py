"""Class averages that show an asymmetric feature: cluster the views, then the residual images of each view."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np

from symstat.batches import members, sample_of
from symstat.classes.cluster import Classifier, Cluster
from symstat.classes.size import LEAST_PER_CLASS, suited_class_size
from symstat.errors import InputError
from symstat.execution.memory import fit_to_budget
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.averaging import align
from symstat.imaging.grid import Grid
from symstat.imaging.resample import frames_of_directions
from symstat.imaging.spectra import Aligned
from symstat.io import ImageStacks, Particles
from symstat.jobs.cluster import (
    OrientationClusters,
    describe_clusters,
    find_clusters,
    input_classes,
    usual_cluster_count,
)
from symstat.jobs.framing import checked
from symstat.jobs.images import choose_grid
from symstat.jobs.preparation import Prepared, prepare
from symstat.models.consensus.fit import ResidualsOnRead, map_sample_size
from symstat.models.consensus.sorting import UNFIT
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.confirmation import Confirmation, confirm
from symstat.options import MAX_CLASSES, MAX_CLASSES_PER_CLUSTER, ClassifyOptions, ClusterOptions
from symstat.orientations import cluster_directions
from symstat.results.describe import describe_classes, describe_doubts
from symstat.results.folder import Result, Table
from symstat.results.summaries import ClassSummary
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_CLASSES_PER_MATE = 5 / 3  # the paper's 100 classes for 60 mates
_LEAST_CLASSES = 4
_LEAST_PER_HALF = 20  # for a test


def classify(
    work: Workspace, particles: Particles, stacks: ImageStacks, group: PointGroup, options: ClassifyOptions
) -> Result:
    grid = choose_grid(particles, stacks.boxes, options.resolution_angstrom)
    _check_counts(len(particles), options)
    if options.mask_radius_angstrom and not 3 <= options.mask_radius_angstrom / grid.pixel_angstrom <= grid.size / 2:
        raise InputError(
            f"--mask-radius must be between {3 * grid.pixel_angstrom:.0f} A and half the box, "
            f"{grid.field_angstrom / 2:.0f} A, not {options.mask_radius_angstrom:g}."
        )
    framed = checked(work, particles, stacks, grid, group, options.seed)
    particles = framed.particles
    if options.keep_clusters or options.clusters:
        views = _orientation_clusters(work, particles, group, options, options.clusters)
        by_cluster, chosen = _planned(work, views, grid, group, options, LEAST_PER_CLASS)
        wanted, others = (np.flatnonzero(np.isin(views.labels, chosen, invert=flag)) for flag in (False, True))
        for_map = sample_of(others, map_sample_size(group, len(particles)), options.seed)
        prepared = prepare(work, framed, stacks, grid, options, wanted=np.union1d(wanted, for_map))
        class_size = _class_size(work, prepared)
    else:  # the number of clusters follows from the signal
        fit_to_budget(work, len(particles), grid)
        prepared = prepare(work, framed, stacks, grid, options)
        class_size = _class_size(work, prepared)
        room = len(particles) // (class_size * (options.classes or _LEAST_CLASSES))
        views = _orientation_clusters(
            work, particles, group, options, max(min(usual_cluster_count(len(particles), group), room), 1)
        )
        by_cluster, chosen = _planned(work, views, grid, group, options, class_size)
        wanted = np.flatnonzero(np.isin(views.labels, chosen))
    aside = np.union1d(prepared.left_out, prepared.sorted.rows_of(UNFIT))
    by_cluster = [np.setdiff1d(rows, aside) for rows in by_cluster]
    chosen = [number for number in chosen if len(by_cluster[number])] or chosen  # a cluster may be all junk
    class_count = _class_count({number: by_cluster[number] for number in chosen}, group, options, class_size)
    mask_radius = options.mask_radius_angstrom or min(
        1.25 * prepared.consensus.radius_angstrom + 5 * grid.pixel_angstrom,
        grid.field_angstrom / 2 - grid.pixel_angstrom,
    )
    log.info("Mask radius: %.0f A. Classes per cluster: %d.", mask_radius, class_count)

    operators, frames = group.matrices[views.operators], frames_of_directions(views.means)
    aligned = work.records(Aligned, len(grid.indices))
    batches = prepared.images.batches(np.setdiff1d(wanted, aside))
    work.map_with_checkpoints(
        "residuals",
        partial(_store_aligned, prepared.residuals(None), aligned),
        [(rows, operators[rows], frames[views.labels[rows]]) for rows in batches],
        "Aligning residuals",
    )
    classifier = Classifier(
        aligned,
        prepared.consensus.model.projector,
        mask_radius,
        class_count,
        group.order,
        options.rounds,
        not options.no_subtract,
        options.seed,
    )
    evidence = work.map_with_checkpoints(
        "evidence", classifier.weigh, [by_cluster[number] for number in chosen], "Weighing evidence"
    )
    confirmation = (
        _confirm(work, prepared, group, options.seed) if any(own.found for own in evidence) else Confirmation(False)
    )
    work.discard(prepared.images.raw)
    points = classifier.blobs.points
    clusters = [
        Cluster(number, by_cluster[number], own, confirmation.holds, confirmation.near_sites(points, frames[number]))
        for number, own in zip(chosen, evidence)
    ]
    outcomes = work.map_with_checkpoints("classes", classifier.classify, clusters, "Balanced K-means")
    work.discard(aligned)

    poses, numbers = particles.poses @ operators, np.zeros(len(particles), int)
    classes: list[ClassSummary] = []
    for index, (number, outcome) in enumerate(zip(chosen, outcomes)):
        numbers[by_cluster[number]] = outcome.labels + index * class_count + 1
        classes += describe_classes(outcome, index * class_count + 1, number + 1, grid.size)
    boxed = sum(bool(entry["highlights"]) for entry in classes)
    log.info("%d of %d classes show a feature that noise does not explain.", boxed, len(classes))
    rows, cluster_numbers = np.setdiff1d(np.arange(len(particles)), aside), views.labels + 1
    result = Result(
        "classify",
        {
            **prepared.summary(),
            "mask_radius_angstrom": mask_radius,
            "classes_per_cluster": class_count,
            "clusters": describe_clusters(poses[rows], views.labels[rows], views.means),
            "classes": classes,
            "doubts": describe_doubts(confirmation.doubts),
        },
        {
            "particles.star": Table(
                particles.take(rows),
                poses[rows],
                {"rlnClassNumber": numbers[rows], "symstatCluster": cluster_numbers[rows]},
            )
        },
        {
            "rows": rows,
            "operators": views.operators[rows],
            "clusters": cluster_numbers[rows],
            "classes": numbers[rows],
            "rounds": np.concatenate([outcome.rounds for outcome in outcomes]),
        },
        {
            "symmetric.mrc": prepared.consensus.model.projector.volume,
            "classes.mrcs": np.concatenate([outcome.images.averages for outcome in outcomes]),
            "differences.mrcs": np.concatenate([outcome.images.differences for outcome in outcomes]),
        },
    )
    prepared.complete(result)
    return result


def _class_size(work: Workspace, prepared: Prepared) -> int:
    images, symmetric = prepared.residuals(None), prepared.consensus.model.projector
    return work.checkpoint("class-size", partial(suited_class_size, images, symmetric, prepared.images.rows))


def _planned(
    work: Workspace,
    views: OrientationClusters,
    grid: Grid,
    group: PointGroup,
    options: ClassifyOptions,
    class_size: int,
) -> tuple[list[np.ndarray], list[int]]:
    """Return the rows of each cluster and the clusters to classify, once those are known to fit in memory."""
    by_cluster = members(views.labels, len(views.means))
    chosen = _chosen_clusters(by_cluster, options)
    class_count = _class_count({number: by_cluster[number] for number in chosen}, group, options, class_size)
    largest = max(len(by_cluster[number]) for number in chosen)
    fit_to_budget(work, len(views.labels), grid, largest * (3 * grid.size**2 + 20 * class_count))
    return by_cluster, chosen


def _store_aligned(source: ResidualsOnRead, target: RecordFile[Aligned], task: tuple[np.ndarray, ...]) -> None:
    rows, operators, frames = task
    # The moved poses all lie near one direction, which keeps the projections within the cache.
    target.write(rows, align(*source.read(rows, operators), frames, source.consensus.model.projector.grid))


def _confirm(work: Workspace, prepared: Prepared, group: PointGroup, seed: int) -> Confirmation:
    images, consensus, halves = prepared.images, prepared.consensus, prepared.images.shuffled_halves(seed)
    if prepared.framed.check.fitting_symbol or min(map(len, halves)) < _LEAST_PER_HALF:
        return Confirmation(False)
    residuals = prepared.residuals(seed)
    return confirm(work, Residuals.surveyed(work, residuals, images.rows, group, consensus, seed), halves, seed)


def _check_counts(particle_count: int, options: ClassifyOptions) -> None:
    total = (options.classes or 1) * (len(set(options.only_clusters or ())) or options.clusters or 1)
    if total > min(particle_count, MAX_CLASSES):
        raise InputError(
            f"{total} classes in all are more than the {particle_count} particles allow, or than the limit of "
            f"{MAX_CLASSES}. Ask for fewer with --classes, which counts per cluster, or with --clusters."
        )


def _orientation_clusters(
    work: Workspace, particles: Particles, group: PointGroup, options: ClassifyOptions, count: int | None
) -> OrientationClusters:
    if not options.keep_clusters:
        return find_clusters(work, particles, group, ClusterOptions(seed=options.seed, clusters=count))
    labels = input_classes(particles, "--keep-clusters") - 1
    if labels.min() < 0:
        raise InputError(f"Row {labels.argmin() + 1} of {particles.path} is in no cluster. Leave out --keep-clusters.")
    means, operators = np.tile([0.0, 0, 1], (labels.max() + 1, 1)), np.zeros(len(labels), int)
    for number, rows in enumerate(members(labels, len(means))):
        if len(rows):
            found = cluster_directions(particles.poses[rows, 2], group, 1, seed=options.seed)
            means[number], operators[rows] = found.means[0], found.operators
    return OrientationClusters(labels, means, operators)


def _chosen_clusters(by_cluster: list[np.ndarray], options: ClassifyOptions) -> list[int]:
    present = [number for number, rows in enumerate(by_cluster) if len(rows)]
    chosen = sorted({number - 1 for number in options.only_clusters}) if options.only_clusters else present
    missing = sorted(set(chosen) - set(present))
    if missing:
        raise InputError(
            f"--only-clusters names cluster {missing[0] + 1}, which is not among the {len(present)} there are."
        )
    return chosen


def _class_count(clusters: dict[int, np.ndarray], group: PointGroup, options: ClassifyOptions, class_size: int) -> int:
    smallest = min(clusters, key=lambda number: len(clusters[number]))
    least, typical = len(clusters[smallest]), int(np.median([len(rows) for rows in clusters.values()]))
    by_signal = max(round(typical / class_size), min(typical // LEAST_PER_CLASS, _LEAST_CLASSES))
    suited = min(
        max(round(_CLASSES_PER_MATE * group.order), _LEAST_CLASSES), by_signal, typical // LEAST_PER_CLASS, least // 2
    )
    count = options.classes or int(np.clip(suited, 1, min(MAX_CLASSES_PER_CLUSTER, MAX_CLASSES // len(clusters))))
    if count > least or count * len(clusters) > MAX_CLASSES:
        raise InputError(
            f"{count} classes per cluster are too many: cluster {smallest + 1} has {least} particles, and the limit "
            f"is {MAX_CLASSES} classes in all. Ask for fewer with --classes or --clusters."
        )
    return count
