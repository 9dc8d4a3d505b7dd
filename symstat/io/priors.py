"""RELION centres local searches on the priors, so they move with the poses and the origins."""

from __future__ import annotations

import logging

import numpy as np

from symstat.io import labels
from symstat.io.angles import euler_degrees_to_poses, poses_to_euler_degrees
from symstat.io.particles import Particles

log = logging.getLogger(__name__)

_NO_PRIOR = 999.0  # RELION then takes the particle's own value


def without_unmovable_priors(particles: Particles) -> Particles:
    """One or two of the angles do not make a rotation."""
    present = [label for label in labels.ANGLE_PRIORS if label in particles.table]
    if len(present) in (0, 3):
        return particles
    log.warning("%s cannot move with the poses without the other angles' priors, and is left out.", ", ".join(present))
    return particles.without(present)


def moved_angle_priors(particles: Particles, poses: np.ndarray) -> dict[str, np.ndarray]:
    if not all(label in particles.table for label in labels.ANGLE_PRIORS):
        return {}
    priors, own = (
        np.column_stack([particles.table.numbers(label) for label in names])
        for names in (labels.ANGLE_PRIORS, labels.ANGLES)
    )
    unset = ~(np.abs(priors - _NO_PRIOR) > 0.01)
    centres = euler_degrees_to_poses(np.where(unset, own, priors))
    moved = poses_to_euler_degrees(centres @ particles.poses.swapaxes(1, 2) @ poses)
    return dict(zip(labels.ANGLE_PRIORS, np.where(unset.all(axis=1, keepdims=True), _NO_PRIOR, moved).T))


def moved_origin_priors(particles: Particles, origins_angstrom: np.ndarray) -> dict[str, np.ndarray]:
    columns, steps = {}, (origins_angstrom - particles.origins_angstrom).T
    for names, unit in (
        (labels.ORIGIN_PRIORS_ANGSTROM, 1),
        (labels.ORIGIN_PRIORS_PIXELS, particles.pixel_size_angstrom),
    ):
        for label, step in zip(names, steps):
            if label in particles.table:
                priors = particles.table.numbers(label)
                columns[label] = np.where(np.abs(priors - _NO_PRIOR) > 0.01, priors + step / unit, _NO_PRIOR)
    return columns
