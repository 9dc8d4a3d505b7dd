"""What the report says of `cluster`."""

from __future__ import annotations

import math
from typing import Any

from symstat.report.phrases import (
    CITATION,
    MEAN_METHODS,
    METRICS,
    SPACES,
)
from symstat.report.presentation import Presentation
from symstat.report.words import counted, span


def _verdict(summary: dict[str, Any]) -> str:
    sizes = [entry["size"] for entry in summary["clusters"]]
    spread = math.sqrt(sum(entry["size"] * entry["spread_degrees"] ** 2 for entry in summary["clusters"]) / sum(sizes))
    what = "orientations" if summary["parameters"]["space"] == "rotation" else "viewing directions"
    return (
        f"Under {summary['symmetry']}, the {what} of {counted(sum(sizes), 'particle')} were divided into "
        f"{counted(len(sizes), 'cluster')} of {span(f'{min(sizes):,}', f'{max(sizes):,}')}. "
        f"A particle lies {spread:.1f}° (rms) from its cluster's mean."
    )


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    runs = counted(parameters["restarts"], "run") if parameters["restarts"] else "several runs"
    sampled = f" and means found on samples {MEAN_METHODS['nug']}" if parameters["method"] == "nug" else ""
    return [
        f"Their {SPACES[parameters['space']]} were divided into {counted(len(summary['clusters']), 'cluster')} by "
        f"K-means under the symmetry, following {CITATION}, with the {METRICS[parameters['metric']]} to the nearest "
        f"symmetry mate{sampled}. The best of {runs} was kept, and each pose was moved to the mate nearest its "
        "cluster's mean."
    ]


_EXPLANATION = (
    "With symmetry, several orientations (the symmetry mates) give the same image. The clusters gather particles that"
    " are seen alike, whichever mate the refinement happened to record."
)
PRESENTATION = Presentation(
    "Orientation clusters", _verdict, _methods, lambda _: ["unit", "sphere"], explanation=lambda _: _EXPLANATION
)
