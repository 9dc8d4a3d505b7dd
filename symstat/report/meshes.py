"""Scenes as triangles, for the page's script."""

from __future__ import annotations

import base64
from dataclasses import replace
from typing import Any

import numpy as np
from skimage.measure import marching_cubes

from symstat.results.scene import CONTOURS, LESS, Scene, Surface, axis_colour

LARGEST_SURFACE = 90_000  # triangles; keeps the vertices' numbers within 16 bits
AXIS_REACH = 1.25  # of the particle's radius
_STEPS_PER_PIXEL = 128


def triangles(volume: np.ndarray, level: float, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (V, 3) corners (x, y, z) in pixels from the centre, (T, 3) triangles, and the corners' outward normals.

    They are coarser if they would be too many.
    """
    padded, none = np.pad(volume, 1, constant_values=min(level, 0) - 1e-9), np.zeros((0, 3))
    if not padded.min() < level < padded.max():
        return none, none.astype(int), none
    crossings = sum(np.count_nonzero(np.diff(padded > level, axis=axis)) for axis in range(3))
    try:
        corners, faces, normals, _ = marching_cubes(padded, level, step_size=int(np.sqrt(2.2 * crossings / most)) + 1)
    except RuntimeError:  # the coarser steps passed it by
        return none, none.astype(int), none
    return corners[:, ::-1] - len(volume) // 2 - 1, faces, normals[:, ::-1]


def scene_data(scene: Scene, most_triangles: int) -> dict[str, Any]:
    """Corners and triangles are 16-bit numbers in base64."""
    every = [surface for surfaces in scene.panels.values() for surface in surfaces]
    count = sum(len(surface.frames or surface.levels) for surface in every)
    bodies = sum(len(surfaces[0].levels) for surfaces in scene.panels.values() if surfaces)

    def packed(surface: Surface, first: bool, level: float) -> list[str]:
        most = most_triangles // 2 // (bodies if first else count - bodies)
        corners, faces, _ = triangles(surface.volume, level, min(most * (1 + (count == bodies)), LARGEST_SURFACE))
        arrays = np.rint(corners.T * _STEPS_PER_PIXEL).astype("<i2"), faces.T.astype("<u2")
        return [base64.b64encode(array.tobytes()).decode() for array in arrays]

    sliding = next((own for own in every if len(own.levels) > 1), None)
    return {
        "panels": [
            {
                "title": title,
                "surfaces": [
                    {
                        "name": own.name,
                        "colour": own.colour,
                        "opacity": own.opacity,
                        "meshes": [packed(replace(own, volume=frame), False, own.levels[0]) for frame in own.frames]
                        or [packed(own, own is surfaces[0], level) for level in own.levels],
                        "moves": bool(own.frames),
                    }
                    for own in surfaces
                ],
            }
            for title, surfaces in scene.panels.items()
        ],
        "axes": [
            {
                "name": _axis_name(fold),
                "end": (AXIS_REACH * scene.radius_angstrom * axis).round(1).tolist(),
                "colour": axis_colour(fold),
            }
            for axis, fold in scene.axes
        ],
        "key": list(scene_key(scene).items()),
        "directions": (scene.radius_angstrom * scene.directions.T.astype(float)).round(1).tolist(),
        "unit": scene.pixel_angstrom / _STEPS_PER_PIXEL,
        "reach": 1.15 * AXIS_REACH * scene.radius_angstrom,
        "frames": max((len(own.frames) for own in every), default=0),
        "step": scene.step if sliding else 0,
        "contours": [f"{share:.1f} of the peak" for share in CONTOURS] if sliding else [""],
        "towards": scene.towards.round(3).tolist(),
    }


def _axis_name(fold: int) -> str:
    return f"{fold}-fold axis"


def scene_key(scene: Scene) -> dict[str, str]:
    """The colour of each thing shown."""
    key = {own.name: own.colour for surfaces in scene.panels.values() for own in surfaces}
    key.update({"viewing directions": LESS} if len(scene.directions) else {})
    return {**key, **{_axis_name(fold): axis_colour(fold) for _, fold in scene.axes}}
