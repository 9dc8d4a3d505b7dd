"""Mean and variance of a particle set's orientations, and its distance from another refinement."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.errors import InputError
from symstat.io import Particles, read_particles
from symstat.jobs.cluster import describe_spread, input_classes
from symstat.options import StatsOptions
from symstat.orientations import direction_distance, mean_direction, mean_rotation, rotation_distance
from symstat.results.folder import Result, Table
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_UNIFORM_POSES, _UNIFORM_MATES = 1000, 60000
_IMPORT_MARKS = re.compile(r"^([0-9]{15,21}_)+|\.mrcs?$")  # cryoSPARC puts a uid before the name of an imported stack


def stats(_work: object, particles: Particles, group: PointGroup, options: StatsOptions) -> Result:
    """With `by_class`, the poses move to their own class's mean."""
    numbers = input_classes(particles, "--by-class") if options.by_class else None
    arrays = {"rows": np.arange(len(particles))}
    summary: dict[str, Any] = {}
    if options.compare:
        summary["comparison"], arrays["disagreement_degrees"] = _compare(particles, group, options)
    whole, operators = _describe(particles.poses, group, options)
    if numbers is not None:
        summary["classes"], arrays["classes"] = [], numbers
        for number in np.unique(numbers):
            rows = np.flatnonzero(numbers == number)
            described, operators[rows] = _describe(particles.poses[rows], group, options)
            summary["classes"].append({"number": number, **described})
    poses = particles.poses @ group.matrices[operators]
    arrays.update(operators=operators, directions=poses[:, 2].astype(np.float32))
    arrays["angles_to_mean_degrees"] = np.empty(len(poses), np.float32)
    for entry in summary.get("classes", [whole]):
        chosen = slice(None) if numbers is None else numbers == entry["number"]
        arrays["angles_to_mean_degrees"][chosen] = _degrees(poses[chosen], entry["mean"], group, options.space)
    summary = {**whole, "unique_images": len(set(particles.image_names or range(len(poses)))), **summary}
    summary["uniform_spread_degrees"] = _uniform_spread(len(poses), group, options)
    if summary["unique_images"] < len(particles):
        log.warning("The %d rows show only %d images. Every row counts here.", len(particles), summary["unique_images"])
    return Result("stats", summary, {"particles.star": Table(particles, poses)}, arrays)


def _describe(poses: np.ndarray, group: PointGroup, options: StatsOptions) -> tuple[dict[str, Any], np.ndarray]:
    seed = {"seed": options.seed} if options.method == "local" else {}  # the other methods draw nothing
    if options.space == "direction":
        found = mean_direction(poses[:, 2], group, options.metric, options.method, **seed)
    else:
        found = mean_rotation(poses, group, options.metric, options.method, **seed)
    return {
        "count": len(poses),
        **describe_spread(poses @ group.matrices[found.nearest_operators], found.mean),
        "variance": found.variance,
        "lower_bound": found.lower_bound,
    }, np.array(found.nearest_operators)


def _uniform_spread(count: int, group: PointGroup, options: StatsOptions) -> float:
    """What as many poses at random give. The symmetry alone keeps it small."""
    count = min(count, _UNIFORM_POSES, max(_UNIFORM_MATES // group.order, 50))
    poses = Rotation.random(count, random_state=0).as_matrix()
    return round(_describe(poses, group, replace(options, method="local", seed=0))[0]["spread_degrees"], 2)


def _degrees(poses: np.ndarray, others: np.ndarray, group: PointGroup, space: str) -> np.ndarray:
    """Angles on the quotient from poses to (..., 3, 3) rotations or to (..., 3) directions."""
    if space == "rotation":
        return np.degrees(rotation_distance(poses, others, group, metric="geometric"))
    return np.degrees(direction_distance(poses[:, 2], others, group, metric="geometric"))


def _compare(particles: Particles, group: PointGroup, options: StatsOptions) -> tuple[dict[str, Any], np.ndarray]:
    other = read_particles(str(options.compare))
    if other.source != particles.source and group.family in "DI":
        log.warning(
            "The two files come from different programs, whose axes for %s may differ. They are compared as they are; "
            "if they disagree by far, turn one with `symstat reframe` first.",
            group,
        )
    own_rows, other_rows = _matching_rows(particles, other)
    theirs = other.poses[other_rows] if options.space == "rotation" else other.poses[other_rows, 2]
    angles = _degrees(particles.poses[own_rows], theirs, group, options.space)
    return {
        "count": len(angles),
        "median_degrees": np.median(angles),
        "rms_degrees": np.sqrt(np.mean(angles**2)),
        "share_within_5_degrees": np.mean(angles <= 5),
    }, angles.astype(np.float32)


def _matching_rows(first: Particles, second: Particles) -> tuple[np.ndarray, np.ndarray]:
    """Rows that show the same image, by name or else by the stack's base name; by order where there are no names."""
    if first.image_names is None or second.image_names is None or list(first.image_names) == list(second.image_names):
        if len(first) == len(second):
            return np.arange(len(first)), np.arange(len(first))
    else:
        for whole_path in (True, False):
            keys = [
                [_image_key(name, whole_path) for name in names] for names in (first.image_names, second.image_names)
            ]
            _, own_rows, other_rows = np.intersect1d(keys[0], keys[1], return_indices=True)
            if len(own_rows) and (whole_path or all(len(set(names)) == len(names) for names in keys)):
                return own_rows, other_rows
    raise InputError(f"{first.path} and {second.path} share no images. Compare two refinements of the same particles.")


def _image_key(name: str, whole_path: bool) -> str:
    index, _, path = name.rpartition("@")
    path = re.sub(r":mrcs?$", "", path)
    return index.lstrip("0") + "@" + (path if whole_path else _IMPORT_MARKS.sub("", path.rpartition("/")[2]))
