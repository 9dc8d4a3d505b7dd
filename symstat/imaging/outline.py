"""The outline of the particle in each view. Neighbours lie beside it, never within it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from symstat.imaging.grid import Grid
from symstat.imaging.maps import protein_body
from symstat.imaging.resample import pixel_points, spiral_directions

_ANGLES, _CORNERS = 48, 200
_EDGE_PIXELS = 2.0


@dataclass(frozen=True)
class Outline:
    """The convex hull of a map, by its (V, 3) corners in working pixels."""

    corners: np.ndarray

    @staticmethod
    def of(volume: np.ndarray, grid: Grid) -> Outline:
        voxels = (np.argwhere(protein_body(volume, grid))[:, ::-1] - grid.size // 2).astype(np.float32)
        furthest = [(voxels @ direction).argmax() for direction in spiral_directions(_CORNERS).astype(np.float32)]
        return Outline(voxels[np.unique(furthest)])

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """How far the particle extends along each of (..., 3) unit vectors, in working pixels."""
        return (directions.astype(np.float32) @ self.corners.T).max(axis=-1)

    def radii(self, poses: np.ndarray) -> np.ndarray:
        """(..., angles) distances from the image's centre to the outline, at (..., 3, 3) poses."""
        angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
        normals = angles[::2]
        reach = self.reach(np.stack([np.cos(normals), np.sin(normals)], axis=1) @ poses[..., :2, :])
        cosines = np.maximum(np.cos(angles[:, None] - normals), 1e-3).astype(np.float32)
        return (np.maximum(reach, 1)[..., None, :] / cosines).min(axis=-1)


def within(radii: np.ndarray, size: int, zoom: float = 1.0) -> np.ndarray:
    """(N, size, size) soft masks inside outlines, for images with `zoom` pixels to a working pixel."""
    angle, distance = _polar_pixels(size)
    return np.clip((radii[:, angle] - distance / np.float32(zoom)) / np.float32(_EDGE_PIXELS), 0, 1)


def within_at(radii: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The same masks, from (..., angles) radii, at (..., P, 2) positions in working pixels."""
    edge = np.take_along_axis(radii, _angle_numbers(positions), axis=-1)
    return np.clip((edge - np.hypot(positions[..., 0], positions[..., 1])) / _EDGE_PIXELS, 0, 1).astype(np.float32)


def _angle_numbers(positions: np.ndarray) -> np.ndarray:
    x, y = positions[..., 0].copy(), positions[..., 1].copy()  # on strided input, the last digit of arctan2 varies
    return np.rint(np.arctan2(y, x) * _ANGLES / (2 * np.pi)).astype(int) % _ANGLES


@lru_cache(maxsize=4)
def _polar_pixels(size: int) -> tuple[np.ndarray, np.ndarray]:
    positions = pixel_points(size).reshape(size, size, 2)
    return _angle_numbers(positions), np.linalg.norm(positions, axis=2).astype(np.float32)
