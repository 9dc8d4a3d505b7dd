"""What the report says of `stats`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    CITATION,
    MEAN_METHODS,
    METRICS,
    SPACES,
)
from symstat.report.presentation import Presentation
from symstat.report.words import counted, euler_angles, percent

_EVEN = 0.9  # of the spread of uniform views


def _verdict(summary: dict[str, Any]) -> str:
    space = summary["parameters"]["space"]
    lines = [f"{counted(summary['count'], 'particle')} under {summary['symmetry']}: {_mean(summary, space)}."]
    if uniform := summary.get("uniform_spread_degrees"):
        compared = f"Uniform views would give a spread of {uniform:.1f}°"
        if summary["spread_degrees"] > _EVEN * uniform:
            lines[0] = f"The views spread about as widely as uniform ones, so their mean says little. {lines[0]}"
        lines[0] += f" {compared}."
    for entry in summary.get("classes", ()):
        lines.append(f"Class {entry['number']}, {counted(entry['count'], 'particle')}: {_mean(entry, space)}.")
    if "comparison" in summary:
        other = summary["comparison"]
        lines.append(
            f"Against the other refinement, {counted(other['count'], 'shared particle')}: median difference "
            f"{other['median_degrees']:.1f}°, rms {other['rms_degrees']:.1f}°, "
            f"{percent(other['share_within_5_degrees'])} within 5°."
        )
    return "\n".join(lines)


def _mean(entry: dict[str, Any], space: str) -> str:
    return (
        f"mean {space} at {euler_angles(entry['euler_degrees'], space)}; spread {entry['spread_degrees']:.1f}° rms; "
        f"variance {entry['variance']:.5g} (lower bound {entry['lower_bound']:.5g})"
    )


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = [
        f"The mean and variance of the {SPACES[parameters['space']]} were computed as defined by {CITATION}, with "
        f"the {METRICS[parameters['metric']]} to the nearest symmetry mate.",
        f"The mean was found {MEAN_METHODS[parameters['method']]}.",
    ]
    if "classes" in summary:
        sentences.append("Each class was also treated by itself.")
    if "comparison" in summary:
        sentences.append(
            f"The {counted(summary['comparison']['count'], 'particle')} shared with a second refinement were compared "
            "by the smallest angle between their symmetry mates."
        )
    return sentences


def _figures(summary: dict[str, Any]) -> list[str]:
    return ["unit", "sphere", "spread", *(["comparison"] if "comparison" in summary else [])]


_EXPLANATION = (
    "With symmetry, several orientations (the symmetry mates) give the same image, so each particle counts with its "
    "mate nearest the mean. The spread is the typical angle to the mean, and the variance is the mean squared "
    "distance to it. No other mean can give a variance under the lower bound; where the two agree, this mean is "
    "proven the best."
)
PRESENTATION = Presentation(
    "Mean and spread of the orientations", _verdict, _methods, _figures, explanation=lambda _: _EXPLANATION
)
