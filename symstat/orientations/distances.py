"""Distances between orientations, each taken to the nearest symmetry mate."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from symstat.errors import InputError
from symstat.orientations.checks import METRICS, check_choice
from symstat.orientations.spaces import Space, direction_space, rotation_space
from symstat.symmetry import PointGroup


def rotation_distance(a: ArrayLike, b: ArrayLike, group: str | PointGroup, metric: str = "arithmetic") -> np.ndarray:
    """Elementwise distance on SO(3)/G between (..., 3, 3) poses, whose leading axes broadcast.

    The arithmetic distance is the least Frobenius norm of `a @ g - b`, the geometric one the least angle in radians.
    """
    return _distance(rotation_space(group), a, b, metric)


def direction_distance(a: ArrayLike, b: ArrayLike, group: str | PointGroup, metric: str = "arithmetic") -> np.ndarray:
    """Elementwise distance on S2/G between (..., 3) unit vectors, whose leading axes broadcast.

    The arithmetic distance is the least length of `a @ g - b`, the geometric one the least angle in radians.
    """
    return _distance(direction_space(group), a, b, metric)


def _distance(space: Space, a: ArrayLike, b: ArrayLike, metric: str) -> np.ndarray:
    check_choice("metric", metric, METRICS)
    first, second = space.checked(a), space.checked(b)
    first_shape, second_shape = (array.shape[: -len(space.item_shape)] for array in (first, second))
    try:
        shape = np.broadcast_shapes(first_shape, second_shape)
    except ValueError as error:
        raise InputError(
            f"Cannot pair {space.noun}s of the shapes {first.shape} and {second.shape}. Give equally many, or one."
        ) from error
    points = np.broadcast_to(space.to_points(first).reshape(*first_shape, 4), (*shape, 4))
    targets = space.to_points(second)
    labels = np.broadcast_to(np.arange(len(targets)).reshape(second_shape), shape).flatten()
    squared_chords = space.nearest_mates(points.copy().reshape(-1, 4), targets, labels).squared_chords
    return np.sqrt(space.squared_distances(squared_chords, metric).reshape(shape))
