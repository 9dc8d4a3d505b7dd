"""The figures of subunits that move: maps along the path, and how the subunits are spread on it."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from symstat.report.curves import MARGINS_INCHES, key_above
from symstat.report.reading import of_fit_particles
from symstat.report.states import draw_sections
from symstat.report.style import BLUE, ORANGE, label_chart, place
from symstat.results.folder import StoredResult, motion_name


def draw_motion(figure: Figure, result: StoredResult) -> None:
    places = result.summary["motion"]["frame_places"][0]
    steps = range(0, len(places), 2)
    titles = [*(f"{places[step]:+.1f} s.d." for step in steps), "Last less first"]
    draw_sections(figure, result, [motion_name(step + 1) for step in steps], ["difference.mrc"], titles)


def draw_places(figure: Figure, result: StoredResult) -> None:
    motion, axes = result.summary["motion"], place(figure, MARGINS_INCHES)
    places, shares = np.array(motion["places"]), np.array(motion["shares"])
    step = places[1] - places[0]
    axes.bar(places, 100 * shares, 0.9 * step, color=BLUE, label="with the noise taken out")
    edges = np.append(places, places[-1] + step) - step / 2
    found = of_fit_particles(result, "motion").ravel()
    counts = np.histogram(np.clip(found, edges[0], edges[-1]), edges)[0]
    axes.plot(places, 100 * counts / len(found), "o-", color=ORANGE, label="each subunit's best guess")
    label_chart(axes, "Place along the path (standard deviations)", "Subunits (%)")
    key_above(axes)
