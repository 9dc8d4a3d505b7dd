"""The chart of how well each candidate for the point group holds."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from symstat.report.style import BLUE, FONT_POINTS, GREY, INK, ORANGE, key_below, label_chart, place, write
from symstat.report.words import FITS
from symstat.results.folder import StoredResult

_COLOURS = {"exact": BLUE, "approximate": ORANGE, "none": GREY}
_MOST_BARS = 12


def candidates_inches(result: StoredResult) -> tuple[float, float]:
    return 10, 1.3 + 0.32 * min(len(result.summary["candidates"]), _MOST_BARS)


def draw_candidates(figure: Figure, result: StoredResult) -> None:
    candidates, axes = result.summary["candidates"][:_MOST_BARS], place(figure, (0.95, 0.95, 0.25, 0.15))
    holds, errors = (np.array([own[key] for own in candidates]) for key in ("holds", "error"))
    rows, colours = np.arange(len(candidates)), [_COLOURS[own["fit"]] for own in candidates]
    axes.barh(rows, holds.clip(0), 0.7, xerr=errors, color=colours, ecolor=INK)
    axes.axvline(1, color=INK, linestyle=":", linewidth=1)
    axes.set(xlim=(0, 1.15), ylim=(len(rows) - 0.4, -0.6))
    label_chart(axes, "How well the group holds (1 is exact)", "")
    axes.set_yticks(rows, [own["symmetry"] for own in candidates], fontsize=FONT_POINTS)
    for row, value in zip(rows, holds):
        write(axes, 1.15, row, f"{value:.2f}", ha="right")
    present = {own["fit"] for own in candidates}
    key_below(figure, [Patch(color=colour, label=FITS[fit]) for fit, colour in _COLOURS.items() if fit in present])
