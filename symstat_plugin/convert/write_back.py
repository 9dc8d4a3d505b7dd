"""From a result back to the items that it was computed from."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any, Callable, Iterator, Mapping, Sequence

import numpy as np
from pwem.objects import Particle, Transform
from pyworkflow.object import Float, Integer

from symstat.io import euler_degrees_to_poses, labels
from symstat_plugin.convert.geometry import CRYOSPARC_MARK, mate_factors, pose_checksum, pose_source, to_matrices
from symstat_plugin.convert.sets import enabled_particles

_SET_LOG = logging.getLogger(Particle.__module__)
# New mates make these wrong.
POSE_ATTRIBUTES = tuple(
    f"_{label}"
    for label in (
        *labels.OF_CHOSEN_MATES,
        *labels.ANGLE_PRIORS,
        *labels.ORIGIN_PRIORS_ANGSTROM,
        *labels.ORIGIN_PRIORS_PIXELS,
    )
)


@dataclass(frozen=True)
class FrameChange:
    """A pose A becomes A @ rotation.T. `centres_pixels` (N, 2) is the new centre, projected along each row's A."""

    rotation: np.ndarray
    centres_pixels: np.ndarray

    def applied(self, matrix: np.ndarray, row: int) -> np.ndarray:
        moved = np.array(matrix, float)
        moved[:3, 3] -= moved[:3, :2] @ self.centres_pixels[row]
        moved[:3] = self.rotation @ moved[:3]
        return moved


@dataclass(frozen=True)
class Changes:
    """What a job found for each row of its result. `obsolete` attributes are those of an earlier, similar job.

    The `frame` changes before the operators act. Only the `wanted` rows are written, or all if that is None.
    (N, 4, 4) `matrices` take the place of the particles' own.
    """

    ids: np.ndarray
    operators: np.ndarray  # into `group_matrices`
    group_matrices: np.ndarray
    class_numbers: np.ndarray | None = None
    attributes: Mapping[str, np.ndarray] = field(default_factory=dict)
    obsolete: Sequence[str] = ()
    frame: FrameChange | None = None
    wanted: np.ndarray | None = None
    matrices: np.ndarray | None = None

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.ids)) if self.wanted is None else np.flatnonzero(self.wanted)


def changed_particles(source: Any, changes: Changes) -> Iterator[tuple[int, Any]]:
    """Each wanted particle of the result, with its row there. Whatever the job did not change is kept."""
    rows = dict(zip(changes.ids[changes.rows].tolist(), changes.rows.tolist()))
    factors, operators = mate_factors(changes.group_matrices), changes.operators.tolist()
    numbers = None if changes.class_numbers is None else changes.class_numbers.tolist()
    columns = [
        (name, Integer() if values.dtype.kind in "biu" else Float(), values.tolist())
        for name, values in changes.attributes.items()
    ]
    obsolete = [name for name in changes.obsolete if name not in changes.attributes]
    for particle in enabled_particles(source):
        row = rows.get(particle.getObjId())
        if row is None:
            continue
        matrix = particle.getTransform().getMatrix() if changes.matrices is None else changes.matrices[row]
        if changes.frame is not None:
            matrix = changes.frame.applied(matrix, row)
        set_matrix(particle, factors[operators[row]] @ matrix)
        if numbers is not None:
            particle.setClassId(numbers[row])
        for name, scalar, values in columns:
            scalar.set(values[row])
            setattr(particle, name, scalar)
        for name in obsolete:
            if hasattr(particle, name):
                getattr(particle, name).setStore(False)
        yield row, particle


def set_matrix(particle: Any, matrix: np.ndarray) -> None:
    """Change the pose within the same symmetry axes."""
    if pose_source(particle) == "cryosparc":
        getattr(particle, CRYOSPARC_MARK).set(pose_checksum(matrix))
    particle.getTransform().setMatrix(matrix)


def representative(location: tuple[int, str], sampling_angstrom: float, euler_degrees: Sequence[float]) -> Particle:
    """A centred image that shows the map from these angles."""
    image = Particle(location=location)
    image.setSamplingRate(sampling_angstrom)
    image.setTransform(Transform(to_matrices(euler_degrees_to_poses(np.array([euler_degrees])), np.zeros((1, 2)))[0]))
    return image


class ClassFiller:
    """Fills a set of classes, one particle at a time and in any order. `describe` completes each new class."""

    def __init__(self, classes: Any, images: Any, describe: Callable[[Any], None]) -> None:
        self._classes, self._images, self._describe = classes, images, describe
        self._by_number: dict[int, Any] = {}
        # Scipion commits several times for each class. One wait for the disk, at the end, is as safe for a new file.
        self._database = classes._getMapper().db
        self._database.executeCommand("PRAGMA synchronous = OFF")

    def add(self, particle: Any) -> None:
        """A particle of class 0 belongs to none."""
        number = particle.getClassId()
        if number in self._by_number:
            self._by_number[number].append(particle)
        elif number:
            group = self._by_number[number] = self._classes.ITEM_TYPE(objId=number)
            group.copyInfo(self._images)
            self._describe(group)
            self._classes.append(group)
            # Scipion logs a line for the first item of every class, which would bury the run's own log.
            level = _SET_LOG.level
            _SET_LOG.setLevel(logging.WARNING)
            try:
                group.append(particle)
            finally:
                _SET_LOG.setLevel(level)

    def finish(self) -> None:
        """Stores each class again, with its size and its representative as they are now."""
        self._database.commit()
        self._database.executeCommand("PRAGMA synchronous = FULL")
        for group in self._by_number.values():
            self._classes.update(group)
