"""Flat maps of directions: the two hemispheres, and one asymmetric unit. Both keep areas true."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from symstat.report.style import FONT_POINTS, INK, LABEL_BOX, label_chart, markers, place, write
from symstat.symmetry import PointGroup

_LENS = Path.unit_circle().transformed(Affine2D().scale(0.5, 1))
_DISC_OFFSET = 1.3  # from the middle of the figure to the centre of a hemisphere of radius 1


class UnitChart:
    """A sinusoidal map with the main axis at the top: y is the angle from that axis, x the arc round it."""

    def __init__(self, group: PointGroup) -> None:
        self.group = group
        self.pole: np.ndarray = group.axes[0][0] if group.axes else np.array([0.0, 0, 1])
        self.fold = group.axes[0][1] if group.axes else 1
        front = group.unit_centre if group.axes else np.array([1.0, 0, 0])
        front = front - (front @ self.pole) * self.pole
        self.front = front / np.linalg.norm(front)
        self.east = np.cross(self.pole, self.front)

    def flatten(self, points: np.ndarray) -> np.ndarray:
        """(N, 2) places in degrees for (N, 3) points of the unit."""
        front, east = points @ self.front, points @ self.east
        polar = np.arctan2(np.hypot(front, east), points @ self.pole)
        return np.degrees(np.stack([np.arctan2(east, front) * np.sin(polar), polar], axis=-1))

    def places(self, points: np.ndarray) -> np.ndarray:
        """The same for points anywhere, by their copies in the unit."""
        return self.flatten(self.group.to_asymmetric_unit(points))

    def directions(self, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
        level = np.cos(azimuth)[..., None] * self.front + np.sin(azimuth)[..., None] * self.east
        return np.cos(polar)[..., None] * self.pole + np.sin(polar)[..., None] * level

    def lower_edge(self, azimuth: np.ndarray) -> np.ndarray:
        """The polar angle, in radians, at which a meridian leaves the unit."""
        normals = self.group.unit_centre - self.group.matrices @ self.group.unit_centre
        normals = normals[normals @ self.pole > 1e-9]
        level = self.directions(np.full_like(azimuth, np.pi / 2), azimuth)
        return np.arctan2(normals @ self.pole, -level @ normals.T).min(axis=1, initial=np.pi)

    @property
    def half_width(self) -> float:
        return np.pi / self.fold * (1 - 1e-9)  # just short, so that each side of C1's seam keeps its sign

    def outline(self) -> np.ndarray:
        """(N, 3) directions round the unit's edge."""
        azimuth = np.linspace(-self.half_width, self.half_width, 61)
        edge, down = self.lower_edge(azimuth), np.linspace(0, 1, 61)
        polar = np.concatenate([down * edge[0], edge, down[::-1] * edge[-1]])
        return self.directions(polar, np.concatenate([np.full(61, azimuth[0]), azimuth, np.full(61, azimuth[-1])]))

    def draw(self, axes: Axes) -> list[Line2D]:
        """The outline, the axis symbols and the scales. Returns the symbols for a key."""
        x, y = self.flatten(self.outline()).T
        axes.plot(x, y, color=INK, linewidth=0.9, zorder=3)
        stretch = max(0.7 * y.max() / np.ptp(x), 1)  # a thin unit is widened, which keeps areas in proportion
        axes.set(xlim=(-1.1 * x.max(), 1.1 * x.max()), ylim=(1.05 * y.max(), -0.05 * y.max()), aspect=1 / stretch)
        pole = f"the {self.fold}-fold axis" if self.group.axes else "z"
        label_chart(axes, f"Arc round {pole} (°)", f"Angle from {pole} (°)")
        symbols = []
        for fold, ends in axis_ends(self.group).items():
            nearness = ends @ (self.group.matrices @ self.group.unit_centre).T
            inside = ends[nearness[:, 0] >= nearness.max(axis=1) - 1e-6]
            symbols.append(_mark_axes(axes, self.flatten(inside), fold, 13))
        return symbols


def axis_ends(group: PointGroup) -> dict[int, np.ndarray]:
    """For each fold, the (N, 3) directions of both ends of its axes."""
    folds = dict.fromkeys(fold for _, fold in group.axes)
    return {
        fold: np.array([sign * axis for axis, own in group.axes if own == fold for sign in (1, -1)]) for fold in folds
    }


def _mark_axes(axes: Axes, places: np.ndarray, fold: int, points: float) -> Line2D:
    marker = MarkerStyle(_LENS if fold == 2 else Path.unit_regular_polygon(min(fold, 24)))
    line = markers(axes, places, f"axes-{fold}", marker=marker, markersize=points, color="black", zorder=4)
    line.set(markeredgecolor="white", markeredgewidth=0.8, clip_on=False, label=f"{fold}-fold axis")
    return line


def on_hemispheres(directions: np.ndarray, north: np.ndarray | None = None) -> np.ndarray:
    """(N, 2) places on two Lambert discs: the left seen from +z, the right from -z after a half turn about y."""
    x, y, z = directions.T
    side = np.where(z >= 0 if north is None else north, 1, -1)
    scale = 1 / np.sqrt(1 + np.abs(z))
    return np.stack([side * (x * scale - _DISC_OFFSET), y * scale], axis=1)


def draw_hemispheres(figure: Figure, group: PointGroup) -> tuple[Axes, list[Line2D]]:
    """Empty discs with lines of rot and tilt, the symmetry axes and one unit's outline; and the entries of a key."""
    axes = place(figure, (0.1, 0.4, 0.1, 0.1))
    axes.set(xlim=(-2 * _DISC_OFFSET - 0.1, 2 * _DISC_OFFSET + 0.1), ylim=(-1.16, 1.34), aspect="equal")
    axes.set_axis_off()
    key, taken = [], [np.zeros((1, 2))]
    for fold, ends in axis_ends(group).items():
        upper, lower = ends[ends[:, 2] > -1e-9], ends[ends[:, 2] < 1e-9]  # an axis on the rim shows on both discs
        taken.append(np.concatenate([on_hemispheres(upper, np.array(True)), on_hemispheres(lower, np.array(False))]))
        key.append(_mark_axes(axes, taken[-1], fold, 10 if len(ends) < 80 else 5))
    _draw_grid(axes, np.concatenate(taken))
    if group.order > 1:
        outline, pieces = UnitChart(group).outline(), []
        for side in (1, -1):
            if (side * np.append(outline[:, 2], group.unit_centre[2])).max() > 1e-6:
                hidden = side * outline[:, 2:] < -1e-6
                pieces.append(np.where(hidden, np.nan, on_hemispheres(outline, np.array(side > 0))))
                pieces.append(np.full((1, 2), np.nan))
        key += axes.plot(*np.concatenate(pieces).T, color="black", linewidth=1.5, zorder=3, label="asymmetric unit")
    return axes, key


def _draw_grid(axes: Axes, taken: np.ndarray) -> None:
    """Rings of tilt, labelled clear of the (N, 2) places that are taken."""
    turn = np.linspace(0, 2 * np.pi, 121)
    for side, title in ((1, "Seen from +z: tilt 0° to 90°"), (-1, "Seen from -z: tilt 90° to 180°")):
        centre = -side * _DISC_OFFSET
        write(axes, centre, 1.26, title, fontsize=FONT_POINTS + 1)
        for tilt in (30, 60, 90):
            radius = np.sqrt(2) * np.sin(np.radians(tilt) / 2)
            ring = np.stack([centre + radius * np.cos(turn), radius * np.sin(turn)], axis=1)
            axes.plot(*ring.T, color="#777777", linewidth=0.6, zorder=3)
            if tilt < 90:
                label = f"tilt {90 + side * (tilt - 90)}°"
                lower = ring[70:111]
                x, y = lower[np.linalg.norm((lower[:, None] - taken) * [0.5, 1], axis=2).min(axis=1).argmax()]
                write(axes, x, y, label, fontsize=FONT_POINTS - 2, bbox=LABEL_BOX, zorder=3.5)
        for x, y, label in ((1.16, 0, "+x\nrot 0°"), (0, 1.1, "+y, rot 90°"), (0, -1.11, "-y, rot -90°")):
            write(axes, centre + side * x, y, label, fontsize=FONT_POINTS - 1)
        write(axes, centre - side * 1.21, 0, "-x\nrot 180°", fontsize=FONT_POINTS - 1)
