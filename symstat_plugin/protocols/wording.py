"""What the command says of a result, with Scipion's outputs and protocols in place of files and commands."""

from __future__ import annotations

import re
from typing import Any

from symstat.report.verdict import verdict

_OUTPUTS = {"unfit.star": "outputUnfit", "fit.star": "outputParticles", "particles.star": "outputParticles"}
_OUTPUTS["sharpened.mrc"] = "outputSharpenedVolume"
_FILE = re.compile(rf"(?<![\w/.-])({'|'.join(map(re.escape, _OUTPUTS))})")
_ALIGN = re.compile(r"`symstat align[^`]*`|(?<=Run )align\b")
_MOST_LINES = 12
_IN_VERDICT = "The axes of "  # a warning that would only repeat it


def with_protocol_names(message: str) -> str:
    return _ALIGN.sub('"find symmetry axes"', message)


def with_output_names(line: str) -> str:
    return _FILE.sub(lambda match: _OUTPUTS[match[0]], line)


def misfit(summary: dict[str, Any]) -> str:
    """Why a run fails whose symmetry does not fit the images."""
    if found := summary.get("symmetry_elsewhere"):
        return (
            f"The particles do not have the symmetry {summary['symmetry']} on these axes. They have {found} on other "
            "axes. Run `symstat align` on them, and give its particles to this protocol with --sym empty."
        )
    return f"{verdict(summary)} Change --sym, and use Continue."


def summary_lines(summary: dict[str, Any]) -> list[str]:
    lines = verdict(summary).splitlines()
    if "unfit_count" in summary:  # other verdicts may name the user's own files
        lines = [with_output_names(line) for line in lines]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 2 : -1] = ["... (the report has all classes)"]
    if summary.get("conformations"):
        lines.append("Each conformation has its particles and its map in outputConformations.")
    lines.append(f"Symmetry {summary['symmetry_description']}.")
    if left_out := len(summary.get("left_out_rows", ())):
        lines.append(f"Blank or non-finite images left out: {left_out}.")
    return lines + [f"*Warning:* {own}" for own in summary["warnings"] if not own.startswith(_IN_VERDICT)]
