"""The relaxation through cvxpy and Clarabel, an interior-point solver."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse

from symstat.orientations.nug.game import Game, Relaxation, all_pairs
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import irreducible_representations

_TOLERANCE = 1e-6


def cone_entries(group: PointGroup, count: int) -> int:
    sides = [count * matrices.shape[1] for matrices in _real_forms(group)]
    return sum(side * (side + 1) // 2 for side in sides)


def solve_by_clarabel(game: Game) -> Relaxation:
    import cvxpy  # Takes a second, and no other method needs it.

    count, order = len(game.costs), game.group.order
    costs = 2 * game.costs[np.triu_indices(count, 1)].ravel()
    unknown = cvxpy.Variable(costs.size, nonneg=True)
    totals = sparse.kron(sparse.identity(costs.size // order), np.ones((1, order)), format="csr")
    maps, cones = [], []
    for matrices in _real_forms(game.group):
        side = count * matrices.shape[1]
        maps.append(_block_map(matrices, count))
        cones.append(cvxpy.reshape(maps[-1] @ unknown, (side, side), order="F") + np.eye(side) >> 0)
    problem = cvxpy.Problem(cvxpy.Minimize(costs @ unknown), [totals @ unknown == 1, *cones])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The result says so.
        try:
            problem.solve(solver=cvxpy.CLARABEL, tol_gap_abs=_TOLERANCE, tol_gap_rel=_TOLERANCE, tol_feas=_TOLERANCE)
        except cvxpy.SolverError as error:
            raise RuntimeError('Clarabel failed on this problem. Use solver="admm" or method="exact".') from error
    if problem.status not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE):
        raise RuntimeError(f'Clarabel ended with the status "{problem.status}". Use solver="admm" or method="exact".')

    reduced_costs, bound = costs.copy(), 0.0
    for block_map, cone in zip(maps, cones):
        values, vectors = np.linalg.eigh(np.asarray(cone.dual_value))
        dual = (vectors * np.maximum(values, 0)) @ vectors.T
        reduced_costs -= block_map.T @ dual.ravel()
        bound -= np.trace(dual)
    bound += reduced_costs.reshape(-1, order).min(axis=1).sum()
    probabilities = all_pairs(np.maximum(np.asarray(unknown.value), 0).reshape(-1, order), count, game.group)
    return Relaxation(probabilities, bound, problem.solver_stats.num_iters or 0, problem.status == cvxpy.OPTIMAL)


def _real_forms(group: PointGroup) -> list[np.ndarray]:
    """The representations that constrain anything, with each conjugate pair as one real one."""
    forms = []
    remaining = iter(irreducible_representations(group)[1:])
    for matrices in remaining:
        if np.iscomplexobj(matrices):
            next(remaining)
            matrices = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        forms.append(matrices)
    return forms


def _block_map(matrices: np.ndarray, count: int) -> sparse.csr_matrix:
    """The linear map from the probabilities of the pairs i < j to the flattened off-diagonal blocks of X."""
    order, dimension, _ = matrices.shape
    side = count * dimension
    first, second = np.triu_indices(count, 1)
    pair, element, a, b = np.indices((len(first), order, dimension, dimension)).reshape(4, -1)
    row, column = first[pair] * dimension + a, second[pair] * dimension + b
    places = np.concatenate([row * side + column, column * side + row]), np.tile(pair * order + element, 2)
    return sparse.csr_matrix((np.tile(matrices[element, a, b], 2), places), shape=(side * side, len(first) * order))
