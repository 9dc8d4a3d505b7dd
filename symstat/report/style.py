"""Colours and the placing of axes. Places are worked out here, as matplotlib's layout engines are slow."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

RED, BLUE, ORANGE, GREY, INK = "#ff2a1f", "#0072b2", "#e69f00", "#bbbbbb", "#222222"
# Paul Tol's muted colours and the orange of Okabe and Ito, which stay apart in each kind of colour blindness.
PALETTE = ("#88ccee", "#cc6677", "#ddcc77", "#117733", "#332288", "#aa4499", "#44aa99", "#999933", "#882255", ORANGE)
MORE_DENSITY, LESS_DENSITY = np.array([1.0, 0.85, 0.1]), np.array([0.2, 0.62, 1.0])
FONT_POINTS = 10
LABEL_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def blank_figure(figure: Figure | None, size_inches: tuple[float, float]) -> Figure:
    """The given figure, cleared and at its own size, or else a new one."""
    if figure is None:
        figure = Figure(size_inches, dpi=100)
        FigureCanvasAgg(figure)
    figure.clear()
    figure.set_facecolor("white")
    return figure


def place(
    figure: Figure,
    margins_inches: tuple[float, float, float, float],
    across: tuple[float, float] = (0, 1),
    up: tuple[float, float] = (0, 1),
) -> Axes:
    """Axes in a part of the figure, less margins to the left, bottom, right and top."""
    size, room = figure.get_size_inches(), np.array([across[1] - across[0], up[1] - up[0]])
    margins = np.reshape(margins_inches, (2, 2)) / size
    margins /= np.maximum(margins.sum(axis=0) / (0.7 * room), 1)  # a small window keeps some room to draw in
    (width, height), (left, bottom) = room - margins.sum(axis=0), margins[0]
    return figure.add_axes((across[0] + left, up[0] + bottom, width, height))


def label_chart(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set_xlabel(x_label, fontsize=FONT_POINTS)
    axes.set_ylabel(y_label, fontsize=FONT_POINTS)
    axes.tick_params(labelsize=FONT_POINTS - 1)
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    for side in ("top", "right"):
        axes.spines[side].set_visible(False)


def write(axes: Axes, x: float, y: float, text: str, **look: Any) -> None:
    axes.text(x, y, text, **{"fontsize": FONT_POINTS, "color": INK, "ha": "center", "va": "center", **look})


def markers(axes: Axes, places: np.ndarray, gid: str, **look: Any) -> Line2D:
    """Equal markers at (N, 2) places. They draw far faster than a scatter plot."""
    return axes.plot(*places.T, **{"linestyle": "", "marker": "o", "gid": gid, **look})[0]


def label_beside(axes: Axes, place: np.ndarray, text: str, offset_points: tuple[float, float]) -> None:
    label = axes.annotate(text, (place[0], place[1]), offset_points, textcoords="offset points", bbox=LABEL_BOX)
    label.set(fontsize=FONT_POINTS - 1, color=INK, zorder=7)


def red_box(axes: Axes, x: float, y: float, side: float, size: int, left: float = 0, known: bool = False) -> None:
    """A box about pixel place (x, y), cut to a panel of `size` pixels whose first column is at `left`.

    One that only marks a `known` site is dashed and white.
    """
    (x0, y0), (x1, y1) = np.clip(np.array([x, y]) + np.array([[-side], [side]]) / 2, 0, size - 1)
    box = Rectangle((left + x0, y0), x1 - x0, y1 - y0, fill=False, edgecolor=RED, linewidth=1.4, gid="highlight")
    if known:
        box.set(edgecolor="white", linestyle=(0, (3, 2)), linewidth=1.1)
    axes.add_artist(box)


def heading(figure: Figure, text: str) -> None:
    figure.text(0.5, 1 - 0.08 / figure.get_figheight(), text, ha="center", va="top", fontsize=FONT_POINTS + 1)


def key_below(figure: Figure, handles: list[Any]) -> None:
    if handles:
        figure.legend(handles=handles, loc="lower center", ncol=len(handles), frameon=False, fontsize=FONT_POINTS)


def scale_bar(axes: Axes, size: int, pixel_angstrom: float, on_top: bool = False) -> None:
    """A bar of a round length in a left corner of an image whose first row is at the top."""
    most = 0.4 * size * pixel_angstrom
    decade = 10 ** np.floor(np.log10(most))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= most)
    x, y, inward = 0.04 * size, (0.04 if on_top else 0.94) * size, (0.04 if on_top else -0.02) * size
    axes.plot([x, x + length / pixel_angstrom], [y, y], color="white", lw=2.5, solid_capstyle="butt", gid="scale")
    look = {"color": "white", "ha": "left", "va": "top" if on_top else "bottom", "fontsize": FONT_POINTS - 2}
    write(axes, x, y + inward, f"{length:g} Å", **look)
