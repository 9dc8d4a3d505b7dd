"""A job's answer in plain sentences, from its summary alone."""

from __future__ import annotations

from typing import Any

from symstat.io.cryosparc import explicit_symbol
from symstat.report.methods import methods
from symstat.report.presentation import presentation_of

__all__ = ["methods", "verdict"]


def verdict(summary: dict[str, Any]) -> str:
    """The answer on the first line. Classes, a comparison or further sites follow, one a line."""
    if summary.get("fitting_symmetry"):
        return _wrong_symmetry(summary)
    return presentation_of(summary).verdict(summary)


def _wrong_symmetry(summary: dict[str, Any]) -> str:
    given, fitting = summary["symmetry"], summary["fitting_symmetry"]
    if fitting == "C1":
        problem = f"The particles do not have the symmetry {given}, nor any usual setting of it."
        remedy = "check which symmetry they were refined with"
    else:
        problem = f"The symmetry setting is wrong: the particles fit {fitting}, not {given}."
        remedy = f"run again with {explicit_symbol(fitting)}"
    return f"{problem} {presentation_of(summary).under_wrong_symmetry}; {remedy}."
