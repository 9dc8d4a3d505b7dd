"""From the relaxation's probabilities to one operator for each orientation."""

from __future__ import annotations

import numpy as np

from symstat.orientations.nug.game import Game
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import inverses, multiplication_table

CAPACITY = 20
THRESHOLD = 0.99


def round_greedy(
    game: Game, probabilities: np.ndarray, capacity: int = CAPACITY, threshold: float = THRESHOLD
) -> np.ndarray:
    """The paper's rounding: join the orientations pair by pair, the surest pair first.

    Each join tries the likeliest elements until their probabilities add up to `threshold` (the paper's c), and keeps
    the `capacity` (the paper's m) partial solutions of least cost.
    """
    table, inverse, count = multiplication_table(game.group), inverses(game.group), len(game.costs)
    component = np.arange(count)
    solutions, partial_costs = np.zeros((1, count), np.int64), np.zeros(1)
    pairs = np.transpose(np.triu_indices(count, 1))
    for i, j in pairs[np.argsort(-probabilities[tuple(pairs.T)].max(axis=1), kind="stable")]:
        if component[i] == component[j]:
            continue
        ranked = np.argsort(-probabilities[i, j], kind="stable")
        guesses = ranked[: np.searchsorted(np.cumsum(probabilities[i, j, ranked]), threshold) + 1]
        moving, staying = np.flatnonzero(component == component[i]), np.flatnonzero(component == component[j])
        # Multiplying a whole component from the right keeps its inner relations and makes g_i g_j^-1 the guess.
        turns = table[table[inverse[solutions[:, i, None]], guesses], solutions[:, j, None]].reshape(-1, 1)
        solutions = solutions.repeat(len(guesses), axis=0)
        solutions[:, moving] = table[solutions[:, moving], turns]
        relative = table[solutions[:, moving, None], inverse[solutions[:, None, staying]]]
        added = 2 * game.costs[moving[:, None], staying, relative].sum(axis=(1, 2))
        partial_costs = partial_costs.repeat(len(guesses)) + added
        kept = np.argsort(partial_costs, kind="stable")[:capacity]
        solutions, partial_costs = solutions[kept], partial_costs[kept]
        component[moving] = component[j]
    return table[solutions[0], inverse[solutions[0, 0]]]


def round_eigenvector(group: PointGroup, probabilities: np.ndarray) -> np.ndarray:
    """The earlier rounding, for cyclic groups: read the operators from the phases of the top eigenvector of X^1."""
    if group.order == 1:
        return np.zeros(len(probabilities), np.int64)
    axis = group.axes[0][0]
    across = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    turned = group.matrices @ across
    phases = (turned @ across + 1j * (turned @ np.cross(axis, across))) / (across @ across)
    vector = np.linalg.eigh(probabilities @ phases)[1][:, -1]
    relative = vector * vector[np.argmax(np.abs(vector) > 1e-6)].conj()
    return (relative[:, None] * phases.conj()).real.argmax(axis=1)
