"""Give every particle its mate, and make the maps and class averages of the assigned poses."""

from __future__ import annotations

from functools import partial
from typing import Any, Iterator

import numpy as np

from symstat.asymmetry.copies import copy_probabilities
from symstat.asymmetry.mates import choose_mates, posteriors
from symstat.imaging.averaging import align
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.resample import frames_of_directions
from symstat.io import poses_to_euler_degrees
from symstat.jobs.averages import class_averages
from symstat.jobs.cluster import members
from symstat.jobs.images import Images, batch_size
from symstat.jobs.site_fit import Residuals, Site
from symstat.jobs.symmetric import half_sums
from symstat.jobs.workspace import Arrays, Workspace, joined, split
from symstat.orientations import cluster_directions

_CLASS_TASK_PARTICLES = 1000


def assign_mates(work: Workspace, images: Images, source: Residuals, site: Site, seed: int) -> Arrays:
    """Arrays that follow `images.rows`. `half_operators` were chosen by the particle's own half alone."""
    tasks = [(rows, images.half_sets[rows]) for rows in images.batches(images.rows)]
    return joined(work.map("mates", partial(_assign_batch, source, site, seed), tasks, "Assigning mates"))


def _assign_batch(source: Residuals, site: Site, seed: int, task: tuple[np.ndarray, np.ndarray]) -> Arrays:
    (rows, half_sets), feature = task, site.feature
    residuals, ctfs, poses = source.read(rows)
    if not site.copies.several:
        feature.restore(residuals, ctfs, poses)
    scores, norms = feature.score_mates(residuals, ctfs, poses, [feature.template, *site.half_templates])
    everyone = np.arange(len(rows))
    own_half = posteriors(scores[half_sets, everyone], norms[half_sets, everyone], 1.0, feature.occupancy)[0]
    mates, present, _ = posteriors(scores[0], norms[0], 1.0, feature.occupancy)
    operators, site_probability = choose_mates(mates, feature.site_of_mate)
    mate_probability, extra = mates[everyone, operators], {}
    if site.copies.several:
        data = feature.copy_scores(scores[0], norms[0], site.ctf_power, poses)
        occupied, present = copy_probabilities(data, site.copies, seed + int(rows[0]))
        # Column m is the copy that the output pose shows at copy m's position.
        turned = feature.copy_positions @ source.group.matrices.transpose(0, 2, 1)
        seen_at = np.stack(
            [
                np.linalg.norm(copies[:, None] - feature.copy_positions, axis=2).argmin(axis=1)
                for copies in turned[operators]
            ]
        )
        occupied = np.take_along_axis(occupied, seen_at, axis=1)
        among_own = mate_probability / site_probability
        site_probability = np.minimum(occupied[:, 0] / np.maximum(present, 1e-9), 1)
        mate_probability, extra = site_probability * among_own, {"copy_probabilities": occupied.astype(np.float32)}
    return {
        "operators": operators,
        "half_operators": choose_mates(own_half, feature.site_of_mate)[0],
        "feature_probability": present,
        "site_probability": site_probability,
        "mate_probability": mate_probability,
        **extra,
    }


def difference_maps(work: Workspace, images: Images, source: Residuals, operators: np.ndarray) -> np.ndarray:
    """What each half's C1 map has over the symmetric map. `operators` follow `images.rows`."""

    def compute() -> Arrays:
        tasks = np.stack([images.rows, operators], axis=1)
        halves = [tasks[images.half_sets[images.rows] == number] for number in (1, 2)]
        sums = half_sums(work, partial(_back_project_mates, source), halves, "Asymmetric maps")
        return {
            "maps": np.stack([*work.executor.map_here(lambda table: solve_map(table, images.grid, damping=0.03), sums)])
        }

    return work.checkpoint("maps", compute)["maps"]


def _back_project_mates(source: Residuals, task: np.ndarray) -> np.ndarray:
    sums = empty_sums(source.grid)
    for batch in split(task, batch_size(source.grid)):
        residuals, ctfs, poses = source.read(batch[:, 0])
        back_project(sums, source.grid, poses @ source.group.matrices[batch[:, 1]], residuals * ctfs, ctfs**2)
    return sums


def group_views(work: Workspace, directions: np.ndarray, count: int, seed: int) -> Arrays:
    """Labels and frames of the assigned views, in `count` classes."""

    def compute() -> Arrays:
        found = cluster_directions(directions, "C1", count, seed, restarts=1, max_iterations=30)
        return {"labels": found.labels, "frames": frames_of_directions(found.means)}

    return work.checkpoint("views", compute)


def average_views(work: Workspace, rows: np.ndarray, source: Residuals, operators: np.ndarray, views: Arrays) -> Arrays:
    """The grouped views, with each class's average and difference."""
    count = len(views["frames"])
    by_class, tasks = members(views["labels"], count), []
    for classes in split(np.arange(count), max(_CLASS_TASK_PARTICLES * count // len(rows), 1)):
        chosen = np.sort(np.concatenate([by_class[number] for number in classes]))
        table = np.stack([rows[chosen], operators[chosen], views["labels"][chosen] - classes[0]], axis=1)
        tasks.append((table, views["frames"][classes]))
    return {
        **views,
        **joined(work.map("averages", partial(_average_classes, source), tasks, "Class averages")),
    }


def _average_classes(source: Residuals, task: tuple[np.ndarray, np.ndarray]) -> Arrays:
    table, frames = task

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        for batch in split(table, batch_size(source.grid)):
            rows, operators, labels = batch.T
            residuals, ctfs, poses = source.read(rows)
            yield (
                *align(residuals, ctfs, poses @ source.group.matrices[operators], frames[labels], source.grid),
                labels,
            )

    return class_averages(batches(), len(frames), source.symmetric)


def describe_views(views: Arrays, site: Site) -> list[dict[str, Any]]:
    template = site.feature.template
    places = (views["frames"][:, :2] @ template.centre + template.grid.size // 2).round(2)
    return [
        {
            "number": label + 1,
            "size": size,
            "euler_degrees": angles,
            "highlights": [{"x": x, "y": y, "width": round(1.5 * template.radius, 2)}],
        }
        for label, (size, angles, (x, y)) in enumerate(
            zip(np.bincount(views["labels"]), poses_to_euler_degrees(views["frames"]), places)
        )
    ]
