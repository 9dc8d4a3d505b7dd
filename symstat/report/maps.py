"""Slices and projections of the symmetric, asymmetric and difference maps, with the site marked."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from symstat.report.pixels import in_grey, in_signed_colours, side_by_side, tinted
from symstat.report.style import FONT_POINTS, RED, place, write
from symstat.results.folder import StoredResult

_MAPS = {"symmetric.mrc": "Symmetric", "asymmetric.mrc": "Asymmetric", "difference.mrc": "Difference"}
_VIEWS = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the coordinates that run across, up and into the picture


def _marked(result: StoredResult) -> dict[str, Any]:
    """The first site, or the region that differs most."""
    return (result.summary.get("sites") or result.summary["regions"])[0]


def draw_variation(figure: Figure, result: StoredResult) -> None:
    symmetric, variation = result.image("symmetric.mrc"), result.image("variation.mrc")
    size, pixel_angstrom = len(symmetric), result.summary["pixel_size_angstrom"]
    voxel = np.rint(np.array(_marked(result)["position_angstrom"]) / pixel_angstrom).astype(int) + size // 2
    edges = (np.array([0, size]) - size // 2 - 0.5) * pixel_angstrom
    for panel, (across, up, depth) in enumerate(_VIEWS):
        grey = in_grey(symmetric.take(voxel[depth], axis=2 - depth), *np.quantile(symmetric, [0.01, 0.999]))
        strength = np.clip(variation.take(voxel[depth], axis=2 - depth) / variation.max() * 1.3 - 0.45, 0, 0.8)
        axes = place(figure, (0.75, 0.55, 0.1, 0.35), (panel / 3, (panel + 1) / 3))
        axes.imshow(tinted(0.8 * grey, strength), extent=(*edges, *edges), origin="lower", interpolation="bilinear")
        axes.set(xlabel=f"{'xyz'[across]} (Å)", ylabel=f"{'xyz'[up]} (Å)")
        axes.set_title(
            f"Slice at {'xyz'[depth]} = {(voxel[depth] - size // 2) * pixel_angstrom:.0f} Å", fontsize=FONT_POINTS
        )


def draw_slices(figure: Figure, result: StoredResult) -> None:
    size, pixel_angstrom = result.summary["working_size"], result.summary["pixel_size_angstrom"]
    position = np.array(_marked(result)["position_angstrom"])
    voxel = np.clip(np.rint(position / pixel_angstrom).astype(int) + size // 2, 0, size - 1)
    notes = [f"Slice at {name} = {(index - size // 2) * pixel_angstrom:.0f} Å" for name, index in zip("xyz", voxel)]
    _draw_views(figure, result, lambda volume, depth: volume.take(voxel[depth], axis=2 - depth), notes)


def draw_projections(figure: Figure, result: StoredResult) -> None:
    notes = [f"Seen along {name}" for name in "xyz"]
    _draw_views(figure, result, lambda volume, depth: volume.sum(axis=2 - depth), notes)


def _draw_views(
    figure: Figure, result: StoredResult, view: Callable[[np.ndarray, int], np.ndarray], notes: list[str]
) -> None:
    """A row for each view. In its first panel, data coordinates are the map's, in angstroms."""
    volumes = [result.image(name) for name in _MAPS]
    images = np.array([[view(volume, depth) for volume in volumes] for _, _, depth in _VIEWS])
    black, white = np.quantile(images[:, :2], [0.01, 0.999])
    full = 0.7 * np.abs(images[:, 2]).max()
    site, size, pixel_angstrom = _marked(result), images.shape[-1], result.summary["pixel_size_angstrom"]
    gap = max(size // 32, 1)
    start, step = -(size // 2 + 0.5) * pixel_angstrom, (size + gap) * pixel_angstrom
    tick = float(f"{0.27 * size * pixel_angstrom:.1g}")
    ticks = (-tick, 0, tick)
    top = 1 - 0.35 / figure.get_figheight()
    for row, ((across, up, depth), (symmetric, asymmetric, difference)) in enumerate(zip(_VIEWS, images)):
        axes = place(figure, (0.85, 0.52, 0.4, 0), up=(top * (2 - row) / 3, top * (3 - row) / 3))
        panels = [in_grey(symmetric, black, white), in_grey(asymmetric, black, white)]
        strip = side_by_side([*panels, in_signed_colours(difference, full)], gap)
        extent = start, start + strip.shape[1] * pixel_angstrom, start, start + size * pixel_angstrom
        axes.imshow(strip, extent=extent, origin="lower", interpolation="bilinear", aspect="equal")
        axes.set(frame_on=False, autoscale_on=False)
        axes.set_xticks([panel * step + at for panel in range(3) for at in ticks], [f"{at:g}" for at in ticks] * 3)
        axes.set_yticks(ticks, [f"{at:g}" for at in ticks])
        axes.tick_params(labelsize=FONT_POINTS - 1)
        axes.set_xlabel(f"{'xyz'[across]} (Å)", fontsize=FONT_POINTS, labelpad=1)
        axes.set_ylabel(f"{'xyz'[up]} (Å)", fontsize=FONT_POINTS)
        write(axes, 1.01, 0.5, notes[depth], transform=axes.transAxes, rotation=270, ha="left")
        for panel, title in enumerate(_MAPS.values()):
            centre = panel * step + site["position_angstrom"][across], site["position_angstrom"][up]
            radius = site["feature_radius_angstrom"] + pixel_angstrom
            axes.add_artist(Circle(centre, radius, fill=False, edgecolor=RED, linewidth=1.4, gid="site"))
            if row == 0:
                write(axes, panel * step, 1.04 * extent[3], title, va="bottom", fontsize=FONT_POINTS + 1)
