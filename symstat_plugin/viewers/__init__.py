"""The viewers behind "Analyze results". They show the figures of the report, and draw none of their own."""

from symstat_plugin.viewers.results import (
    SymstatClassesViewer,
    SymstatLocateViewer,
    SymstatOrientationsViewer,
    SymstatRelaxViewer,
    SymstatSubunitsViewer,
)

__all__ = [
    "SymstatClassesViewer",
    "SymstatLocateViewer",
    "SymstatOrientationsViewer",
    "SymstatRelaxViewer",
    "SymstatSubunitsViewer",
]
