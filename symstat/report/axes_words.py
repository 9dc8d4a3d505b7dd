"""What the verdict and the methods say of the symmetry itself: found, corrected, or not the given one."""

from __future__ import annotations

import shlex
from typing import Any

from symstat.io.cryosparc import explicit_symbol
from symstat.report.words import frame_moved, listed
from symstat.symmetry import PointGroup

HOLDS = (
    "How well a group holds is the correlation of the map without symmetry with its rotated copies, free of noise and "
    "over the rotations that fit worst: 1 is exact, and 0 is no better than any turn about the same axis."
)
_NEARLY_EXACT = 0.9


def wrong_symmetry(summary: dict[str, Any], consequence: str) -> str:
    """The problem, its `consequence` for the job, and the remedy."""
    given, fitting, elsewhere = summary["symmetry"], summary["fitting_symmetry"], summary.get("symmetry_elsewhere")
    if fitting != "C1":
        what = "symmetry setting" if _folds(given) == _folds(fitting) else "symmetry"
        problem = f"The {what} is wrong: the particles fit {fitting}, not {given}."
        return f"{problem} {consequence}; run again with {explicit_symbol(fitting)}."
    command = shlex.join(["symstat", "align", summary["input"], "--out", "aligned"])
    if not elsewhere:
        problem = f"The particles do not have the symmetry {given}, nor any usual setting of it."
        remedy = f"check which symmetry they were refined with. `{command}` ranks the groups that they may have"
        return f"{problem} {consequence}; {remedy}."
    if _folds(given) == _folds(elsewhere):
        problem = f"The particles have {given}, but far from the axes that their poses assume."
    else:
        problem = f"The symmetry is wrong: the particles have {elsewhere}, on other axes, and not {given}."
    return f"{problem} {consequence}; run `{command}` first, or `symstat explore` with no symmetry given."


def _folds(symbol: str) -> list[int]:
    """The same for all settings of a group."""
    return [fold for _, fold in PointGroup.parse(symbol).axes]


def holding(candidate: dict[str, Any]) -> str:
    return f"{candidate['holds'] + 0.0:.2f} ± {max(candidate['error'], 0.01):.2f}"


def found_symmetry(summary: dict[str, Any]) -> str:
    """The first candidate, which is the group of the result, and the others that change how to read it."""
    best, *others = summary["candidates"]
    symbol, holds = best["symmetry"], f"holds to {holding(best)}, where 1 is exact"
    if best["fit"] == "none":
        return f"The particles were not shown to have {symbol}: on its best axes it {holds}."
    if best["fit"] == "approximate":
        text = f"The particles are roughly {symbol}: it {holds}."
        exact = [own["symmetry"] for own in others if own["fit"] == "exact"]
        return f"{text} They have {listed(exact)} more exactly." if exact else text
    text = f"The particles have the symmetry {symbol}: it {holds}."
    if best["holds"] < _NEARLY_EXACT:
        text += " The map is too noisy to tell whether it is exact or approximate."
    order = PointGroup.parse(symbol).order
    rough = [
        f"{own['symmetry']} ({own['holds']:.2f})"
        for own in others
        if own["fit"] != "none" and PointGroup.parse(own["symmetry"]).order > order
    ]
    return f"{text} They are also roughly {listed(rough)}." if rough else text


def _move(summary: dict[str, Any]) -> str:
    return f"turned by {summary['tilt_degrees']:.1f}° and shifted by {summary['offset_angstrom']:.1f} Å"


def standard_frame(summary: dict[str, Any]) -> str:
    return (
        f"All poses and maps of the result are {_move(summary)} from the input, onto RELION's standard axes of "
        f"{summary['symmetry']}."
    )


def axes_lines(summary: dict[str, Any]) -> list[str]:
    """For a job that searched for asymmetry."""
    lines = []
    if summary.get("candidates"):
        lines.append(f"The symmetry was sought first. {found_symmetry(summary)} {standard_frame(summary)}")
    elif frame_moved(summary):
        lines.append(
            f"The axes of {summary['symmetry']} lay {summary['tilt_degrees']:.1f}° and "
            f"{summary['offset_angstrom']:.1f} Å from where the input poses put them. That is corrected in all poses "
            "and maps of the result."
        )
    if summary.get("mates_known"):
        lines.append(
            "The input poses already tell the symmetry mates apart, as after a refinement of an asymmetric particle "
            "in C1. So that refinement's own map should show the asymmetry too."
        )
    return lines


def axes_methods(summary: dict[str, Any]) -> list[str]:
    if "candidates" in summary:
        return _search_methods(summary)
    if frame_moved(summary):
        return [
            f"The axes and centre of {summary['symmetry']} were fitted to a reconstruction without symmetry, and the "
            f"poses were {_move(summary)} to match."
        ]
    return []


def _search_methods(summary: dict[str, Any]) -> list[str]:
    if not summary["candidates"]:
        return []
    best = summary["candidates"][0]
    search = (
        "Symmetry axes and a centre were sought in the self-rotation function of two half maps reconstructed without "
        "symmetry, and point groups were rated by the noise-corrected correlation of the map with its rotated copies."
    )
    if summary["symmetry"] == "C1":
        return [search, f"No group held; the best, {best['symmetry']}, reached {holding(best)}."]
    how = {"exact": "held", "approximate": "held approximately", "none": "was not shown to hold"}[best["fit"]]
    return [
        search,
        f"{best['symmetry']} {how} ({holding(best)}), and the poses were {_move(summary)} onto RELION's standard axes.",
    ]
