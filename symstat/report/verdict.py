"""A job's answer in plain sentences, from its summary alone."""

from __future__ import annotations

from typing import Any

from symstat.report.axes_words import axes_lines, wrong_symmetry
from symstat.report.methods import methods
from symstat.report.presentation import presentation_of
from symstat.report.set_words import set_lines
from symstat.report.words import only_aligned

__all__ = ["methods", "verdict"]


def verdict(summary: dict[str, Any]) -> str:
    """The answer on the first line. Classes, a comparison, further sites or the input's flaws follow, one a line."""
    presentation = presentation_of(summary)
    if summary.get("fitting_symmetry"):
        return wrong_symmetry(summary, presentation.under_wrong_symmetry)
    axes = [] if only_aligned(summary) else axes_lines(summary)
    return "\n".join([presentation.verdict(summary), *set_lines(summary), *axes])
