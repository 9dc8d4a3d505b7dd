"""What a refinement's other files, beside its particles, say about them."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

_MOST_BYTES = 50_000_000
_SYMBOL = re.compile(r"[CD][0-9]+|[TO]|I[0-9]?", re.IGNORECASE)
_RELION_DATA = re.compile(r"(.*?)(_it\d+)?_data\.star(\.gz)?")


@dataclass(frozen=True)
class Recorded:
    value: str
    file: Path


def _text(file: Path) -> str:
    try:
        with open(file, encoding="utf-8", errors="replace") as stream:
            return stream.read(_MOST_BYTES)
    except OSError:
        return ""


def _relion_value(particles: Path, kind: str, label: str) -> Recorded | None:
    """From the file of that kind of the same iteration or, for a run's final particles, of the last."""
    for own in dict.fromkeys([particles, particles.resolve()]):
        if match := _RELION_DATA.fullmatch(own.name):
            pattern = re.compile(rf"{re.escape(match[1])}{match[2] or '(_it[0-9]+)?'}_{kind}\.star")
            for file in sorted(file for file in own.parent.glob(f"*_{kind}.star") if pattern.fullmatch(file.name))[
                ::-1
            ]:
                if found := re.search(rf"^\s*_{label}[ \t]+(\S+)", _text(file), re.MULTILINE):
                    return Recorded(found[1].strip("\"'"), file)
    return None


def recorded_phase_flipping(particles: Path) -> Recorded | None:
    """RELION keeps it in the optimiser alone, if it was given as an option."""
    return _relion_value(particles, "optimiser", "rlnCtfDataArePhaseFlipped")


def recorded_symmetry(particles: Path) -> Recorded | None:
    """As the refining program spells it."""
    return _relion_value(particles, "sampling", "rlnSymmetryGroup") or _cryosparc_symmetry(particles)


def _cryosparc_symmetry(particles: Path) -> Recorded | None:
    """The parameter that the user set. A job that was left at its default had no symmetry to relax."""
    file = particles.with_name("job.json")
    if particles.suffix != ".cs":
        return None
    try:
        job = json.loads(_text(file))
        chosen = job["params_spec"] if "params_spec" in job else job["spec"]["params"]
        for name, value in chosen.items():
            value = value["value"] if isinstance(value, dict) else value
            # Other parameters end alike, such as the method of refine_relax_symmetry.
            if name.endswith("symmetry") and isinstance(value, str) and _SYMBOL.fullmatch(value.strip()):
                return Recorded(value, file)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    return None
