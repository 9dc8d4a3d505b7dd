import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import symstat


class Poses:
    """SO(3) by plain matrix arithmetic, as a reference that shares no code with the package."""

    name = "SO3"
    mean = staticmethod(symstat.mean_rotation)
    cluster = staticmethod(symstat.cluster_rotations)
    distance = staticmethod(symstat.rotation_distance)

    def random(self, count, seed):
        return self.of_poses(Rotation.random(count, random_state=seed).as_matrix())

    def around(self, count, degrees, seed):
        offsets = np.random.default_rng(seed).normal(scale=np.radians(degrees) / np.sqrt(3), size=(count, 3))
        return self.of_poses((Rotation.from_rotvec(offsets) * Rotation.random(random_state=seed)).as_matrix())

    def of_poses(self, poses):
        return poses

    def moved(self, items, group, operators):
        return np.einsum("n...i,nij->n...j", items, symstat.PointGroup.parse(group).matrices[operators])

    def scrambled(self, items, group, seed=0):
        order = symstat.PointGroup.parse(group).order
        return self.moved(items, group, np.random.default_rng(seed).integers(order, size=len(items)))

    def plain_squares(self, a, b, metric):
        squares = ((a - b) ** 2).sum(axis=(-2, -1))
        return squares if metric == "arithmetic" else (2 * np.arcsin(np.minimum(np.sqrt(squares / 8), 1))) ** 2

    def squares(self, a, b, group, metric):
        return np.min([self.plain_squares(a @ g, b, metric) for g in symstat.PointGroup.parse(group).matrices], axis=0)

    def project(self, sums):
        left, _, right = np.linalg.svd(sums)
        left[..., 2] *= np.linalg.det(left @ right)[..., None]
        return left @ right

    def every_choice(self, items, group):
        """(choices, N, ...) mates, with the first orientation left as it is."""
        matrices = symstat.PointGroup.parse(group).matrices
        choices = np.indices((1, *[len(matrices)] * (len(items) - 1))).reshape(len(items), -1).T
        return np.einsum("n...i,cnij->cn...j", items, matrices[choices])

    def pairwise(self, choices, metric, weights):
        return self.plain_squares(choices[:, :, None], choices[:, None], metric) @ weights @ weights / 2


class Directions(Poses):
    name = "S2"
    mean = staticmethod(symstat.mean_direction)
    cluster = staticmethod(symstat.cluster_directions)
    distance = staticmethod(symstat.direction_distance)

    def of_poses(self, poses):
        return poses[:, 2]

    def plain_squares(self, a, b, metric):
        squares = ((a - b) ** 2).sum(axis=-1)
        return squares if metric == "arithmetic" else (2 * np.arcsin(np.minimum(np.sqrt(squares / 4), 1))) ** 2

    def project(self, sums):
        return sums / np.linalg.norm(sums, axis=-1, keepdims=True)


@pytest.fixture(params=[Poses(), Directions()], ids=["poses", "directions"])
def kind(request):
    return request.param


@pytest.fixture(params=["arithmetic", "geometric"])
def metric(request):
    return request.param
