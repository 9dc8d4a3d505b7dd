"""The symmetry of a set, from the runs that led to it."""

from __future__ import annotations

from typing import Any

_INPUTS = ("inputParticles", "inputFullSet", "inputSet", "inputObject", "inputClasses")
_RECENTRED = ("outputSubparticles", "outputExtracted")
_MOST_RUNS = 100


def origin_of(pointer: Any, project: Any) -> tuple[Any, str | None]:
    """The run that made what an input points at, or None; and the name of that output."""
    if pointer is None or pointer.getObjValue() is None:
        return None, None
    target = pointer.getObjValue()
    if hasattr(target, "iterOutputAttributes"):
        return target, pointer.getExtended()
    parent = target.getObjParentId()  # it points at the set itself
    return project.getProtocol(parent) if project and parent else None, target.getLastName()


def inherited_symmetry(pointer: Any, project: Any) -> str | None:
    """That of the nearest run which has one, through runs that only pass the particles on."""
    for _ in range(_MOST_RUNS):
        run, output = origin_of(pointer, project)
        if run is None or output in _RECENTRED:
            return None
        result = run.stored_result() if hasattr(run, "stored_result") else None
        if result and output == "outputStandardParticles":
            return str(result.summary["true_symmetry"])
        if result and ("candidates" in result.summary or result.job == "refine"):  # the poses are on that group's axes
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
