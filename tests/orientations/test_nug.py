import cvxpy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat import mean_direction, mean_rotation
from symstat.orientations.nug import admm, build_game, round_greedy, solve_relaxation
from symstat.orientations.spaces import rotation_space
from symstat.symmetry.representations import irreducible_representations


def random_game(group, count, seed):
    space = rotation_space(group)
    points = space.to_points(Rotation.random(count, random_state=seed).as_matrix())
    return build_game(space, points, np.full(count, 1 / count), "arithmetic")


@pytest.mark.parametrize("solver", ["clarabel", "admm"])
@pytest.mark.parametrize(("group", "count"), [("C4", 5), ("D3", 4), ("T", 4), ("I1", 3)])
def test_nug_reaches_the_least_pairwise_variance(kind, metric, solver, group, count):
    items, weights = kind.random(count, 4), np.random.default_rng(0).dirichlet(np.full(count, 5))
    result = kind.mean(items, group, metric, "nug", weights=weights, solver=solver)
    assert result.converged
    assert result.pairwise_variance == pytest.approx(
        kind.pairwise(kind.every_choice(items, group), metric, weights).min()
    )
    variance = kind.mean(items, group, metric, weights=weights).variance
    assert 0.6 * variance < result.lower_bound <= variance + 1e-13


@pytest.mark.parametrize(("group", "count"), [("C2", 12), ("C5", 8), ("D2", 8), ("T", 6)])
def test_both_solvers_solve_the_papers_sdp(group, count):
    game = random_game(group, count, 1)
    interior, first_order = (solve_relaxation(game, solver) for solver in ("clarabel", "admm"))
    assert first_order.lower_bound == pytest.approx(interior.lower_bound, rel=2e-3)
    for relaxation, slack in ((interior, 1e-5), (first_order, 2e-2)):
        chances = relaxation.probabilities
        assert np.vdot(game.costs, chances) == pytest.approx(relaxation.lower_bound, rel=slack / 10)
        np.testing.assert_allclose(chances.sum(axis=2), 1, atol=1e-5)
        assert chances.min() >= 0
        for matrices in irreducible_representations(group):
            blocks = np.einsum("ijg,gab->iajb", chances, matrices).reshape(count * matrices.shape[1], -1)
            np.testing.assert_allclose(blocks, blocks.conj().T, atol=1e-10)
            assert np.linalg.eigvalsh(blocks).min() > -slack


def test_twenty_icosahedral_orientations_are_solved(kind):
    items = kind.scrambled(kind.around(20, 12, 0), "I")
    result = kind.mean(items, "I", method="nug")
    assert result.converged
    assert result.variance == pytest.approx(kind.mean(items, "I").variance, rel=1e-3)


def test_an_unfinished_solve_says_so_and_keeps_a_true_bound(monkeypatch):
    game = random_game("C7", 10, 0)
    solved = solve_relaxation(game, "clarabel")
    monkeypatch.setattr(admm, "_MAX_ITERATIONS", 20)
    stopped = solve_relaxation(game, "admm")
    assert not stopped.converged
    assert stopped.lower_bound < solved.lower_bound


def test_a_failed_solve_is_not_rounded(monkeypatch):
    solve = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda problem, **options: solve(problem, max_iter=1, **options))
    with pytest.raises(RuntimeError, match="Clarabel"):
        solve_relaxation(random_game("C3", 6, 0), "clarabel")


def test_greedy_rounding_is_exhaustive_with_room_for_everything():
    game = random_game("D3", 5, 0)
    undecided = np.full(game.costs.shape, 1 / 6)
    least = min(game.pairwise_variance(np.array([0, *rest])) for rest in np.ndindex(6, 6, 6, 6))
    assert game.pairwise_variance(round_greedy(game, undecided, 6**4, 1.0)) == pytest.approx(least)
    assert game.pairwise_variance(round_greedy(game, undecided, 6**4, 0.0)) > least * 1.01


def test_the_default_rounding_beats_the_weaker_ones():
    sets = Rotation.random(12 * 14, random_state=0).as_matrix().reshape(12, 14, 3, 3)
    default, *weaker = (
        sum(mean_rotation(poses, "C2", method="nug", **options).pairwise_variance for poses in sets)
        for options in ({}, {"capacity": 1}, {"threshold": 0}, {"rounding": "eigenvector"})
    )
    assert default < min(weaker) - 1e-6


@pytest.mark.parametrize("group", ["C1", "C2", "C7", "I2:C5"])
def test_eigenvector_rounding_unscrambles_a_tight_cluster(kind, group):
    items = kind.scrambled(kind.around(6, 3, 1), group)
    result = kind.mean(items, group, method="nug", rounding="eigenvector")
    assert result.variance == pytest.approx(kind.mean(items, group).variance)


def lower_curve(x):
    return x - x * x / 8 if x <= 4 else -8 + 4 * x - 3 * x * x / 8 if x <= 16 / 3 else -24 + 9 * x - 3 * x * x / 4


def upper_curve(x):
    return x - x * x / 12


def test_theorem_on_directions_the_pairwise_variance_is_a_function_of_the_variance():
    for seed in range(200):
        result = mean_direction(Rotation.random(2 + seed % 20, random_state=seed).as_matrix()[:, 2], "C1")
        assert result.pairwise_variance == pytest.approx(result.variance - result.variance**2 / 4)


def test_theorem_on_rotations_the_pairwise_variance_lies_between_two_curves():
    variances = []
    for seed in range(300):
        result = mean_rotation(Rotation.random(2 + seed % 60, random_state=seed).as_matrix(), "C1")
        assert lower_curve(result.variance) - 1e-12 <= result.pairwise_variance <= upper_curve(result.variance) + 1e-12
        variances.append(result.variance)
    assert np.histogram(variances, [0, 4, 16 / 3, 6])[0].all()  # Each piece of the lower curve was tested.


@pytest.mark.parametrize(("group", "count"), [("C2", 8), ("C7", 4), ("T", 3)])
def test_theorems_on_the_mates_of_least_pairwise_variance(kind, group, count):
    for seed in range(20):
        items = kind.random(count, seed)
        choices = kind.every_choice(items, group)
        best = choices[kind.pairwise(choices, "arithmetic", np.full(count, 1 / count)).argmin()]
        approximate, true = kind.mean(best, "C1").variance, kind.mean(items, group).variance
        if kind.name == "S2":
            assert approximate == pytest.approx(true)
        else:
            assert true <= approximate + 1e-12
            assert upper_curve(true) >= lower_curve(approximate) - 1e-12
