from itertools import product

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from symstat import InputError, balanced_assignment, balanced_kmeans
from symstat.classes.shortest_paths import assign_by_paths

KINDS = {
    "uniform": lambda rng, n, k: rng.random((n, k)),
    "uneven classes": lambda rng, n, k: rng.random((n, k)) * rng.lognormal(size=k) + 10 * rng.random(k),
    "ties": lambda rng, n, k: rng.integers(0, 3, (n, k)),
    "all equal": lambda rng, n, k: np.ones((n, k)),
    "rank one": lambda rng, n, k: np.outer(rng.random(n), rng.random(k)),
    "ruled out": lambda rng, n, k: np.where(rng.random((n, k)) < 0.3, 1e6, rng.random((n, k))),
    "tiny and negative": lambda rng, n, k: -1e-20 * rng.random((n, k)),
}


def total(cost, labels):
    assert np.ptp(np.bincount(labels, minlength=cost.shape[1])) <= 1
    return cost[np.arange(len(cost)), labels].sum()


def dense_optimum(cost):
    count, classes = cost.shape
    size = count // classes
    slots = np.concatenate([np.repeat(np.arange(classes), size), np.arange(classes)])
    matrix = np.full((len(slots), len(slots)), np.inf)
    matrix[:count], matrix[count:, size * classes :] = cost[:, slots], 0
    return matrix[linear_sum_assignment(matrix)].sum()


@pytest.mark.parametrize(("count", "classes"), [(7, 3), (8, 3), (2, 4), (9, 2), (5, 1)])
def test_equals_enumeration(count, classes):
    cost = np.random.default_rng(count).normal(size=(count, classes))
    every = [row for row in product(range(classes), repeat=count) if np.ptp(np.bincount(row, minlength=classes)) <= 1]
    assert total(cost, balanced_assignment(cost)) == pytest.approx(min(total(cost, np.array(row)) for row in every))


@pytest.mark.parametrize("kind", KINDS)
def test_equals_dense_kuhn_munkres(kind):
    rng = np.random.default_rng(1)
    for _ in range(30):
        cost = KINDS[kind](rng, rng.integers(1, 400), rng.integers(1, 30))
        assert total(cost, balanced_assignment(cost)) == pytest.approx(dense_optimum(cost), rel=1e-12, abs=0)


@pytest.mark.parametrize("kind", KINDS)
def test_shortest_paths_reach_the_optimum_from_any_prices(kind):
    rng = np.random.default_rng(2)
    for _ in range(15):
        cost = KINDS[kind](rng, rng.integers(30, 200), rng.integers(2, 30)).astype(float)
        labels, _ = assign_by_paths(cost, np.median(cost) * rng.normal(size=cost.shape[1]))
        assert total(cost, labels) == pytest.approx(dense_optimum(cost), rel=1e-12, abs=0)


def test_many_classes_along_a_line_come_out_sorted():
    rng = np.random.default_rng(0)
    items, classes = np.sort(rng.random(6100)), np.sort(rng.random(300))
    labels = balanced_assignment((items[:, None] - classes) ** 2)
    assert (np.diff(labels) >= 0).all() and set(np.bincount(labels)) == {20, 21}


@pytest.mark.parametrize("cost", [[1, 2], [[np.nan, 1]], [[np.inf, 1]], np.zeros((3, 0)), [["a"]]])
def test_bad_costs_are_refused(cost):
    with pytest.raises(InputError):
        balanced_assignment(cost)


def test_kmeans_recovers_directions_whatever_their_length():
    rng = np.random.default_rng(0)
    truth = rng.permutation(600) % 3
    features = (np.eye(40)[truth] * 6 + rng.normal(size=(600, 40))) * rng.lognormal(size=(600, 1))
    found = balanced_kmeans(features, 3, seed=1)
    assert all(np.bincount(truth[found.labels == label]).max() >= 197 for label in range(3))
    assert all(np.bincount(labels).tolist() == [200] * 3 for labels in found.history)
    assert found.similarity[-1] > found.similarity[0]


def test_kmeans_takes_as_many_classes_as_rows_and_no_more():
    features = np.random.default_rng(0).normal(size=(5, 3))
    assert sorted(balanced_kmeans(features, 5).labels) == list(range(5))
    with pytest.raises(InputError):
        balanced_kmeans(features, 6)
