"""Point groups, their axis settings and their representations."""

from symstat.symmetry.groups import MAX_ORDER, PointGroup

__all__ = ["MAX_ORDER", "PointGroup"]
