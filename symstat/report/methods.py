"""A methods paragraph for a paper, from a job's summary alone."""

from __future__ import annotations

from typing import Any

from symstat import __version__
from symstat.report.presentation import presentation_of
from symstat.report.words import analysed_count, counted

REFERENCE = (
    "Zhang, Q., Bao, C., Lin, H. and Hu, M. Averaging Orientations with Molecular Symmetry in Cryo-EM. "
    "arXiv:2301.05426."
)


def methods(summary: dict[str, Any]) -> str:
    analysed = analysed_count(summary)
    opening = (
        f"{counted(analysed, 'particle')} refined with {summary['symmetry']} symmetry "
        f"{'was' if analysed == 1 else 'were'} analysed with symstat "
        f"{summary.get('symstat_version', __version__)}."
    )
    return " ".join([opening, *presentation_of(summary).methods(summary, summary["parameters"])])
