"""A scene as a still picture."""

from __future__ import annotations

from functools import partial
from typing import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import TriMesh
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy import signal

from symstat.errors import InputError
from symstat.report.meshes import AXIS_REACH, LARGEST_SURFACE, scene_key, triangles
from symstat.report.style import FONT_POINTS, place
from symstat.results.folder import StoredResult
from symstat.results.scene import CONTOURS, LESS, Scene, Surface, axis_colour, scenes_of

_AXES = {"x": (0.0, 0.0), "y": (90.0, 0.0), "z": (-90.0, 90.0)}
_PRINT_PIXELS = 192  # across a map; its outline then shows no corners on a printed page
_LIGHT = np.array([-0.35, 0.45, 0.82])  # right, up and towards the viewer


def draw_surfaces(
    figure: Figure,
    result: StoredResult,
    *,
    shown: str | None = None,
    view: str | Sequence[float] | None = None,
    contour: float | None = None,
    fine: bool = False,
) -> None:
    """Draw one of the result's scenes, with the coloured surfaces showing through the grey one.

    The `view` is from along x, y or z, or from an azimuth and an elevation in degrees. The `contour` is a share of the
    map's peak. A `fine` picture is for print.
    """
    scenes = scenes_of(result)
    if shown is not None and shown not in scenes:
        raise InputError(f"This result has no map {shown!r} to show. Choose {' or '.join(scenes)}.")
    scene = scenes[shown or next(iter(scenes))]
    if contour is not None and not (0 < contour < 1 and any(scene.panels.values())):
        raise InputError("The contour is a share of a map's peak, so it needs a map and a value between 0 and 1.")
    frame = _frame(scene, view)
    for index, (title, surfaces) in enumerate(scene.panels.items()):
        axes = place(figure, (0, 0.3, 0, 0.3), (index / len(scene.panels), (index + 1) / len(scene.panels)))
        axes.set(xlim=(-AXIS_REACH, AXIS_REACH), ylim=(-AXIS_REACH, AXIS_REACH), aspect="equal", title=title)
        axes.set_axis_off()
        follows = any(len(own.levels) > 1 for own in surfaces)  # else the contour is that of every surface
        meshes = [_shaded(own, _level(scene, own, contour, follows), scene, frame, fine) for own in surfaces]
        _add_layer(axes, meshes[:1], 1.0)
        for opacity in sorted({own.opacity for own in surfaces[1:]}):
            _add_layer(axes, [mesh for mesh, own in zip(meshes[1:], surfaces[1:]) if own.opacity == opacity], opacity)
        axes.plot(*(scene.directions @ frame[:, :2]).T, ".", color=LESS, markersize=2)
        for direction, fold in scene.axes:
            x, y, _ = AXIS_REACH * direction @ frame
            axes.plot([-x, x], [-y, y], color=axis_colour(fold), linewidth=1, zorder=0)
    key = scene_key(scene)
    handles = [axes.plot([], [], "s", color=colour, label=name)[0] for name, colour in key.items()]
    figure.legend(handles=handles, loc="lower center", ncol=max(len(key), 1), frameon=False, fontsize=FONT_POINTS)


def _level(scene: Scene, surface: Surface, contour: float | None, follows: bool) -> float:
    if contour is None or (follows and len(surface.levels) == 1):
        return scene.level(surface)
    return contour * surface.levels[0] / CONTOURS[0 if follows else 2]


def _frame(scene: Scene, view: str | Sequence[float] | None) -> np.ndarray:
    """Return the columns right, up and towards the viewer."""
    x, y, z = scene.towards
    try:
        angles = _AXES.get(view) or view.split(",") if isinstance(view, str) else view
        given = np.radians(np.array(angles, float)) if angles is not None else (np.arctan2(y, x), np.arcsin(z))
        azimuth, elevation = np.asarray_chkfinite(given)
    except (TypeError, ValueError):
        raise InputError(f"The view is x, y, z, or an azimuth and an elevation as in 30,20; not {view!r}.") from None
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    return np.column_stack([right, np.cross(towards, right), towards])


def _shaded(surface: Surface, level: float, scene: Scene, frame: np.ndarray, fine: bool) -> tuple[np.ndarray, ...]:
    """Return (V, 3) corners in particle radii, their (V, 3) colours, and the (T, 3) triangles that face the viewer."""
    volume, factor = surface.volume, max(_PRINT_PIXELS // len(surface.volume), 1) if fine else 1
    for axis in range(3) if factor > 1 else ():
        volume = signal.resample(volume, factor * len(surface.volume), axis=axis)
    points, faces, normals = triangles(volume, level, LARGEST_SURFACE * (20 if fine else 1))
    points = (points + len(volume) // 2) / factor - len(surface.volume) // 2
    corners = points * scene.pixel_angstrom / scene.radius_angstrom @ frame
    light = 0.45 + 0.55 * np.clip(normals @ frame @ _LIGHT, 0, 1)
    light *= np.interp(corners[:, 2], [-1, 0.5], [0.75, 1.08])
    first, second = (corners[faces[:, k], :2] - corners[faces[:, 0], :2] for k in (1, 2))
    front = first[:, 0] * second[:, 1] > first[:, 1] * second[:, 0]
    return corners, np.clip(light[:, None] * to_rgb(surface.colour), 0, 1), faces[front]


def _add_layer(axes: Axes, meshes: list[tuple[np.ndarray, ...]], opacity: float) -> None:
    """Paint from back to front. Triangles overlap at their edges, so a layer is faded only once it is whole."""
    starts = np.cumsum([0, *(len(corners) for corners, _, _ in meshes)])
    if not any(len(faces) for _, _, faces in meshes):
        return
    corners, colours = (np.concatenate([mesh[k] for mesh in meshes]) for k in (0, 1))
    faces = np.concatenate([mesh[2] + start for mesh, start in zip(meshes, starts)])
    layer = TriMesh(Triangulation(corners[:, 0], corners[:, 1], faces[np.argsort(corners[faces, 2].sum(axis=1))]))
    layer.set(facecolor=colours, rasterized=True, agg_filter=partial(_faded, opacity) if opacity < 1 else None)
    axes.add_collection(layer, autolim=False)


def _faded(opacity: float, picture: np.ndarray, _dpi: float) -> tuple[np.ndarray, int, int]:
    return picture * [1, 1, 1, opacity], 0, 0
