"""A result's 3D view as a ChimeraX script. It names only the result's own files, so no user's text gets into it."""

from __future__ import annotations

import zlib

import mrcfile
import numpy as np

from symstat.results.folder import StoredResult
from symstat.results.scene import LESS, Scene, Surface, axis_colour, scene_of

SCRIPT, SHAPES = "view.cxc", "view.bild"
_OPENING = ("# Open this file in ChimeraX.", "set bgColor white")


def write_view(result: StoredResult) -> None:
    """The result's maps must be on the disk."""
    scene = scene_of(result)
    across = np.cross([0, 0, 1], scene.towards)
    spacing = 2.6 * scene.radius_angstrom * across / np.linalg.norm(across)
    centres = _centre_angstrom(result) + np.arange(len(scene.panels))[:, None] * spacing
    commands = _refined(result, scene) if result.job == "refine" else _commands(scene, centres)
    for name, lines in ((SCRIPT, commands), (SHAPES, _shapes(scene, centres))):
        (result.folder / name).write_text("\n".join([*lines, ""]), encoding="utf-8")


def _centre_angstrom(result: StoredResult) -> float:
    """Where ChimeraX puts the centre of the maps on the particles' box, or else of the working maps."""
    maps = [name for name in result.summary["files"] if name.endswith("_full.mrc")]
    maps += [name for name in result.summary["files"] if name in ("symmetric.mrc", "sharpened.mrc")]
    if not maps:
        return 0.0
    with mrcfile.open(result.folder / maps[0], header_only=True) as file:
        return int(file.header.nx) // 2 * float(file.voxel_size.x)


def _commands(scene: Scene, centres: np.ndarray) -> list[str]:
    """Models go by name: any number may be the user's, and before ChimeraX 1.7 `open` cannot choose one."""
    lines = list(_OPENING)
    placed = [(surface, centre) for surfaces, centre in zip(scene.panels.values(), centres) for surface in surfaces]
    for number, (surface, centre) in enumerate(placed, 1):
        # The checksum keeps it apart from the models of another result.
        name = f"symstat_{number}_{surface.name.replace(' ', '_')}_{zlib.crc32(surface.volume.tobytes()):08x}"
        corner = centre - len(surface.volume) // 2 * scene.pixel_angstrom
        if surface.frames:
            lines += _series(surface, name, corner)
            continue
        lines += [
            f"open {surface.file} name {name}",
            f'volume ##name="{name}" origin {_point(corner, ",")}',
            f'volume gaussian ##name="{name}" sDev {surface.blur_pixels * scene.pixel_angstrom:.2f}',
            f'volume ##name="{name} gaussian" style surface step 1 level {surface.sign * scene.level(surface):.6g} '
            f"color {surface.colour} transparency {1 - surface.opacity:.1f} capFaces false",
        ]
    return [*lines, f"open {SHAPES}", "view"]


def _series(surface: Surface, name: str, corner: np.ndarray) -> list[str]:
    """The maps along a path open as one series, with a slider that plays them."""
    return [
        f"open {surface.file.replace('1.mrc', '?.mrc')} vseries true name {name}",
        f'volume ##name="{name}" origin {_point(corner, ",")} style surface step 1 level {surface.levels[0]:.6g} '
        f"color {surface.colour}",
    ]


def _refined(result: StoredResult, scene: Scene) -> list[str]:
    """The whole sharpened map, coloured by its local resolution."""
    surface, (best, _, worst) = scene.panels[""][0], result.summary["local_resolution_angstrom"]
    name = f"symstat_{zlib.crc32(surface.volume.tobytes()):08x}"
    return [
        *_OPENING,
        f"open sharpened.mrc name {name}_sharpened",
        f"open local_resolution.mrc name {name}_resolution",
        f'volume ##name="{name}_resolution" hide',
        f'volume ##name="{name}_sharpened" style surface step 1 level {scene.level(surface):.6g}',
        f'color sample ##name="{name}_sharpened" map ##name="{name}_resolution" palette bluered '
        f"range {best},{worst + 0.1:.1f}",
        f"open {SHAPES}",
        "view",
    ]


def _shapes(scene: Scene, centres: np.ndarray) -> list[str]:
    """In ChimeraX's BILD format, which makes one model of them and needs no model number."""
    lines = []
    for centre in centres:
        for direction, fold in scene.axes:
            start, end = (_point(centre + side * 1.25 * scene.radius_angstrom * direction) for side in (-1, 1))
            lines += [_colour(axis_colour(fold)), f".cylinder {start} {end} 0.6"]
    dots = [f".sphere {_point(centres[0] + scene.radius_angstrom * own)} 1" for own in scene.directions]
    return [*lines, _colour(LESS), *dots]


def _point(values: np.ndarray, separator: str = " ") -> str:
    return separator.join(f"{value:.2f}" for value in values)


def _colour(hex_code: str) -> str:
    return f".color {_point(np.array(list(bytes.fromhex(hex_code[1:]))) / 255)}"
