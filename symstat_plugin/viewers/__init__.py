"""The viewers behind "Analyze results". They show the figures of the report, and draw none of their own."""

from symstat_plugin.viewers.columns import show_particle_columns
from symstat_plugin.viewers.results import (
    SymstatAlignViewer,
    SymstatClassesViewer,
    SymstatExploreViewer,
    SymstatLocateViewer,
    SymstatOrientationsViewer,
    SymstatRefineViewer,
    SymstatRelaxViewer,
    SymstatSubunitsViewer,
)

__all__ = [
    "SymstatAlignViewer",
    "SymstatClassesViewer",
    "SymstatExploreViewer",
    "SymstatLocateViewer",
    "SymstatOrientationsViewer",
    "SymstatRefineViewer",
    "SymstatRelaxViewer",
    "SymstatSubunitsViewer",
]

show_particle_columns()  # also for a set that is opened from the project's window
