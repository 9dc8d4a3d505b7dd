"""Statistics of orientations under molecular symmetry, and asymmetric features of symmetric particles."""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `symstat --help` and Scipion's plugin scan do not wait for numba or SciPy.
_HOMES = {
    "InputError": "errors",
    "PointGroup": "symmetry",
    "mean_rotation": "orientations",
    "mean_direction": "orientations",
    "rotation_distance": "orientations",
    "direction_distance": "orientations",
    "cluster_rotations": "orientations",
    "cluster_directions": "orientations",
    "balanced_assignment": "classes.assignment",
    "balanced_kmeans": "classes.kmeans",
    "read_particles": "io",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "Plugin":  # Scipion's installer takes a distribution's first package for the plugin
        return importlib.import_module("symstat_plugin").Plugin
    if name not in _HOMES:
        raise AttributeError(f"module 'symstat' has no attribute {name!r}")
    return getattr(importlib.import_module(f"symstat.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
