"""What the report says of `align`."""

from __future__ import annotations

from typing import Any

from symstat.report.axes_words import found_symmetry, holding, standard_frame
from symstat.report.presentation import Presentation
from symstat.report.words import fit_file

_LARGE_ERROR = 0.2  # with this, not even an exact symmetry would stand out


def _verdict(summary: dict[str, Any]) -> str:
    if summary["symmetry"] == "C1":
        return _no_symmetry(summary)
    return "\n".join([found_symmetry(summary), standard_frame(summary), _next(summary)])


def _no_symmetry(summary: dict[str, Any]) -> str:
    candidates = summary["candidates"]
    if not candidates and summary["parameters"]["sym"].upper() == "C1" and "answered_by" not in summary:
        return "C1 was asked for, so no symmetry was sought. The poses are unchanged."
    best = max(candidates, key=lambda own: own["holds"], default=None)
    if best is None or min(own["error"] for own in candidates) > _LARGE_ERROR:
        return (
            "No symmetry could be shown, but the map is too noisy to rule one out. The poses are unchanged. Check "
            "that they come from a refinement, or give more particles."
        )
    return (
        f"No symmetry was found: the particles are C1. The best candidate, {best['symmetry']}, holds only to "
        f"{holding(best)}, where 1 is exact. The poses are unchanged."
    )


def _next(summary: dict[str, Any]) -> str:
    fit, run = summary["candidates"][0]["fit"], f"run explore on {fit_file(summary)} with {summary['symmetry']}"
    if fit == "none":
        return "Do not refine with this symmetry. Run align with no symmetry given, which ranks all groups."
    if fit == "approximate":
        return (
            "The subunits differ, and the input poses already tell them apart; a refinement with this symmetry would "
            f"average that away. To see what breaks it, {run}."
        )
    return f"A small or rare departure from the symmetry would not show here. To look for one, {run}."


def _methods(summary: dict[str, Any], _: dict[str, Any]) -> list[str]:
    how = "without symmetry" if summary["symmetry"] == "C1" else f"with {summary['symmetry']} and without symmetry"
    return [
        f"Maps were reconstructed {how}, from images resampled in Fourier space to {summary['working_size']} pixels of "
        f"{summary['pixel_size_angstrom']:.2f} Å."
    ]


def _figures(summary: dict[str, Any]) -> list[str]:
    return [*(["candidates"] if summary["candidates"] else []), "maps", "unit", "sphere"]


def _explanation(summary: dict[str, Any]) -> str:
    text = "A refinement in C1 leaves a symmetric particle with its axes in any direction, and off the box's centre."
    if summary["symmetry"] == "C1":
        return f"{text} Here no such axes were found, so map.mrc has no symmetry imposed."
    return f"{text} Here all poses were moved alike, so that the axes lie where RELION expects them."


PRESENTATION = Presentation(
    "Symmetry and its axes",
    _verdict,
    _methods,
    _figures,
    off_page=lambda _: ["sphere"],
    explanation=_explanation,
)
