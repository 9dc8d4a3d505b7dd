"""The part of a summary that says what was found wrong with the input, or mixed in it."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from symstat.models.axes.check import FrameCheck
from symstat.models.axes.search import Candidate
from symstat.results.summaries import CandidateSummary, FrameSummary, ShareSummary, SortingSummary

_MATES_KNOWN = 0.75  # of the symmetry's holding; a fifth of lost poses can bring an exact one down to 0.8


def describe_frame(check: FrameCheck) -> FrameSummary:
    given, frame = check.given, check.frame
    return {
        "fitting_symmetry": check.fitting_symbol,
        "symmetry_elsewhere": None if check.elsewhere is None else check.elsewhere.group.symbol,
        "symmetry_holds": None if given is None or given.error >= 1 else round(min(given.holds, 1), 2),
        "tilt_degrees": round(frame.tilt_degrees, 2),
        "offset_angstrom": round(frame.offset_angstrom, 2),
        "frame_rotation": frame.rotation,
        "frame_centre_angstrom": frame.centre_angstrom,
        "mates_known": given is not None and check.fitting_symbol is None and given.below(_MATES_KNOWN),
    }


def describe_candidates(candidates: Sequence[Candidate]) -> list[CandidateSummary]:
    return [
        {
            "symmetry": own.group.symbol,
            "holds": round(min(own.holds, 1), 2),
            "error": round(own.error, 2),
            "fit": "none" if not own.shown else "approximate" if own.rough else "exact",
            "tilt_degrees": round(own.frame.tilt_degrees, 2),
            "offset_angstrom": round(own.frame.offset_angstrom, 2),
            "axis": (own.group.axes[0][0] @ own.frame.rotation).round(4),
        }
        for own in candidates
    ]


def describe_sorting(labels: np.ndarray, distinct: bool) -> SortingSummary:
    """From the conformation of each usable particle, or 0 for an unfit one."""
    unfit, *sizes = np.bincount(labels).tolist()
    conformations: list[ShareSummary] = [
        {"number": number, "share": round(size / sum(sizes), 4), "particles": size}
        for number, size in enumerate(sizes, 1)
    ]
    return {
        "unfit_count": unfit,
        "unfit_share": round(unfit / len(labels), 4),
        "conformations": conformations if distinct else [],
        "symmetric_variation": len(sizes) > 1 and not distinct,
    }
