import math

import numpy as np
import pytest
import relion_io
from public_data import DATA, needs
from scipy.spatial.transform import Rotation

from symstat import PointGroup, cluster_directions, mean_rotation

pytestmark = [needs("paper-cases.zip"), needs("public/star")]
GROUPS = ["C2", "C7", "D2", "D7", "T", "O", "I"]


def paper_cases(kind, group, count, costs_name):
    with np.load(DATA / "paper-cases.zip") as archive, archive.zip.open(f"{costs_name}_{group}.npz") as file:
        items, costs = archive[kind.name], np.load(file)["costs"][:count]
    if kind.name == "SO3":
        items = Rotation.from_quat(np.roll(items[:1000], -1, axis=1)).as_matrix()
    size = 1 + math.ceil(math.log(1000) / math.log(PointGroup.parse(group).order))
    return [items[case * size : (case + 1) * size] for case in range(count)], costs


def star_poses(name):
    return relion_io.to_matrices(relion_io.read_particles(DATA / "public" / "star" / name))


@pytest.mark.parametrize("group", GROUPS)
def test_exact_equals_the_authors_brute_force(kind, group):
    cases, costs = paper_cases(kind, group, 80, f"opt_{kind.name}_ari")
    np.testing.assert_allclose([kind.mean(items, group).variance for items in cases], costs, atol=1e-11)


@pytest.mark.parametrize("group", GROUPS)
def test_nug_does_as_well_as_the_authors(kind, metric, group):
    cases, costs = paper_cases(kind, group, 2, f"nug_m20_c0.99_{kind.name}_{metric[:3]}")
    np.testing.assert_allclose([kind.mean(items, group, metric, "nug").pairwise_variance for items in cases], costs)


def test_real_mates_coincide_in_their_own_setting_only():
    poses = star_poses("isecc_virus_I1_expanded60.star")
    assert mean_rotation(poses, "I1").variance < 1e-8  # The file's angles agree to about 0.002 degrees.
    assert mean_rotation(poses, "I2").lower_bound > 0.1


def test_a_real_refinement_is_clustered_near_the_best_known_variance():
    directions = star_poses("relion4_betagal_D2/run_it016_data.star")[:, 2]
    assert max(cluster_directions(directions, "D2", 10, seed).variance for seed in range(5)) <= 0.0419
