"""From a refinement to the entries of summary.json, and its FSC as the EMDB takes it."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np

from symstat.refinement.alignment import Alignment
from symstat.refinement.rounds import State

_REACH_DEGREES = 30.0
_MOST_LOST = 0.35  # share of the images that are unfit, or that ended beyond the search's reach

DOUBTS = {
    "unresolved": "The half maps do not agree beyond the resolution that they share. The poses may be too far off for "
    "a local search, or the particles too few.",
    "lost": "Many particles are unfit, or ended over 30° from their input poses, which is beyond the sure reach of a "
    "local search. If the map looks right, refine this result's fit.star again; if not, refine globally first.",
    "unsettled": "The poses did not settle. They may be too far off for a local search, or the particles too few to "
    "align. Refine them globally first.",
}


def _degrees(halves: Sequence[Alignment]) -> np.ndarray:
    return np.concatenate([half.turns_degrees for half in halves])


def doubts_about(state: State, converged: bool, fit: np.ndarray, resolution_angstrom: float | None) -> list[str]:
    """The keys of DOUBTS that keep a resolution from being stated."""
    holding = {
        "unresolved": resolution_angstrom is None,
        "lost": (~fit | (_degrees(state.halves) > _REACH_DEGREES)).mean() > _MOST_LOST,
        "unsettled": not converged,
    }
    return [name for name, holds in holding.items() if holds]


def describe_moves(state: State, halves: Sequence[Alignment]) -> dict[str, Any]:
    shifts = np.linalg.norm(np.concatenate([half.shifts_angstrom for half in halves]), axis=1)
    return {
        "rounds": state.number,
        "median_turn_degrees": round(float(np.median(_degrees(halves))), 2),
        "median_shift_angstrom": round(float(np.median(shifts)), 2),
        "pose_error_degrees": round(state.error_degrees, 2),
        "changed_mates": round(float(np.concatenate([half.mates > 0 for half in halves]).mean()), 3),
    }


def fsc_xml(what: str, frequencies: np.ndarray, correlation: np.ndarray) -> str:
    points = [f"  <coordinate><x>{x:.6f}</x><y>{y:.6f}</y></coordinate>" for x, y in zip(frequencies, correlation)]
    title = f"Gold-standard FSC of the {what}, corrected for the mask"
    opening = f'<fsc title="{title}" xaxis="Resolution (A-1)" yaxis="Correlation Coefficient">'
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', opening, *points, "</fsc>", ""])
