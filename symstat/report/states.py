"""The figures of `subunits`: the states' maps, their counts and arrangements, and the labels' certainty."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from symstat.report.curves import MARGINS_INCHES, histogram, key_above
from symstat.report.pixels import in_grey, in_signed_colours, side_by_side
from symstat.report.reading import of_fit_particles
from symstat.report.style import BLUE, FONT_POINTS, INK, ORANGE, RED, label_chart, place, write
from symstat.results.folder import StoredResult, difference_name
from symstat.results.populations import label_of

STATE_COLOURS = ("#cccccc", ORANGE, BLUE, RED, "#009e73", "#cc79a7")
_SHOWN_ANGSTROM = 70.0


def draw_states(figure: Figure, result: StoredResult) -> None:
    states = result.summary["states"]
    numbers, titles = range(1, len(states) + 1), [f"State {own['number']}: {own['share']:.0%}" for own in states]
    titles += [f"{number} less 1" for number in numbers[1:]]
    draw_sections(figure, result, [f"state{n}.mrc" for n in numbers], [*map(difference_name, numbers[1:])], titles)


def draw_sections(
    figure: Figure, result: StoredResult, maps: list[str], differences: list[str], titles: list[str]
) -> None:
    """Draw three thin sections through the site for each file: the maps in grey, and the differences in colour."""
    summary, names = result.summary, [*maps, *differences]
    pixel, size = summary["pixel_size_angstrom"], summary["working_size"]
    voxel = np.rint(np.array(summary["site"]["position_angstrom"]) / pixel).astype(int) + size // 2
    reach = max(round(_SHOWN_ANGSTROM / pixel), 8)
    window = tuple(slice(at, at + 2 * reach + 1) for at in voxel[::-1])
    cubes = np.array([np.pad(result.image(name), reach)[window] for name in names])
    slabs = [cubes.take(range(reach - 1, reach + 2), axis=3 - depth).mean(axis=3 - depth) for depth in (2, 1, 0)]
    black, white = np.quantile(np.array(slabs)[:, : len(maps)], [0.01, 0.999])
    full, top = 0.8 * np.abs(np.array(slabs)[:, len(maps) :]).max(), 1 - 0.35 / figure.get_figheight()
    for row, (slab, depth) in enumerate(zip(slabs, (2, 1, 0))):
        panels = [in_grey(own, black, white) for own in slab[: len(maps)]]
        strip = side_by_side([*panels, *(in_signed_colours(own, full) for own in slab[len(maps) :])], 1)
        axes = place(figure, (0.45, 0.08, 0.1, 0), up=(top * (2 - row) / 3, top * (3 - row) / 3))
        axes.imshow(strip, origin="lower", interpolation="bilinear")
        axes.set(frame_on=False, xticks=[], yticks=[], autoscale_on=False)
        axes.set_ylabel(f"{'xyz'[depth]} = {(voxel[depth] - size // 2) * pixel:.0f} Å", fontsize=FONT_POINTS)
        for column, title in enumerate(titles if row == 0 else []):
            write(axes, column * (2 * reach + 2) + reach, 2 * reach + 1, title, va="bottom", fontsize=FONT_POINTS + 1)
    axes.plot([2, 2 + 25 / pixel], [2, 2], color="white", linewidth=2)
    write(axes, 2 + 12.5 / pixel, 2.5, "25 Å", va="bottom", color="white")


def _beside_independent(axes: Axes, places: np.ndarray, found: np.ndarray, expected: np.ndarray, label: str) -> None:
    axes.bar(places, 100 * found, color=BLUE, label="found")
    axes.plot(places, 100 * expected, "o", color=ORANGE, markeredgecolor=INK, label="independent")
    label_chart(axes, label, "Particles (%)")
    key_above(axes)


def draw_counts(figure: Figure, result: StoredResult) -> None:
    states = result.summary["states"][1:]
    for index, state in enumerate(states):
        counts, binomial = np.array(state["counts"]), np.array(state["binomial"])
        seen = np.flatnonzero(np.maximum(counts, binomial) >= (1e-3 if len(counts) > 13 else 0))
        shown = np.arange(seen[0], seen[-1] + 1)
        axes = place(figure, MARGINS_INCHES, (index / len(states), (index + 1) / len(states)))
        _beside_independent(axes, shown, counts[shown], binomial[shown], f"Subunits in state {state['number']}")
        axes.xaxis.set_major_locator(MaxNLocator(12 // len(states) + 1, integer=True))


def draw_arrangements(figure: Figure, result: StoredResult) -> None:
    entries, axes = result.summary["arrangements"], place(figure, (0.95, 1.6, 0.25, 0.4))
    numbers, shares, expected = (np.array([own[key] for own in entries]) for key in ("number", "share", "independent"))
    _beside_independent(axes, numbers, shares, expected, "")
    axes.set(xticks=numbers, xlim=(0.4, len(entries) + 0.6))
    long = len(entries) * len(label_of(entries[0])) > 90
    axes.set_xticklabels(map(label_of, entries), rotation=90 if long else 0, fontsize=FONT_POINTS - 2 * long)
    rings = place(figure, (0.95, 0.05, 0.25, figure.get_figheight() - 0.85))
    rings.set(xlim=axes.get_xlim(), ylim=(-0.4, 0.4))
    rings.set_axis_off()
    # Seen along the main axis; copies below the middle make an inner ring.
    positions, axis = np.array(result.summary["site"]["copy_positions_angstrom"]), result.group.axes[0][0]
    across = np.linalg.svd(axis[None])[2][1:]
    angles, heights = np.arctan2(*(positions @ across.T).T), positions @ axis
    radii = np.where(heights >= heights.mean() - 0.2, 1, 0.5)
    step_inches = (figure.get_figwidth() - 1.2) / (len(entries) + 0.2)
    inches = min(0.2, 0.33 * step_inches)
    for number, entry in zip(numbers, entries):
        x, y = number + radii * inches / step_inches * np.sin(angles), radii * inches * np.cos(angles)
        colours = [STATE_COLOURS[state - 1] for state in entry["states"]]
        rings.scatter(x, y, (100 * inches / np.sqrt(len(x))) ** 2, colours, edgecolors=INK, linewidths=0.5)


def draw_certainty(figure: Figure, result: StoredResult) -> None:
    values = of_fit_particles(result, "state_probability")
    axes, site = place(figure, MARGINS_INCHES), result.summary["site"]
    distinct = values[:, :: values.shape[1] // site["copies"]] if site["on_axis"] else values
    histogram(axes, np.clip(distinct, 0, 1).ravel(), 20, 1.0, "Probability that a subunit's label is right")
    axes.set_ylabel("Subunits")
