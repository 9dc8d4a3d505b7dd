"""The symmetry of a set, from the runs that led to it."""

from __future__ import annotations

from typing import Any

_INPUTS = ("inputParticles", "inputFullSet", "inputSet", "inputObject", "inputClasses")
_RECENTRED = ("outputSubparticles", "outputExtracted")
_MOST_RUNS = 100


def inherited_symmetry(pointer: Any, project: Any) -> str | None:
    """That of the nearest run which has one, through runs that only pass the particles on."""
    for _ in range(_MOST_RUNS):
        if pointer is None or pointer.getObjValue() is None:
            return None
        run, output = pointer.getObjValue(), pointer.getExtended()
        if not hasattr(run, "iterOutputAttributes"):  # it points at the set itself
            parent, output = run.getObjParentId(), run.getLastName()
            run = project.getProtocol(parent) if project and parent else None
        if run is None or output in _RECENTRED:
            return None
        result = run.stored_result() if hasattr(run, "stored_result") else None
        if result and output == "outputStandardParticles":
            return str(result.summary["true_symmetry"])
        if result and "candidates" in result.summary:  # the run sought the group, and moved the poses to its axes
            return str(result.summary["symmetry"])
        symbol = run.getAttributeValue("symmetryGroup", None) or run.getAttributeValue("recordedSymmetry", None)
        if isinstance(symbol, str) and symbol.strip():
            return symbol.strip()
        # cryoSPARC's plugin stores a place in a list, and may have turned the poses wrongly.
        if hasattr(run, "symmetryOrder") or (hasattr(run, "symmetryGroup") and not hasattr(run, "stored_result")):
            return None
        pointer = next(
            (getattr(run, name) for name in _INPUTS if hasattr(getattr(run, name, None), "getObjValue")), None
        )
    return None
