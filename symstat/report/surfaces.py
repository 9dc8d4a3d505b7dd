"""The scene as triangles: for the page's script, and drawn as a still picture."""

from __future__ import annotations

import base64
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from skimage.measure import marching_cubes

from symstat.report.style import FONT_POINTS, place
from symstat.results.folder import StoredResult
from symstat.results.scene import AXIS_COLOURS, LESS, OTHER_AXES, Scene, Surface, scene_of

_MOST_TRIANGLES = 420_000  # in the page, at 12 bytes each
_LARGEST_SURFACE = 90_000  # keeps the vertices' numbers within 16 bits
_STEPS_PER_PIXEL = 128
AXIS_REACH = 1.25  # of the particle's radius


def triangles(surface: Surface, level: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """(V, 3) corners (x, y, z) in pixels from the centre, and (T, 3) triangles; coarser if they would be too many."""
    volume, faces = np.pad(surface.volume, 1, constant_values=min(level, 0) - 1e-9), np.zeros((0, 3), int)
    if not volume.min() < level < volume.max():
        return np.zeros((0, 3)), faces
    crossings = sum(np.count_nonzero(np.diff(volume > level, axis=axis)) for axis in range(3))
    try:
        corners, faces = marching_cubes(volume, level, step_size=int(np.sqrt(2.2 * crossings / most)) + 1)[:2]
    except RuntimeError:  # the coarser steps passed it by
        corners = np.zeros((0, 3))
    return corners[:, ::-1] - len(surface.volume) // 2 - 1, faces


def scene_data(scene: Scene) -> dict[str, Any]:
    """Corners and triangles are 16-bit numbers in base64."""
    count = sum(len(surface.frames or surface.levels) for surfaces in scene.panels.values() for surface in surfaces)
    bodies = sum(len(surfaces[0].levels) for surfaces in scene.panels.values() if surfaces)

    def packed(surface: Surface, first: bool, level: float) -> list[str]:
        most = _MOST_TRIANGLES // 2 // (bodies if first else count - bodies)
        corners, faces = triangles(surface, level, min(most * (1 + (count == bodies)), _LARGEST_SURFACE))
        arrays = np.rint(corners.T * _STEPS_PER_PIXEL).astype("<i2"), faces.T.astype("<u2")
        return [base64.b64encode(array.tobytes()).decode() for array in arrays]

    return {
        "panels": [
            {
                "title": title,
                "surfaces": [
                    {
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
            {"end": (AXIS_REACH * scene.radius_angstrom * axis).round(1).tolist(), "colour": axis_colour(fold)}
            for axis, fold in scene.axes
        ],
        "directions": (scene.radius_angstrom * scene.directions.T.astype(float)).round(1).tolist(),
        "unit": scene.pixel_angstrom / _STEPS_PER_PIXEL,
        "reach": 1.15 * AXIS_REACH * scene.radius_angstrom,
        "frames": max((len(own.frames) for surfaces in scene.panels.values() for own in surfaces), default=0),
        "step": scene.step,
        "steps": max((len(own.levels) for surfaces in scene.panels.values() for own in surfaces), default=1),
        "towards": scene.towards.round(3).tolist(),
    }


def axis_colour(fold: int) -> str:
    return AXIS_COLOURS.get(fold, OTHER_AXES)


def scene_key(scene: Scene) -> dict[str, str]:
    """The colour of each thing shown."""
    key = {own.name: own.colour for surfaces in scene.panels.values() for own in surfaces}
    key.update({"viewing directions": LESS} if len(scene.directions) else {})
    return {**key, **{f"{fold}-fold axis": axis_colour(fold) for _, fold in scene.axes}}


def draw_surfaces(figure: Figure, result: StoredResult) -> None:
    """The coloured surfaces show through the grey one."""
    scene, reach = scene_of(result), AXIS_REACH
    across = np.cross([0, 0, 1], scene.towards)
    across /= np.linalg.norm(across)
    view = np.stack([across, np.cross(scene.towards, across), scene.towards]).T / scene.radius_angstrom
    for index, (title, surfaces) in enumerate(scene.panels.items()):
        axes = place(figure, (0, 0.3, 0, 0.3), (index / len(scene.panels), (index + 1) / len(scene.panels)))
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=title)
        axes.set_axis_off()
        for layer, own in enumerate([surfaces[:1], surfaces[1:]]):
            drawn = [_shaded(surface, scene, view, surface.opacity if layer else 1.0) for surface in own]
            if drawn:
                corners, colours = (np.concatenate(column) for column in zip(*drawn))
                order = np.argsort(corners[:, :, 2].sum(axis=1))
                shapes = PolyCollection(corners[order, :, :2], facecolors=colours[order], linewidths=0)  # type: ignore[arg-type]
                shapes.set(antialiased=False, zorder=2 + layer, rasterized=True)
                axes.add_collection(shapes, autolim=False)
        axes.plot(*(scene.directions @ view[:, :2]).T * scene.radius_angstrom, ".", color=LESS, markersize=2)
        for direction, fold in scene.axes:
            x, y, _ = reach * scene.radius_angstrom * direction @ view
            axes.plot([-x, x], [-y, y], color=axis_colour(fold), linewidth=1, zorder=1)
    key = scene_key(scene)
    handles = [axes.plot([], [], "s", color=colour, label=name)[0] for name, colour in key.items()]
    figure.legend(handles=handles, loc="lower center", ncol=max(len(key), 1), frameon=False, fontsize=FONT_POINTS)


def _shaded(surface: Surface, scene: Scene, view: np.ndarray, opacity: float) -> tuple[np.ndarray, np.ndarray]:
    """(T, 3, 3) the triangles that face the viewer, and their (T, 4) colours."""
    points, faces = triangles(surface, scene.level(surface), _LARGEST_SURFACE)
    corners = (points * scene.pixel_angstrom @ view)[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
    front = normals[:, 2] > 0
    light = 0.45 + 0.55 * np.clip(normals[front] @ [-0.35, 0.45, 0.82], 0, 1)
    light *= np.interp(corners[front, :, 2].mean(axis=1), [-1, 0.5], [0.75, 1.08])
    colours = np.clip(light[:, None] * to_rgb(surface.colour), 0, 1)
    return corners[front], np.column_stack([colours, np.full(len(colours), opacity)])
