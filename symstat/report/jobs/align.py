"""What the report says of `align`."""

from __future__ import annotations

from symstat.report.presentation import Presentation

PRESENTATION = Presentation("Symmetry and its axes", lambda summary: f"The particles have {summary['symmetry']}.")
