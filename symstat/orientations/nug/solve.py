"""Choose a solver for the relaxation, and give it a well-scaled problem."""

from __future__ import annotations

import numpy as np

from symstat.errors import InputError
from symstat.orientations.checks import check_choice
from symstat.orientations.nug.admm import solve_by_admm
from symstat.orientations.nug.game import Game, Relaxation, all_pairs
from symstat.orientations.nug.interior import cone_entries, solve_by_clarabel

SOLVERS = ("auto", "clarabel", "admm")

# Clarabel factors a dense matrix with a row for each entry of the cones, so its time grows with their cube.
_QUICK_CONE_ENTRIES = 1000
_MAX_CONE_ENTRIES = 6000


def solve_relaxation(game: Game, solver: str = "auto") -> Relaxation:
    """Solve the SDP. "auto" is Clarabel for small problems and ADMM for the others."""
    check_choice("solver", solver, SOLVERS)
    count, group = len(game.costs), game.group
    entries = cone_entries(group, count)
    if solver == "clarabel" and entries > _MAX_CONE_ENTRIES:
        raise InputError(f'{count} orientations under {group} are too many for Clarabel. Use solver="admm".')
    floors = game.costs.min(axis=2, keepdims=True)
    scale = float((game.costs - floors).mean())
    if scale <= 1e-14 * game.costs.mean():  # All choices cost the same, as for one orientation or under C1.
        unmoved = np.eye(1, group.order).repeat(count * (count - 1) // 2, axis=0)
        return Relaxation(all_pairs(unmoved, count, group), float(floors.sum()), 0, True)
    interior = solver == "clarabel" or (solver == "auto" and entries <= _QUICK_CONE_ENTRIES)
    solved = (solve_by_clarabel if interior else solve_by_admm)(Game(group, (game.costs - floors) / scale))
    return solved._replace(lower_bound=float(floors.sum() + scale * max(solved.lower_bound, 0.0)))
