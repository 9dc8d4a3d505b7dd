"""Cells for branch and bound: boxes on the faces of the cube round the sphere of points, so with geodesic edges."""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from symstat.compiled import kernel
from symstat.orientations.lattice import LANES
from symstat.orientations.spaces import Space

_NUDGE = 1e-4 * np.sqrt([2, 3, 5, 0])


class Domain(NamedTuple):
    """Cells that hold a copy of every possible mean, and how each is split."""

    faces: np.ndarray  # (cells,) the axis that is normal to the cell
    centres: np.ndarray  # (cells, 4) on the cube
    half_width: float
    walls: np.ndarray  # (W, 4) outward unit normals of a fundamental domain
    places: np.ndarray  # (face, 4, LANES) the corners of the children, in half widths from the parent's centre
    children: np.ndarray  # (face, children, 4) their centres, likewise
    corners: np.ndarray  # (children, corners) lanes
    middle: int  # the lane of the parent's centre
    parts: int  # children along one axis


@lru_cache(maxsize=32)
def whole_domain(space: Space) -> Domain:
    dimension, walls = space.dimension, _walls(space, space.reference)
    # Cells much wider than the domain would test every mate of every point and exclude nothing.
    across = min(int(np.ceil(space.group.order ** (1 / dimension))), 4)
    on_one_face = (2 * _grid(across, dimension) + 1) / across - 1
    centres = np.concatenate([_on_faces(on_one_face, side) for side in (1, -1)]).reshape(-1, 4)
    faces = np.abs(centres).argmax(axis=1)
    kept = [not outside(walls, face, w, x, y, z, 1 / across) for face, (w, x, y, z) in zip(faces, centres)]

    parts = 2 if dimension == 3 else 4  # The most for which the children's corners fit in the lanes.
    place_count = (parts + 1) ** dimension
    lattice = np.zeros((LANES, dimension))
    lattice[:place_count] = 2 * _grid(parts + 1, dimension) / parts - 1
    places = np.ascontiguousarray(_on_faces(lattice, 0).transpose(0, 2, 1))
    children = _on_faces((2 * _grid(parts, dimension) + 1) / parts - 1, 0)
    corners = (_grid(parts, dimension)[:, None] + _grid(2, dimension)) @ (parts + 1) ** np.arange(dimension)[::-1]
    return Domain(faces[kept], centres[kept], 1 / across, walls, places, children, corners, place_count // 2, parts)


def domain_around(space: Space, centre: np.ndarray, radius: float) -> Domain:
    """One cell for the places within an arc of a centre, or the whole domain if that cell would be larger."""
    whole = whole_domain(space)
    centre = centre + _NUDGE  # Off any symmetry axis, so that its copies differ.
    centre, radius = centre / np.linalg.norm(centre), radius + 2 * float(np.linalg.norm(_NUDGE))
    face = np.abs(centre).argmax()
    tilt = np.arccos(abs(centre[face]))
    half_width = float(np.tan(min(tilt + radius, 1.5)) - np.tan(tilt))
    if half_width > whole.half_width:
        return whole
    on_cube = centre[None] / abs(centre[face])
    return whole._replace(faces=np.array([face]), centres=on_cube, half_width=half_width, walls=_walls(space, centre))


def _walls(space: Space, reference: np.ndarray) -> np.ndarray:
    """Of the places that are nearer to the reference than to its copies."""
    normals = space.copies(reference)[1:] - reference
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-7)


def _grid(count: int, dimension: int) -> np.ndarray:
    return np.array(list(product(range(count), repeat=dimension)))


def _on_faces(coordinates: np.ndarray, height: float) -> np.ndarray:
    dimension = coordinates.shape[1]
    padded = np.pad(coordinates, ((0, 0), (0, 3 - dimension)))
    return np.array([np.insert(padded, face, height, axis=1) for face in range(dimension + 1)])


@kernel
def outside(walls: np.ndarray, face: int, w: float, x: float, y: float, z: float, half_width: float) -> bool:
    """Whether the cell with the centre (w, x, y, z) lies wholly beyond one wall."""
    for s in range(len(walls)):
        a, b, c, d = walls[s, 0], walls[s, 1], walls[s, 2], walls[s, 3]
        reach = half_width * (abs(a) + abs(b) + abs(c) + abs(d) - abs(walls[s, face]))
        if w * a + x * b + y * c + z * d > reach + 1e-8:
            return True
    return False
