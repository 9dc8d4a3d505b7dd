import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat.errors import InputError
from symstat.imaging.resample import frames_of_directions
from symstat.io import euler_degrees_to_poses, poses_to_euler_degrees

pytestmark = pytest.mark.filterwarnings("error")


def test_poses_are_the_inverse_of_intrinsic_zyz_rotations():
    angles = np.random.default_rng(0).uniform(-720, 720, (500, 3))
    expected = Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix()
    np.testing.assert_allclose(euler_degrees_to_poses(angles), expected, atol=1e-12)


def test_angles_within_their_ranges_come_back():
    angles = np.random.default_rng(1).uniform([-180, 1, -180], [180, 179, 180], (500, 3))
    np.testing.assert_allclose(poses_to_euler_degrees(euler_degrees_to_poses(angles)), angles, atol=1e-9)


@pytest.mark.parametrize("tilt", [0, 1e-12, 1e-8, 1e-5, 90, 180 - 1e-5, 180 - 1e-8, 180])
def test_poses_at_and_near_the_poles_survive_rounding_noise(tilt):
    rng = np.random.default_rng(2)
    angles = rng.uniform(-180, 180, (200, 3))
    angles[:, 1] = tilt
    poses = euler_degrees_to_poses(angles) + rng.normal(0, 1e-15, (200, 3, 3))
    np.testing.assert_allclose(euler_degrees_to_poses(poses_to_euler_degrees(poses)), poses, atol=1e-8)


def test_the_zero_rotation_has_zero_angles():
    assert poses_to_euler_degrees(np.eye(3)).tolist() == [0, 0, 0]


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match=r"\(4, 2\)"):
        euler_degrees_to_poses(np.zeros((4, 2)))
    with pytest.raises(InputError, match=r"\(4, 4\)"):
        poses_to_euler_degrees(np.eye(4))


@pytest.mark.parametrize("convert", [poses_to_euler_degrees, lambda poses: frames_of_directions(poses[:, 2].copy())])
def test_the_last_digit_does_not_depend_on_the_place_in_memory(convert):
    rng, held = np.random.default_rng(0), []
    for pose in Rotation.random(100, random_state=0).as_matrix():
        outcomes = set()
        for _ in range(40):
            held += [*(np.empty(size) for size in rng.integers(1, 10, rng.integers(9))), pose[None].copy()]
            held.append(convert(held[-1]))
            outcomes.add(held[-1].tobytes())
        assert len(outcomes) == 1
