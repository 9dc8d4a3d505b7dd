"""Histograms and curves: spread, disagreement, confidence, copies and the FSC."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from symstat.imaging.reconstruction import FSC_CUTOFF
from symstat.report.reading import mapped_array, of_fit_particles
from symstat.report.style import BLUE, FONT_POINTS, INK, ORANGE, label_chart, place
from symstat.results.folder import StoredResult

MARGINS_INCHES = (0.95, 0.6, 0.25, 0.4)


def draw_spread(figure: Figure, result: StoredResult) -> None:
    angles = mapped_array(result, "angles_to_mean_degrees")
    axes = place(figure, MARGINS_INCHES)
    whose = "its class's" if "classes" in result.summary else "the"
    _angle_histogram(axes, angles, f"Angle from a particle to {whose} mean (°)")
    _mark(axes, "rms", float(np.sqrt(np.mean(np.square(angles, dtype=float)))))


def draw_comparison(figure: Figure, result: StoredResult) -> None:
    axes = place(figure, MARGINS_INCHES)
    _angle_histogram(axes, mapped_array(result, "disagreement_degrees"), "Angle between the two refinements (°)")
    _mark(axes, "median", result.summary["comparison"]["median_degrees"])


def draw_confidence(figure: Figure, result: StoredResult) -> None:
    if "sites" in result.summary:
        panels = {
            "feature_probability": "Probability of having the feature",
            "site_probability": "Probability that the pose puts it on the site",
        }
    else:
        panels = {
            "feature_probability": "Probability of having the structure",
            "mate_probability": "Probability that the pose is the true one",
        }
    for index, (name, label) in enumerate(panels.items()):
        axes = place(figure, MARGINS_INCHES, (index / 2, (index + 1) / 2))
        histogram(axes, np.clip(of_fit_particles(result, name), 0, 1), 20, 1.0, label)


def draw_copies(figure: Figure, result: StoredResult) -> None:
    copies = result.summary["sites"][0]["copies"]
    percentages = 100 * np.array(copies["distribution"])
    last = max(int(np.flatnonzero(percentages >= 1e-3 * percentages.max())[-1]) + 1, 2)
    axes = place(figure, MARGINS_INCHES)
    axes.bar(np.arange(len(percentages))[: last + 1], percentages[: last + 1], color=BLUE)
    label_chart(axes, "Copies of the feature on one particle", "Particles (%)")
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.axvline(copies["mean"], color=ORANGE, linestyle="--", label=f"mean {copies['mean']:.1f}")
    key_above(axes)


def draw_fsc(figure: Figure, result: StoredResult) -> None:
    axes, frequencies = place(figure, MARGINS_INCHES), mapped_array(result, "fsc_frequencies")
    curves = (
        ("fsc", "resolution_angstrom", "whole particle", BLUE, "-"),
        (
            "fsc_site",
            "site_resolution_angstrom",
            "round the site" if "sites" in result.summary else "where it differs",
            ORANGE,
            "--",
        ),
    )
    lowest = 0.0
    for name, resolution, label, colour, line in curves:
        values, angstrom = mapped_array(result, name), result.summary[resolution]
        if values[1:].min() >= FSC_CUTOFF:
            label += ": reaches the working limit"
        elif angstrom:
            label += f": {angstrom:.1f} Å"
        axes.plot(frequencies, values, color=colour, linestyle=line, linewidth=2, label=label, gid=name)
        lowest = min(lowest, values.min())
    axes.axhline(FSC_CUTOFF, color=INK, linestyle=":", linewidth=1, label=f"{FSC_CUTOFF}")
    axes.set(xlim=(0, frequencies[-1]), ylim=(lowest - 0.03, 1.03))
    label_chart(axes, "Spatial frequency (1/Å), with the resolution", "FSC, not gold standard")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g} ({1 / value:.3g} Å)" if value > 0 else "0")
    key_above(axes)


def histogram(axes: Axes, values: np.ndarray, bins: int, most: float, label: str) -> None:
    counts, edges = np.histogram(values, bins, (0, most))
    axes.stairs(counts, edges, fill=True, color=BLUE, gid="histogram")
    axes.set_xlim(0, most)
    label_chart(axes, label, "Particles")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter("{x:,.0f}")


def _angle_histogram(axes: Axes, degrees: np.ndarray, label: str) -> None:
    bins = int(np.clip(np.sqrt(len(degrees)), 20, 80))
    histogram(axes, degrees, bins, max(1.02 * float(degrees.max()), 1.0), label)


def _mark(axes: Axes, name: str, degrees: float) -> None:
    axes.axvline(degrees, color=ORANGE, linestyle="--", linewidth=2, label=f"{name} {degrees:.1f}°")
    key_above(axes)


def key_above(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=3, frameon=False, fontsize=FONT_POINTS, borderaxespad=0)
