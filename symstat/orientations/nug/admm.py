"""The relaxation by ADMM, a first-order solver for sizes beyond an interior-point one.

It alternates between two easy projections: onto probabilities, pair by pair, and onto the semidefinite cones. The
Fourier transform preserves lengths, so the second is an eigendecomposition for each representation.
"""

from __future__ import annotations

import numpy as np

from symstat.orientations.nug.game import Game, Relaxation, all_pairs
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import fourier_transform, inverse_fourier_transform

_TOLERANCE = 5e-4
_MAX_ITERATIONS = 10_000
_CHECK_EVERY = 20
_OVERRELAXATION = 1.6


def solve_by_admm(game: Game) -> Relaxation:
    """Solve a game whose costs are of the order of one."""
    costs, group, count = game.costs, game.group, len(game.costs)
    pairs = np.triu_indices(count, 1)
    in_cones, scaled_dual = np.full(costs.shape, 1 / group.order), np.zeros(costs.shape)
    penalty, bound = 5.0, -np.inf
    for iteration in range(1, _MAX_ITERATIONS + 1):
        probabilities = all_pairs(_onto_simplex((in_cones - scaled_dual - costs / penalty)[pairs]), count, group)
        shifted = in_cones + _OVERRELAXATION * (probabilities - in_cones) + scaled_dual
        previous, in_cones = in_cones, _onto_cones(shifted, group)
        scaled_dual = shifted - in_cones
        if iteration % _CHECK_EVERY:
            continue
        reduced_costs = costs + penalty * scaled_dual
        bound = max(bound, 2 * reduced_costs[pairs].min(axis=1).sum() + np.trace(reduced_costs[:, :, 0]))
        value = np.vdot(costs, probabilities)
        infeasibility = np.linalg.norm(probabilities - in_cones) / np.linalg.norm(probabilities)
        if infeasibility <= _TOLERANCE and abs(value - bound) <= _TOLERANCE * (abs(value) + 1e-3):
            return Relaxation(probabilities, bound, iteration, True)
        movement = np.linalg.norm(in_cones - previous) / (np.linalg.norm(scaled_dual) + 1e-12)
        factor = 2.0 if infeasibility > 5 * movement else 0.5 if movement > 5 * infeasibility else 1.0
        if 1e-3 < penalty * factor < 1e3:
            penalty, scaled_dual = penalty * factor, scaled_dual / factor
    return Relaxation(probabilities, bound, _MAX_ITERATIONS, False)


def _onto_simplex(rows: np.ndarray) -> np.ndarray:
    excess = np.cumsum(np.sort(rows, axis=1)[:, ::-1], axis=1) - 1
    return np.maximum(rows - (excess / np.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True), 0)


def _onto_cones(functions: np.ndarray, group: PointGroup) -> np.ndarray:
    count = len(functions)
    trivial, *others = fourier_transform(functions, group)
    projected = [trivial]  # Its matrix is all ones for any probabilities.
    remaining = iter(others)
    for blocks in remaining:
        dimension = blocks.shape[2]
        # A coefficient is a block of X transposed and conjugated, which leaves the eigenvalues as they are.
        values, vectors = np.linalg.eigh(blocks.transpose(0, 3, 1, 2).reshape(count * dimension, -1))
        kept = vectors[:, values > 0]
        matrix = (kept * values[values > 0]) @ kept.conj().T
        projected.append(matrix.reshape(count, dimension, count, dimension).transpose(0, 2, 3, 1))
        if np.iscomplexobj(blocks):
            next(remaining)
            projected.append(projected[-1].conj())
    return inverse_fourier_transform(projected, group).real
