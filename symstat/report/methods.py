"""A methods paragraph for a paper, from a job's summary alone."""

from __future__ import annotations

from typing import Any

from symstat import __version__
from symstat.report.axes_words import axes_methods
from symstat.report.presentation import presentation_of
from symstat.report.set_words import set_methods
from symstat.report.words import analysed_count, counted

REFERENCE = (
    "Zhang, Q., Bao, C., Lin, H. and Hu, M. Averaging Orientations with Molecular Symmetry in Cryo-EM. "
    "arXiv:2301.05426."
)


def methods(summary: dict[str, Any]) -> str:
    analysed = analysed_count(summary)
    # No job knows what the refinement imposed. One that sought the symmetry names it in its own sentences.
    sought = "candidates" in summary or summary["job"] == "refine"
    under = "" if sought else f"under {summary['symmetry']} symmetry "
    opening = (
        f"{counted(analysed, 'particle')} "
        f"{'was' if analysed == 1 else 'were'} analysed {under}with symstat "
        f"{summary.get('symstat_version', __version__)}."
    )
    own = presentation_of(summary).methods(summary, summary["parameters"])
    return " ".join([opening, *axes_methods(summary), *set_methods(summary), *own])
