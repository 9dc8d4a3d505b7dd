"""Whole maps side by side: the conformations, and the maps of `align` with and without symmetry."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from symstat.report.pixels import in_grey, in_signed_colours, side_by_side
from symstat.report.style import FONT_POINTS, place, scale_bar, write
from symstat.report.words import percent
from symstat.results.folder import StoredResult

_WIDTH_INCHES, _MARGIN_INCHES, _TITLE_INCHES, _LARGEST_PANEL_INCHES = 10, 0.55, 0.35, 2.4
_BLUR_PIXELS = 0.7
_FULL_COLOUR = 0.4  # of the maps' own white, so that a difference that is only noise stays dark


def _inches(maps: int) -> tuple[float, float]:
    panel = min((_WIDTH_INCHES - _MARGIN_INCHES) / (2 * maps - 1), _LARGEST_PANEL_INCHES)
    return _WIDTH_INCHES, _TITLE_INCHES + 3 * (panel + 0.08)


def conformations_inches(result: StoredResult) -> tuple[float, float]:
    return _inches(len(result.summary["conformations"]))


def draw_conformations(figure: Figure, result: StoredResult) -> None:
    found = result.summary["conformations"]
    name = "Conformation " if len(found) < 4 else ""  # more have no room for the word
    titles = [f"{name}{own['number']}: {percent(own['share'])}" for own in found]
    titles += [f"{own['number']} less 1" for own in found[1:]]
    _draw(figure, result, _maps(result, [f"conformation{own['number']}.mrc" for own in found]), titles)


def aligned_maps_inches(_: StoredResult) -> tuple[float, float]:
    return _inches(2)


def draw_aligned_maps(figure: Figure, result: StoredResult) -> None:
    symbol = result.summary["symmetry"]
    if symbol == "C1":
        _draw(figure, result, _maps(result, ["map.mrc"]), ["Without symmetry"])
        return
    maps = _maps(result, ["map.mrc", "c1.mrc"])
    # With fewer images for each voxel, the map without symmetry is damped more, which would show as missing density.
    maps[1] *= np.vdot(maps[0], maps[0]) / max(np.vdot(maps[0], maps[1]), 1e-30)
    _draw(figure, result, maps, [f"With {symbol}", "Without symmetry", "Difference"])


def _maps(result: StoredResult, files: list[str]) -> np.ndarray:
    return np.array([ndimage.gaussian_filter(result.image(name), _BLUR_PIXELS) for name in files])


def _draw(figure: Figure, result: StoredResult, maps: np.ndarray, titles: list[str]) -> None:
    """A row for each view. A column for each [z, y, x] map, then one for what each later map has over the first."""
    size, pixel_angstrom = maps.shape[-1], result.summary["pixel_size_angstrom"]
    level = int(np.square(maps[1:] - maps[0] if len(maps) > 1 else maps).sum(axis=(0, 2, 3)).argmax())
    views = {
        "Seen along z": maps.sum(axis=1),
        "Seen along y": maps.sum(axis=2),
        f"Slice at z = {(level - size // 2) * pixel_angstrom:.0f} Å": maps[:, level],
    }
    gap, top = max(size // 32, 1), 1 - _TITLE_INCHES / figure.get_figheight()
    for row, (label, images) in enumerate(views.items()):
        black, white = np.quantile(images, [0.01, 0.999])
        panels = [in_grey(own, black, white) for own in images]
        panels += [in_signed_colours(own - images[0], _FULL_COLOUR * (white - black)) for own in images[1:]]
        axes = place(figure, (_MARGIN_INCHES - 0.1, 0.08, 0.1, 0), up=(top * (2 - row) / 3, top * (3 - row) / 3))
        axes.imshow(side_by_side(panels, gap)[::-1], interpolation="bilinear")
        axes.set(frame_on=False, xticks=[], yticks=[], autoscale_on=False)
        axes.set_ylabel(label, fontsize=FONT_POINTS - 1)
        for column, title in enumerate(titles if row == 0 else []):
            write(axes, column * (size + gap) + size / 2, -0.03 * size, title, va="bottom")
    scale_bar(axes, size, pixel_angstrom)
