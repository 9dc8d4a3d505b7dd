"""Viewing directions, coloured by cluster or class, on the sphere and in one asymmetric unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from symstat.jobs.result import StoredResult
from symstat.report.charts import UnitChart, draw_hemispheres, on_hemispheres
from symstat.report.reading import mapped_array
from symstat.report.style import BLUE, FONT_POINTS, LABEL_BOX, ORANGE, PALETTE, key_below, label_chart, place, write

MOST_DOTS = 15_000
_MOST_NUMBERED = 45


@dataclass(frozen=True)
class _Sets:
    """The clusters or classes of a result, by rising number. `means` are directions in the asymmetric unit."""

    noun: str
    numbers: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    colours: np.ndarray
    labels: np.ndarray

    def colours_of(self, rows: np.ndarray) -> np.ndarray:
        return self.colours[np.searchsorted(self.numbers, self.labels[rows])]


def draw_sphere(figure: Figure, result: StoredResult) -> None:
    """Each direction stands for all its symmetry copies, unless `locate` has chosen among them."""
    axes, key = draw_hemispheres(figure, result.group)
    directions, sets = mapped_array(result, "directions"), _sets(result)
    copies = result.group.matrices[: 1 if result.summary.get("detected") else None]
    rows, operators = np.divmod(_sample(len(directions) * len(copies)), len(copies))
    shown = np.einsum("ni,nij->nj", directions[rows], copies[operators])
    _draw_dots(axes, on_hemispheres(shown), sets.colours_of(rows) if sets else None)
    key_below(figure, key + _draw_means(axes, result, sets, None))


def draw_unit(figure: Figure, result: StoredResult) -> None:
    chart, directions, sets = UnitChart(result.group), mapped_array(result, "directions"), _sets(result)
    axes = place(figure, (0.75, 0.95, 0.1, 0.15), (0, 0.64 if sets else 1))
    key = chart.draw(axes)
    rows = _sample(len(directions))
    _draw_dots(axes, chart.places(directions[rows]), sets.colours_of(rows) if sets else None)
    key_below(figure, key + _draw_means(axes, result, sets, chart))
    if sets:
        _draw_sizes(place(figure, (0.85, 0.95, 0.15, 0.15), (0.64, 1)), sets)


def _sample(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, MOST_DOTS), replace=False))


def _mean_directions(result: StoredResult, entries: list[dict]) -> np.ndarray:
    means = np.array([entry["mean"] for entry in entries])
    return result.group.to_asymmetric_unit(means[:, 2] if means.ndim == 3 else means)


def _sets(result: StoredResult) -> _Sets | None:
    name, size, noun = ("classes", "count", "class") if result.job == "stats" else ("clusters", "size", "cluster")
    entries = result.summary.get(name)
    if not entries:
        return None
    numbers, sizes = np.array([(entry["number"], entry[size]) for entry in entries]).T
    means = _mean_directions(result, entries)
    return _Sets(noun, numbers, sizes, means, _distinct_colours(means), mapped_array(result, name))


def _distinct_colours(means: np.ndarray) -> np.ndarray:
    """Places in the palette. Each set takes the colour whose nearest use so far is farthest away."""
    nearness = np.full((len(PALETTE), len(means)), -2.0)
    colours = np.zeros(len(means), int)
    for index, mean in enumerate(means):
        colour = colours[index] = nearness[:, index].argmin()
        np.maximum(nearness[colour, index:], means[index:] @ mean, out=nearness[colour, index:])
    return colours


def _draw_dots(axes: Axes, places: np.ndarray, colours: np.ndarray | None) -> None:
    """One line of markers per colour, which draws far faster than a scatter plot."""
    look = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "gid": "directions", "rasterized": True}
    points = float(np.clip(260 / np.sqrt(len(places)), 2.4, 6))
    if colours is None:
        axes.plot(*places.T, color=BLUE, alpha=0.5, markersize=points, **look)
        return
    for colour in np.unique(colours):
        axes.plot(*places[colours == colour].T, color=PALETTE[colour], markersize=points, **look)


def _draw_means(axes: Axes, result: StoredResult, sets: _Sets | None, chart: UnitChart | None) -> list[Line2D]:
    flatten = chart.flatten if chart else on_hemispheres
    look = {"linestyle": "", "markeredgecolor": "black", "markeredgewidth": 0.7}
    key = []
    if sets:
        places, count = flatten(sets.means), len(sets.means)
        points = 5 if chart and count <= 200 else 3 if count <= 1000 else 1.5
        label = f"{sets.noun} mean"
        key += axes.plot(*places.T, marker="o", markersize=points, color="white", label=label, gid="means", **look)
        key[-1].set_zorder(5)
        # On the sphere, one unit of a large group has no room for numbers.
        if count * (1 if chart else result.group.order / 2) <= _MOST_NUMBERED:
            for number, (x, y) in zip(sets.numbers, places):
                axes.annotate(
                    str(number), (x, y), (5, 3), textcoords="offset points", fontsize=FONT_POINTS - 1, bbox=LABEL_BOX
                ).set_zorder(5)
    if result.job == "stats":
        mean = flatten(_mean_directions(result, [result.summary]))
        key += axes.plot(*mean.T, marker="*", markersize=16, color=ORANGE, label="mean of all", gid="mean", **look)
        key[-1].set_zorder(6)
    return key


def _draw_sizes(axes: Axes, sets: _Sets) -> None:
    half = 0.4 if len(sets.numbers) <= 60 else 0.5
    bars = [
        [(0, number - half), (size, number - half), (size, number + half), (0, number + half)]
        for number, size in zip(sets.numbers, sets.sizes)
    ]
    colours = [PALETTE[colour] for colour in sets.colours]
    axes.add_collection(PolyCollection(bars, facecolors=colours, linewidths=0, gid="sizes"), autolim=False)
    axes.set(xlim=(0, 1.25 * sets.sizes.max()), ylim=(sets.numbers[-1] + 0.7, sets.numbers[0] - 0.7))
    label_chart(axes, "Particles", sets.noun.capitalize())
    axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
    if sets.numbers[-1] - sets.numbers[0] < 20:
        axes.set_yticks(sets.numbers)
        for number, size in zip(sets.numbers, sets.sizes):
            write(axes, size, number, f" {size:,}", ha="left", fontsize=FONT_POINTS - 1)
