"""The method of Zhang, Bao, Lin and Hu: least pairwise variance as a non-unique game, relaxed to an SDP and rounded."""

from symstat.orientations.nug.game import MAX_UNKNOWNS, Game, Relaxation, build_game, largest_count
from symstat.orientations.nug.rounding import round_eigenvector, round_greedy
from symstat.orientations.nug.solve import solve_relaxation

__all__ = [
    "MAX_UNKNOWNS",
    "Game",
    "Relaxation",
    "build_game",
    "largest_count",
    "round_eigenvector",
    "round_greedy",
    "solve_relaxation",
]
