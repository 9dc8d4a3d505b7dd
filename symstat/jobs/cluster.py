"""Cluster a particle set's orientations under its symmetry."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from symstat.batches import members
from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.resample import frames_of_directions
from symstat.io import Particles, poses_to_euler_degrees
from symstat.options import ClusterOptions
from symstat.orientations import cluster_directions, cluster_rotations
from symstat.results.folder import Result, Table
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

# Ten icosahedral clusters, as in the paper, and clusters of the same width for other groups.
_CLUSTERS_ON_SPHERE = 600
_LEAST_PER_CLUSTER = 300


@dataclass(frozen=True)
class OrientationClusters:
    """(N,) labels from 0, the K means, and the (N,) operators that take each pose nearest to its mean."""

    labels: np.ndarray
    means: np.ndarray
    operators: np.ndarray
    variance: float | None = None


def usual_cluster_count(particles: int, group: PointGroup) -> int:
    return max(min(round(_CLUSTERS_ON_SPHERE / group.order), particles // _LEAST_PER_CLUSTER), 1)


def find_clusters(
    work: Workspace, particles: Particles, group: PointGroup, options: ClusterOptions
) -> OrientationClusters:
    count = options.clusters or usual_cluster_count(len(particles), group)
    if count > len(particles):
        raise InputError(
            f"{count} clusters are more than the {len(particles)} particles. Ask for fewer with --clusters."
        )
    log.info("Clustering %d orientations into %d clusters.", len(particles), count)

    def compute() -> OrientationClusters:
        on_sphere = options.space == "direction"
        found = (cluster_directions if on_sphere else cluster_rotations)(
            particles.poses[:, 2] if on_sphere else particles.poses,
            group,
            count,
            seed=options.seed,
            metric=options.metric,
            restarts=options.restarts,
            method=options.method,
            threads=work.threads,
        )
        return OrientationClusters(found.labels, found.means, found.operators, found.variance)

    return work.checkpoint("clusters", compute)


def describe_spread(poses: np.ndarray, mean: np.ndarray) -> dict[str, Any]:
    """The Euler angles of a mean direction or rotation, and the rms angle to it of poses already moved to it."""
    cosines = poses[:, 2] @ mean if mean.ndim == 1 else (np.einsum("nij,ij->n", poses, mean) - 1) / 2
    frame = frames_of_directions(mean[None]) if mean.ndim == 1 else mean[None]
    return {
        "mean": mean,
        "euler_degrees": poses_to_euler_degrees(frame)[0],
        "spread_degrees": np.degrees(np.sqrt(np.mean(np.arccos(np.clip(cosines, -1, 1)) ** 2))),
    }


def describe_clusters(poses: np.ndarray, labels: np.ndarray, means: np.ndarray) -> list[dict[str, Any]]:
    return [
        {"number": number + 1, "size": len(rows), **describe_spread(poses[rows], means[number])}
        for number, rows in enumerate(members(labels, len(means)))
        if len(rows)
    ]


def input_classes(particles: Particles, flag: str) -> np.ndarray:
    """The column rlnClassNumber."""
    column = particles.column("rlnClassNumber")
    try:
        numbers = np.array(column if column is not None else ["none"], float)
    except ValueError:
        numbers = np.array([-1.0])
    if not ((numbers >= 0) & (numbers < 1e6) & (numbers == np.rint(numbers))).all():
        raise InputError(f"{flag} needs whole class numbers in rlnClassNumber, which {particles.path} does not have.")
    return numbers.astype(int)


def cluster(work: Workspace, particles: Particles, group: PointGroup, options: ClusterOptions) -> Result:
    found = find_clusters(work, particles, group, options)
    poses, numbers = particles.poses @ group.matrices[found.operators], found.labels + 1
    return Result(
        "cluster",
        {"variance": found.variance, "clusters": describe_clusters(poses, found.labels, found.means)},
        {"particles.star": Table(particles, poses, {"rlnClassNumber": numbers})},
        {
            "rows": np.arange(len(particles)),
            "operators": found.operators,
            "directions": poses[:, 2].astype(np.float32),
            "clusters": numbers,
        },
    )
