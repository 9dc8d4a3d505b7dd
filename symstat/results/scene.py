"""What a result shows in three dimensions, for the report, its still picture and ChimeraX alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from symstat.results.folder import StoredResult, difference_name, motion_name, name_at_site

GREY, MORE, LESS, VARYING = "#c8c8c8", "#ff9d00", "#1f77e0", "#b455d9"
AXIS_COLOURS = {2: "#555555", 3: "#009e73"}
OTHER_AXES = "#d62728"
_BLUR_PIXELS, _BODY_BLUR_PIXELS = 1.0, 0.7
CONTOURS = np.linspace(0.2, 0.8, 7)  # of the highest value
_USUAL_STEP = 2
_NOISE_SIGMAS = 5.0  # the first contour shown lies above what noise reaches
_MOST_AXES, _MOST_DIRECTIONS = 16, 1500


@dataclass(frozen=True)
class Surface:
    """Of the map in `file`, blurred by `blur_pixels` and times `sign`; at each of the slider's `levels`, or at one. A
    part that moves also has `frames` along its path, which all take its one level."""

    name: str
    file: str
    volume: np.ndarray
    blur_pixels: float
    sign: int
    colour: str
    opacity: float
    levels: list[float]
    frames: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Scene:
    """Panels by title. `axes` are unit vectors with their fold. Without maps, (n, 3) viewing `directions` are shown.

    `step` is the slider's first place, and `towards` points from the centre to the viewer.
    """

    panels: dict[str, list[Surface]]
    axes: list[tuple[np.ndarray, int]]
    radius_angstrom: float
    pixel_angstrom: float
    directions: np.ndarray
    step: int
    towards: np.ndarray

    def level(self, surface: Surface) -> float:
        return surface.levels[min(self.step, len(surface.levels) - 1)]


@lru_cache(maxsize=1)  # the page and its still picture both ask
def scenes_of(result: StoredResult) -> dict[str, Scene]:
    """Return the scenes to choose from, the most telling first.

    A whole structure is best seen in its own map, and one small feature against the symmetric map.
    """
    scene, summary = scene_of(result), result.summary
    if "asymmetric.mrc" not in summary["files"] or summary.get("fitting_symmetry") or summary.get("states"):
        return {"particle": scene}
    maps = {
        name: replace(scene, panels={"": [_body(result, f"{name}.mrc", 1.0)]}, step=_USUAL_STEP)
        for name in ("asymmetric", "symmetric")
    }
    whole = summary.get("verdict") == "ordered" and not summary.get("one_feature")
    return {**maps, "difference": scene} if whole else {"difference": scene, **maps}


def scene_of(result: StoredResult) -> Scene:
    """Return the scene that shows what breaks the symmetry, if anything does."""
    summary, files, group = result.summary, result.summary["files"], result.group
    axes = [axis for axis in group.axes if len(group.axes) <= _MOST_AXES or axis[1] == group.axes[0][1]][:_MOST_AXES]
    if "preview.mrc" in files:
        body, pixel = _body(result, "preview.mrc", 1.0, 0.0), summary["pixel_size_angstrom"] * summary["working_size"]
        radius, towards = summary["particle_radius_angstrom"], _towards(np.zeros(3))
        return Scene({"": [body]}, axes, radius, pixel / len(body.volume), np.zeros((0, 3)), 2, towards)
    if "symmetric.mrc" not in files or summary.get("fitting_symmetry"):
        directions = result.arrays["directions"]
        directions = directions[:: len(directions) // _MOST_DIRECTIONS + 1]
        return Scene({"": []}, axes, 100.0, 1.0, directions, 0, _towards(directions.mean(axis=0)))
    panels, step = _panels(result)
    place = summary.get("site") or next(iter(summary.get("sites") or summary.get("regions") or ()), None)
    radius = max(summary["particle_radius_angstrom"], place["distance_angstrom"] + 20 if place else 0)
    towards = _towards(np.array(place["position_angstrom"] if place else [0, 0, 0], float))
    return Scene(panels, axes, radius, summary["pixel_size_angstrom"], np.zeros((0, 3)), step, towards)


def axis_colour(fold: int) -> str:
    return AXIS_COLOURS.get(fold, OTHER_AXES)


def _towards(position: np.ndarray) -> np.ndarray:
    """From the position's side of the particle, but askew, so that it stands out against the rim."""
    azimuth = np.arctan2(position[1], position[0]) + 0.9
    height = 0.35 if position[2] >= 0 else -0.35
    return np.array([np.cos(azimuth), np.sin(azimuth), height]) / np.hypot(1, height)


def _body(result: StoredResult, file: str, opacity: float, blur_pixels: float = _BODY_BLUR_PIXELS) -> Surface:
    volume = ndimage.gaussian_filter(result.image(file), blur_pixels)
    peak = float(np.quantile(volume, 0.999))
    levels = (CONTOURS if opacity == 1 else CONTOURS[[_USUAL_STEP]]) * peak
    return Surface("particle", file, volume, blur_pixels, 1, GREY, opacity, levels.tolist())


def _signed(result: StoredResult, file: str) -> tuple[Surface, Surface, int]:
    """More density and less, on one scale, and the slider's place that hides the noise."""
    volume = ndimage.gaussian_filter(result.image(file), _BLUR_PIXELS)
    levels, middle = CONTOURS * np.abs(volume).max(), (slice(len(volume) // 6, -len(volume) // 6),) * 3
    least = max(_NOISE_SIGMAS * 1.4826 * np.median(np.abs(volume[middle])), levels[2])
    more = Surface("more density", file, volume, _BLUR_PIXELS, 1, MORE, 1.0, levels.tolist())
    less = replace(more, name="less density", volume=-volume, sign=-1, colour=LESS)
    return more, less, int(min(np.searchsorted(levels, least), len(levels) - 2))


def _moving(result: StoredResult) -> list[Surface]:
    """The particle, and each site that moves as a solid part of it."""
    body = _body(result, "symmetric.mrc", 0.3)
    surfaces = [body]
    for number, own in enumerate([result.summary, *result.summary.get("further_sites", ())], 1):
        if own.get("motion"):
            files = [
                name_at_site(motion_name(step + 1), number) for step in range(len(own["motion"]["frame_places"][0]))
            ]
            mask = result.image(name_at_site("mask.mrc", number))
            frames = tuple(ndimage.gaussian_filter(result.image(file), body.blur_pixels) * mask for file in files)
            surfaces.append(
                Surface("what moves", files[0], frames[0], body.blur_pixels, 1, MORE, 1.0, body.levels, frames)
            )
    return surfaces


def _panels(result: StoredResult) -> tuple[dict[str, list[Surface]], int]:
    files, states = result.summary["files"], result.summary.get("states")
    if "c1.mrc" in files:
        symbol, free = result.summary["symmetry"], [_body(result, "c1.mrc", 1.0)]
        imposed = [_body(result, "map.mrc", 1.0)]
        return {"": imposed} if symbol == "C1" else {f"With {symbol}": imposed, "Without symmetry": free}, 2
    if result.summary.get("motion"):
        return {"": _moving(result)}, 0
    if states:
        _, less, step = _signed(result, "difference.mrc")
        changes = [replace(less, name="only in state 1")]
        for number in range(2, len(states) + 1):
            more = _signed(result, difference_name(number))[0]
            changes.append(replace(more, name="more than in state 1"))
        return {
            f"State {own['number']}: {own['share']:.0%}": [_body(result, f"state{own['number']}.mrc", 0.3), change]
            for own, change in zip(states, changes)
        }, step
    if "difference.mrc" in files:
        more, less, step = _signed(result, "difference.mrc")
        # Drawn solid, the place where GroEL has no cap would read as a second cap.
        return {"": [_body(result, "symmetric.mrc", 0.3), more, replace(less, opacity=0.3)]}, step
    if conformations := result.summary.get("conformations"):  # all grey, as colour would read as asymmetry
        return {
            f"Conformation {own['number']}: {own['share']:.0%}": [
                _body(result, f"conformation{own['number']}.mrc", 1.0)
            ]
            for own in conformations
        }, 2
    if "variation.mrc" in files:
        varying = replace(_signed(result, "variation.mrc")[0], name="varies most", colour=VARYING)
        return {"": [_body(result, "symmetric.mrc", 0.3), varying]}, len(CONTOURS) - 1
    return {"": [_body(result, "symmetric.mrc", 1.0)]}, 2
