import numpy as np
import pytest

from symstat import PointGroup
from symstat.imaging.grid import Grid
from symstat.models.final.regions import own_symmetry


def test_a_ring_of_twelve_on_a_five_fold_is_named_and_random_lumps_are_not():
    grid, group, rng = Grid(48, 240.0), PointGroup.parse("C5"), np.random.default_rng(0)

    def difference(centres):
        def blobs(points):
            return sum(np.exp(-(grid.distances_angstrom(3, point) ** 2) / 50) for point in points)

        return np.array([blobs(centres) - blobs(np.concatenate(centres @ group.matrices)) / 5] * 2)

    angles = np.arange(12) * np.pi / 6
    ring = np.stack([45 * np.cos(angles), 45 * np.sin(angles), np.full(12, 60)], axis=1)
    part = own_symmetry(difference(ring), grid, group, 1)
    assert (part.fold, part.axis_fold) == (12, 5) and part.position_angstrom == pytest.approx([0, 0, 60], abs=6)
    assert own_symmetry(difference(rng.normal([0, 0, 60], 25, (6, 3))), grid, group, 1) is None


@pytest.mark.parametrize("start_degrees", [0, 10, 20])
def test_a_wide_ring_keeps_its_own_axis_although_its_rim_is_nearer_to_others(start_degrees):
    grid, group = Grid(64, 360.0), PointGroup.parse("I2")
    axis, angles = group.axes[0][0], np.radians(start_degrees + 30 * np.arange(12))
    across = np.linalg.svd(axis[None])[2][1:]
    ring = 100 * axis + 55 * np.stack([np.cos(angles), np.sin(angles)], axis=1) @ across
    volume = sum(np.exp(-(grid.distances_angstrom(3, point) ** 2) / 50) for point in ring)
    part = own_symmetry(np.array([volume] * 2), grid, group, 1)
    assert {group.nearest_axis(point)[1] for point in ring} <= {2, 3}
    assert (part.fold, part.axis_fold) == (12, 5) and part.position_angstrom == pytest.approx(100 * axis, abs=6)
