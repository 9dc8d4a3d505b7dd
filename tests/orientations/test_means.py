import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from symstat import InputError, PointGroup, mean_direction, mean_rotation
from symstat.orientations import METHODS


def objective(kind, items, places, group, metric, weights):
    return kind.squares(places[:, None], items[None], group, metric) @ weights / weights.sum()


@pytest.mark.parametrize(
    ("group", "count"),
    [("C1", 5), ("C2", 10), ("C3", 7), ("C12", 4), ("C40", 3), ("D3y", 5), ("T222", 4), ("O", 3), ("I2n5", 3)],
)
def test_exact_equals_brute_force_over_all_mates(kind, group, count):
    for seed in range(15):
        items, weights = kind.random(count, seed), np.random.default_rng(seed).dirichlet(np.ones(count))
        choices = kind.every_choice(items, group)
        means = kind.project(np.einsum("n,cn...->c...", weights, choices))
        least = (kind.plain_squares(choices, means[:, None], "arithmetic") @ weights).min()
        result = kind.mean(items, group, weights=7 * weights)
        assert result.converged
        assert result.variance == pytest.approx(least, abs=1e-12)
        assert least * (1 - 2e-9) - 1e-13 <= result.lower_bound <= least + 1e-13
        for budget in (1, 10, 30):
            assert kind.mean(items, group, weights=weights, budget=budget).lower_bound <= least + 1e-13


@pytest.mark.parametrize("group", ["C1", "C3", "D2", "T"])
def test_no_independent_search_beats_the_geometric_mean(kind, group):
    items, weights = kind.random(6, 5), np.arange(1.0, 7)
    result = kind.mean(items, group, "geometric", weights=weights)

    def cost(rotation_vectors):
        places = kind.of_poses(Rotation.from_rotvec(np.atleast_2d(rotation_vectors)).as_matrix())
        return objective(kind, items, places, group, "geometric", weights)

    starts = Rotation.random(3000, random_state=0).as_rotvec()
    least = min(minimize(lambda v: cost(v)[0], start).fun for start in starts[np.argsort(cost(starts))[:4]])
    assert result.variance == pytest.approx(least, rel=1e-7)
    assert result.variance * (1 - 2e-9) <= result.lower_bound <= least + 1e-13


@pytest.mark.parametrize("group", ["C1", "C6", "D4", "I"])
@pytest.mark.parametrize("degrees", [2, 10, 25, 200])
def test_bounds_hold_on_larger_sets_of_any_spread(kind, metric, group, degrees):
    items = kind.scrambled(np.concatenate([kind.around(150, degrees, 1), kind.random(20, 2)[: degrees // 10]]), group)
    weights = np.random.default_rng(0).random(len(items))
    result = kind.mean(items, group, metric, weights=weights)
    local = kind.mean(items, group, metric, "local", weights=weights, starts=40)
    assert result.converged
    assert result.relative_gap < 2e-9
    assert result.variance <= local.variance * (1 + 1e-9)
    assert local.variance < 1.01 * result.variance
    assert result.variance == pytest.approx(objective(kind, items, result.mean[None], group, metric, weights)[0])
    assert kind.mean(items, group, metric, weights=weights, budget=20).lower_bound <= result.variance + 1e-13


@pytest.mark.parametrize("group", ["C5", "D7", "I"])
def test_a_cluster_on_a_symmetry_axis_gives_the_same_mean_as_a_full_search(metric, group):
    axis = PointGroup.parse(group).axes[0][0]
    directions = axis + 0.02 * np.random.default_rng(0).standard_normal((30, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Thirty are searched for everywhere, and their threefold repeat only round a first guess.
    few, many = (mean_direction(directions.repeat(count, axis=0), group, metric) for count in (1, 3))
    assert many.converged
    assert many.variance == pytest.approx(few.variance, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_fields_of_a_result_agree(kind, metric, method):
    items, weights = kind.random(6, 1), np.array([1, 2, 0, 3, 1, 1]) / 8
    before = items.copy()
    result = kind.mean(items, "C3", metric, method, weights=weights)
    mates, nearest = result.representatives, kind.moved(items, "C3", result.nearest_operators)
    np.testing.assert_array_equal(items, before)
    np.testing.assert_allclose(mates, kind.moved(items, "C3", result.operators), atol=1e-14)
    np.testing.assert_allclose(
        kind.plain_squares(nearest, result.mean, metric), kind.squares(items, result.mean, "C3", metric), atol=1e-12
    )
    if method != "nug":
        np.testing.assert_array_equal(result.operators, result.nearest_operators)
    assert result.variance == pytest.approx(kind.plain_squares(mates, result.mean, metric) @ weights)
    assert result.pairwise_variance == pytest.approx(kind.pairwise(mates[None], metric, weights)[0])
    angle = np.sqrt(kind.plain_squares(mates, result.mean, "geometric") @ weights)
    assert result.spread_degrees == pytest.approx(np.degrees(angle))
    assert result.lower_bound <= kind.mean(items, "C3", metric, weights=weights).variance + 1e-13


@pytest.mark.parametrize("method", METHODS)
def test_weights_act_as_repeats_and_recorded_mates_do_not_matter(kind, metric, method):
    items, repeats = kind.around(4, 30, 2), [3, 0, 1, 2]
    weighted = kind.mean(items, "D2", metric, method, weights=repeats)
    repeated = kind.mean(kind.scrambled(items.repeat(repeats, axis=0), "D2"), "D2", metric, method)
    assert weighted.variance == pytest.approx(repeated.variance)
    assert kind.distance(weighted.mean, repeated.mean, "D2") < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("group", ["C1", "C4", "O"])
def test_one_orientation_or_its_repeats_have_no_variance(kind, metric, method, group):
    for item in (kind.random(1, 0), kind.of_poses(np.eye(3)[None])):  # The second lies on the main axis.
        for items in (item[0], item, kind.scrambled(item.repeat(100 if method != "nug" else 4, axis=0), group)):
            result = kind.mean(items, group, metric, method)
            assert 0 <= result.lower_bound <= result.variance < 1e-18
            assert result.converged
            assert kind.distance(result.mean, item[0], group) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("group", ["C1", "C3"])
def test_tied_means_give_one_of_the_best(method, group):
    poles = [[0, 0, 1], [0, 0, -1]]
    flips = [np.eye(3), np.diag([1, -1, -1])]
    for mean, items, metric, variance in (
        (mean_direction, poles, "arithmetic", 2),
        (mean_direction, poles, "geometric", np.pi**2 / 4),
        (mean_rotation, flips, "arithmetic", 4),
        (mean_rotation, flips, "geometric", np.pi**2 / 4),
    ):
        result = mean(items, group, metric, method)
        assert result.variance == pytest.approx(variance)
        assert np.linalg.norm(result.mean, axis=-1) == pytest.approx(1)
        assert result.lower_bound <= variance + 1e-12
        if method == "exact":
            assert result.relative_gap < 1e-6


def test_tolerance_and_budget_stop_early_and_say_so(kind, metric):
    items = kind.random(500, 0)
    full, loose, short = (kind.mean(items, "D2", metric, **each) for each in ({}, {"tolerance": 0.05}, {"budget": 8}))
    assert loose.converged
    assert 1e-6 < loose.relative_gap <= 0.05
    assert loose.iterations < full.iterations
    assert (short.iterations, short.converged) == (8, False)
    assert max(short.lower_bound, loose.lower_bound) < full.variance <= min(short.variance, loose.variance) + 1e-12


def test_a_large_concentrated_set_is_unscrambled(kind, metric):
    items = kind.around(20_000, 5, 3)
    result, plain = kind.mean(kind.scrambled(items, "T"), "T", metric), kind.mean(items, "C1", metric)
    assert result.relative_gap < 2e-9
    assert result.variance == pytest.approx(plain.variance, rel=1e-3)


@pytest.mark.parametrize(
    ("poses", "options", "message"),
    [
        ([], {}, "no poses"),
        (np.empty((0, 3, 3)), {}, "no poses"),
        (np.ones((2, 4)), {}, "shape"),
        (np.tile(np.eye(3), (2, 2, 1, 1)), {}, "one list"),
        ([np.eye(3), np.full((3, 3), np.nan)], {}, "index 1 is not finite"),
        ([np.diag([1, 1, -1])], {}, "not a rotation"),
        (np.eye(3), {"weights": [1, 2]}, "one weight for each"),
        (np.eye(3), {"weights": [0]}, "above zero"),
        (np.eye(3), {"weights": [-1]}, "not negative"),
        (np.eye(3), {"weights": [np.nan]}, "finite"),
        (np.eye(3), {"method": "best"}, "Unknown method"),
        (np.eye(3), {"tolerance": -1}, "tolerance"),
        (np.eye(3), {"budget": 0}, "budget"),
        (np.eye(3), {"capacity": 5}, "no option 'capacity'"),
        (np.eye(3), {"method": "local", "tolerance": 0.1}, "no option 'tolerance'"),
        (np.eye(3), {"method": "nug", "solver": "scs"}, "Unknown solver"),
        (np.eye(3), {"method": "nug", "threshold": 1.5}, "threshold"),
        (np.eye(3), {"method": "nug", "rounding": "eigenvector"}, "cyclic group"),
        (np.eye(3), {"method": "nug", "rounding": "eigenvector", "capacity": 3}, "no effect"),
        (np.tile(np.eye(3), (41, 1, 1)), {"method": "nug"}, 'at most 40 .* method="exact" or method="local"'),
        (np.tile(np.eye(3), (20, 1, 1)), {"method": "nug", "solver": "clarabel"}, "too many for Clarabel"),
    ],
)
def test_bad_input_is_refused(poses, options, message):
    with pytest.raises(InputError, match=message):
        mean_rotation(poses, "I", **options)
