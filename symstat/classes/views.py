"""Class averages by assigned view, once every particle has its true pose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator

import numpy as np

from symstat.batches import batch_size, members, split
from symstat.classes.averages import Averages, class_averages
from symstat.imaging.averaging import align
from symstat.imaging.projection import Projector
from symstat.imaging.resample import frames_of_directions
from symstat.imaging.spectra import Aligned, Reader, Whitened
from symstat.orientations import cluster_directions

_TASK_PARTICLES = 1000


@dataclass(frozen=True)
class Views:
    """(N,) labels from 0, and the (K, 3, 3) pose from which each class is seen."""

    labels: np.ndarray
    frames: np.ndarray


@dataclass(frozen=True)
class ViewTask:
    """Some classes: their members' rows, (n, 3, 3) operators and labels from 0, and their frames."""

    rows: np.ndarray
    operators: np.ndarray
    labels: np.ndarray
    frames: np.ndarray


def suited_view_count(particles: int, class_size: int = 20) -> int:
    """Under about 300 classes a class spans so many views that a feature blurs, and under 40 it is lost. So small sets
    get classes of `class_size`, or even smaller ones."""
    return max(
        min(particles // 20, 40), min(particles // class_size, 300), min(particles // max(class_size, 100), 1000)
    )


def group_views(directions: np.ndarray, count: int, seed: int) -> Views:
    """(N, 3) unit viewing directions in `count` classes, without symmetry."""
    found = cluster_directions(directions, "C1", count, seed, restarts=1, max_iterations=30)
    return Views(found.labels, frames_of_directions(found.means))


def view_tasks(views: Views, rows: np.ndarray, operators: np.ndarray) -> list[ViewTask]:
    """The (N, 3, 3) operators take the poses of the rows to the assigned ones."""
    count, tasks = len(views.frames), []
    by_class = members(views.labels, count)
    for classes in split(np.arange(count), max(_TASK_PARTICLES * count // len(rows), 1)):
        chosen = np.sort(np.concatenate([by_class[number] for number in classes]))
        tasks.append(
            ViewTask(rows[chosen], operators[chosen], views.labels[chosen] - classes[0], views.frames[classes])
        )
    return tasks


def average_views(images: Reader[Whitened], symmetric: Projector, task: ViewTask) -> Averages:
    """Of the task's classes, in their order."""

    def batches() -> Iterator[tuple[Aligned, np.ndarray]]:
        for batch in split(np.arange(len(task.rows)), batch_size(symmetric.grid.size)):
            (residuals, ctfs, poses), labels = images.read(task.rows[batch]), task.labels[batch]
            yield align(residuals, ctfs, poses @ task.operators[batch], task.frames[labels], symmetric.grid), labels

    return class_averages(batches(), len(task.frames), symmetric)
