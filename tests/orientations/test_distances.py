import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat import InputError, direction_distance, rotation_distance


@pytest.mark.parametrize("group", ["C1", "C2", "C7", "D3y", "T", "O", "I3", "I2:D5", "C200"])
def test_distance_is_the_least_over_all_mates(kind, metric, group):
    a, b = kind.random(200, 1), kind.random(200, 2)
    np.testing.assert_allclose(kind.distance(a, b, group, metric) ** 2, kind.squares(a, b, group, metric), atol=1e-10)


def test_leading_axes_broadcast(kind):
    a, b = kind.random(4, 1), kind.random(5, 2)
    table = kind.distance(a[:, None], b, "T")
    np.testing.assert_allclose(table**2, kind.squares(a[:, None], b[None], "T", "arithmetic"), atol=1e-12)
    assert kind.distance(a[2], b[3], "T").shape == ()
    assert kind.distance(a[2], b[3], "T") == pytest.approx(table[2, 3])
    assert kind.distance(a[:0], b[0], "T").shape == (0,)


def test_mates_coincide_and_tiny_angles_keep_their_digits(kind, metric):
    a = kind.random(100, 0)
    assert kind.distance(a, kind.scrambled(a, "I"), "I", metric).max() < 1e-13
    turned = Rotation.from_rotvec([1e-9, 0, 0]).as_matrix()
    assert rotation_distance(turned, np.eye(3), "O", "geometric") == pytest.approx(1e-9, rel=1e-5)


def test_single_precision_and_read_only_input_are_accepted(kind):
    a = kind.random(20, 0)
    a.setflags(write=False)
    assert kind.distance(a, a.astype("f4"), "D2").max() < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rotation_distance(np.eye(3), -np.eye(3), "C2"), "not a rotation"),
        (lambda: rotation_distance(np.eye(3), 1.01 * np.eye(3), "C2"), "not a rotation"),
        (lambda: rotation_distance(np.eye(3), np.zeros((3, 3)), "C2"), "not a rotation"),
        (lambda: rotation_distance(np.eye(3), [np.eye(3), np.diag([1, 1, np.nan])], "C2"), "index 1 is not finite"),
        (lambda: rotation_distance(np.eye(3), np.eye(4), "C2"), "shape"),
        (lambda: direction_distance([0, 0, 2], [0, 0, 1], "C2"), "unit vector"),
        (lambda: direction_distance([0, np.inf, 1], [0, 0, 1], "C2"), "not finite"),
        (lambda: direction_distance(np.eye(3), np.eye(3)[:2], "C2"), "Cannot pair"),
        (lambda: direction_distance("north", [0, 0, 1], "C2"), "real numbers"),
        (lambda: direction_distance([0, 0, 1], [0, 0, 1], "C2", "chordal"), "Unknown metric"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
