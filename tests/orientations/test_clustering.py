import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat import InputError, PointGroup, cluster_directions


def paper_experiment(seed):
    """Five discs of radius 0.2 with 100 directions each, recorded as random mates under C3."""
    rng, root = np.random.default_rng(seed), np.sqrt(3)
    centres = np.array([[0, 2, 2 * root], [3, root, 2], [4, 0, 0], [3, root, -2], [0, 2, -2 * root]]) / 4
    truth = np.arange(5).repeat(100)
    tangents = np.cross(centres[truth], rng.standard_normal((500, 3)))
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    arcs = 0.2 * np.sqrt(rng.random((500, 1)))
    directions = np.cos(arcs) * centres[truth] + np.sin(arcs) * tangents
    return np.einsum("ni,nij->nj", directions, PointGroup.parse("C3").matrices[rng.integers(3, size=500)]), truth


def same_partition(a, b):
    return len(set(zip(a, b))) == len(set(a)) == len(set(b))


def test_the_papers_c3_experiment_is_solved_for_every_seed(metric):
    for seed in range(20):
        directions, truth = paper_experiment(seed)
        assert same_partition(cluster_directions(directions, "C3", 5, seed, metric).labels, truth)


def test_the_papers_own_method_solves_it_too(metric):
    directions, truth = paper_experiment(0)
    by_nug = cluster_directions(directions, "C3", 5, metric=metric, method="nug")
    assert same_partition(by_nug.labels, truth)
    assert by_nug.converged
    best = cluster_directions(directions, "C3", 5, metric=metric).variance
    assert best < by_nug.variance < 1.5 * best


def test_nug_on_whole_clusters_gives_their_means(kind):
    items = kind.scrambled(np.concatenate([kind.around(6, 3, seed) for seed in (1, 2)]), "D2")
    by_nug = kind.cluster(items, "D2", 2, method="nug", sample_size=6, restarts=1)
    assert by_nug.variance == pytest.approx(kind.cluster(items, "D2", 2).variance)


@pytest.mark.parametrize("group", ["C1", "C5", "D2", "I"])
def test_labels_mates_means_and_variance_agree(kind, metric, group):
    items = kind.random(1500, 3)
    result = kind.cluster(items, group, 6, metric=metric, restarts=2)
    table = kind.squares(items[:, None], result.means[None], group, metric)
    mates = kind.moved(items, group, result.operators)
    assert result.converged
    np.testing.assert_array_equal(result.labels, table.argmin(axis=1))
    np.testing.assert_allclose(kind.plain_squares(mates, result.means[result.labels], metric), table.min(1), atol=1e-10)
    assert result.variance == pytest.approx(table.min(axis=1).mean())
    assert (np.diff(np.bincount(result.labels)) <= 0).all()
    for cluster, mean in enumerate(result.means):
        members = mates[result.labels == cluster]
        assert kind.plain_squares(kind.mean(members, "C1", metric).mean, mean, metric) < 1e-12


@pytest.mark.parametrize("group", ["C4", "D2", "O", "I1"])
def test_result_does_not_depend_on_the_recorded_mates(kind, metric, group):
    # A coarse grid, as from a classification, has repeats, ties and points on the axes.
    angles = 15.0 * np.random.default_rng(0).integers(24, size=(800, 3))
    for items in (kind.random(800, 0), kind.of_poses(Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix())):
        first, second = (
            kind.cluster(x, group, 7, 1, metric, restarts=3) for x in (items, kind.scrambled(items, group))
        )
        np.testing.assert_array_equal(first.labels, second.labels)
        np.testing.assert_allclose(first.means, second.means, atol=1e-8)


def test_result_does_not_depend_on_the_threads(kind):
    items = kind.random(30_000, 0)
    one, three = (kind.cluster(items, "O", 5, restarts=3, max_iterations=30, threads=count) for count in (1, 3))
    for name in ("labels", "means", "operators", "variance"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))


@pytest.mark.parametrize(("distinct", "clusters"), [(1, 4), (3, 5), (3, 12), (12, 12)])
def test_no_cluster_is_empty_when_orientations_repeat(kind, metric, distinct, clusters):
    items = kind.scrambled(kind.random(distinct, 0).repeat(12 // distinct, axis=0), "T")
    result = kind.cluster(items, "T", clusters, metric=metric)
    assert set(result.labels) == set(range(clusters))
    assert result.variance < 1e-18


def test_rare_orientations_that_seeding_misses_still_get_a_cluster(kind):
    items = np.concatenate([kind.random(1, 0).repeat(50_000, axis=0), kind.random(3, 1)])
    result = kind.cluster(items, "C2", 4, restarts=1)
    assert np.bincount(result.labels).tolist() == [50_000, 1, 1, 1]
    assert result.variance < 1e-18


def test_many_clusters_are_assigned_exactly(kind):
    items = kind.random(3000, 0)
    result = kind.cluster(items, "C1", 300, restarts=1)
    table = kind.plain_squares(items[:, None], result.means[None], "arithmetic")
    np.testing.assert_array_equal(result.labels, table.argmin(axis=1))


def test_restarts_seed_and_iteration_limit_take_effect(kind, metric):
    items = kind.random(600, 0)
    one, other, many = (kind.cluster(items, "C3", 12, s, metric, restarts=n) for s, n in ((0, 1), (1, 1), (0, 20)))
    assert many.variance < one.variance != other.variance
    stopped = kind.cluster(items, "C3", 12, metric=metric, restarts=1, max_iterations=1)
    assert (stopped.iterations, stopped.converged) == (1, False)
    assert stopped.variance > one.variance


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 4}, "Cannot make 4 clusters of 3"),
        ({"n_clusters": 0}, "number of clusters"),
        ({"n_clusters": 1.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"restarts": 0}, "restarts"),
        ({"threads": 0}, "threads"),
        ({"method": "exact"}, "Unknown clustering method"),
        ({"sample_size": 5}, "no effect"),
        ({"method": "nug", "sample_size": 500}, "at most 40"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cluster_directions(np.eye(3), "I", **{"n_clusters": 2, **options})
