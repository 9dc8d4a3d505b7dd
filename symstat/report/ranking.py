"""The order in which classes are shown."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from symstat.errors import InputError
from symstat.report.presentation import presentation_of

if TYPE_CHECKING:
    from symstat.results.folder import StoredResult

CLASSES_PER_PAGE = 10


def gallery_classes(result: StoredResult, cluster: int | None = None) -> list[int]:
    """Class numbers by falling evidence: boxed ones first, by score, then by the feature's height, then by size.

    Boxes that only mark a known site have no score. Large classes that show the site from the side then come first.
    """
    entries = list(class_entries(result).values())
    if not entries:
        return []
    if cluster is not None:
        present = sorted({entry["cluster"] for entry in entries if "cluster" in entry})
        if cluster not in present:
            listed = ", ".join(map(str, present[:20])) + (" ..." if len(present) > 20 else "")
            remedy = f"Choose one of {listed}." if present else "Only the classes of classify belong to clusters."
            raise InputError(f"No class is in orientation cluster {cluster!r}. {remedy}")
        entries = [entry for entry in entries if entry["cluster"] == cluster]
    rank = (
        _evidence
        if presentation_of(result.summary).boxes_are_evidence
        else partial(_clearness, result.summary["working_size"] // 2)
    )
    return [entry["number"] for entry in sorted(entries, key=rank, reverse=True)]


def class_entries(result: StoredResult) -> dict[int, dict[str, Any]]:
    """The classes that have an average, by number."""
    if "classes.mrcs" not in result.summary["files"]:
        return {}
    return {entry["number"]: entry for entry in result.summary["classes"]}


def best_highlight(entry: dict[str, Any]) -> dict[str, float] | None:
    return max(entry["highlights"], key=_strength, default=None)


def _strength(highlight: dict[str, float]) -> tuple[float, float]:
    return highlight.get("score", 0.0), abs(highlight.get("height", 0.0))


def _evidence(entry: dict[str, Any]) -> tuple[float, ...]:
    best = best_highlight(entry)
    return (best is not None, *_strength(best or {}), entry["size"])


def _clearness(centre: int, entry: dict[str, Any]) -> tuple[float, ...]:
    offsets = [math.hypot(box["x"] - centre, box["y"] - centre) for box in entry["highlights"]]
    return max(offsets, default=0) * math.sqrt(entry["size"]), entry["size"]


def clusters_by_evidence(result: StoredResult) -> list[int]:
    """The orientation clusters that have classes, in the order of their best ones."""
    entries = class_entries(result)
    return list(dict.fromkeys(entries[own]["cluster"] for own in gallery_classes(result) if "cluster" in entries[own]))
