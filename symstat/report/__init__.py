"""Figures and the HTML page, drawn from a stored result. The Scipion viewers use the same figures."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from symstat.results.folder import StoredResult

# Names load on first use, so that a verdict does not wait for matplotlib.
_HOMES = {
    "figure_names": "catalogue",
    "figure_title": "catalogue",
    "figure_caption": "captions",
    "draw_figure": "catalogue",
    "save_figure": "catalogue",
    "gallery_classes": "ranking",
    "CLASSES_PER_PAGE": "ranking",
    "draw_symmetry_axes": "previews",
    "draw_mask_preview": "previews",
}
__all__ = ["write_report"]
__all__ += list(_HOMES)


def write_report(result: StoredResult) -> None:
    """Write report.html into the result's folder. Matplotlib loads on the call, so a job does not carry it along."""
    from symstat.report.page import render_page
    from symstat.results.folder import REPORT

    (result.folder / REPORT).write_bytes(render_page(result))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
