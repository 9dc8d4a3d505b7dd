"""Viewing directions, coloured by cluster or class, on the sphere and in one asymmetric unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from symstat.report.charts import UnitChart, draw_hemispheres, on_hemispheres
from symstat.report.reading import of_fit_particles
from symstat.report.style import (
    BLUE,
    FONT_POINTS,
    ORANGE,
    PALETTE,
    key_below,
    label_beside,
    label_chart,
    markers,
    place,
    write,
)
from symstat.results.folder import StoredResult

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
    directions, sets = of_fit_particles(result, "directions"), _sets(result)
    copies = result.group.matrices[: 1 if "asymmetric.mrc" in result.summary["files"] else None]
    rows, operators = np.divmod(_sample(len(directions) * len(copies), MOST_DOTS * (3 if sets else 1)), len(copies))
    shown = np.einsum("ni,nij->nj", directions[rows], copies[operators])
    _draw_dots(axes, on_hemispheres(shown), sets.colours_of(rows) if sets else None)
    key_below(figure, key + _draw_means(axes, result, sets, None))


def draw_unit(figure: Figure, result: StoredResult) -> None:
    chart, directions, sets = UnitChart(result.group), of_fit_particles(result, "directions"), _sets(result)
    axes = place(figure, (0.75, 0.95, 0.1, 0.15), (0, 0.64 if sets else 1))
    key = chart.draw(axes)
    rows = _sample(len(directions), MOST_DOTS)
    _draw_dots(axes, chart.places(directions[rows]), sets.colours_of(rows) if sets else None)
    key_below(figure, key + _draw_means(axes, result, sets, chart))
    if sets:
        _draw_sizes(place(figure, (0.85, 0.95, 0.15, 0.15), (0.64, 1)), sets)


def _sample(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _mean_directions(result: StoredResult, entries: list[dict[str, Any]]) -> np.ndarray:
    means = np.array([entry["mean"] for entry in entries])
    return result.group.to_asymmetric_unit(means[:, 2] if means.ndim == 3 else means)


def _sets(result: StoredResult) -> _Sets | None:
    name, size, noun = ("classes", "count", "class") if "mean" in result.summary else ("clusters", "size", "cluster")
    entries = result.summary.get(name)
    if not entries:
        return None
    numbers, sizes = np.array([(entry["number"], entry[size]) for entry in entries]).T
    means = _mean_directions(result, entries)
    return _Sets(noun, numbers, sizes, means, _distinct_colours(means), of_fit_particles(result, name))


def _distinct_colours(means: np.ndarray) -> np.ndarray:
    """Places in the palette. Each set takes the colour whose nearest use so far is farthest away."""
    nearness = np.full((len(PALETTE), len(means)), -2.0)
    colours = np.zeros(len(means), int)
    for index, mean in enumerate(means):
        colour = colours[index] = nearness[:, index].argmin()
        np.maximum(nearness[colour, index:], means[index:] @ mean, out=nearness[colour, index:])
    return colours


def _draw_dots(axes: Axes, places: np.ndarray, colours: np.ndarray | None) -> None:
    look = {"markersize": np.clip(260 / np.sqrt(len(places)), 2.4, 6), "markeredgewidth": 0, "rasterized": True}
    if colours is None:
        markers(axes, places, "directions", color=BLUE, alpha=0.5, **look)
        return
    for colour in np.unique(colours):
        markers(axes, places[colours == colour], "directions", color=PALETTE[colour], **look)


def _draw_means(axes: Axes, result: StoredResult, sets: _Sets | None, chart: UnitChart | None) -> list[Line2D]:
    flatten: Callable[[np.ndarray], np.ndarray] = chart.flatten if chart else on_hemispheres
    look = {"markeredgecolor": "black", "markeredgewidth": 0.7, "zorder": 5}
    key = []
    if sets:
        places, count = flatten(sets.means), len(sets.means)
        points = 5 if chart and count <= 200 else 3 if count <= 1000 else 1.5
        key.append(markers(axes, places, "means", markersize=points, color="white", label=f"{sets.noun} mean", **look))
        # On the sphere, one unit of a large group has no room for numbers.
        if count * (1 if chart else result.group.order / 2) <= _MOST_NUMBERED:
            for number, where in zip(sets.numbers, places):
                label_beside(axes, where, str(number), (5, 3))
    if "mean" in result.summary:
        mean = flatten(_mean_directions(result, [result.summary]))
        key.append(markers(axes, mean, "mean", marker="*", markersize=16, color=ORANGE, label="mean of all", **look))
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
