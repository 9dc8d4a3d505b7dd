"""A map or a mask lies where its header says, whatever part of the box it holds."""

import mrcfile
import numpy as np
import pytest
from scipy import ndimage

from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.jobs.user_maps import UserMaps

BOX, PIXEL = 48, 2.4
GRID, SITE = Grid(32, BOX * PIXEL), np.array([24.0, -14.0, 9.0])
HALF = BOX // 2 * PIXEL


def blob(first, sides, voxel, site=SITE):
    """`first` is the first voxel's position from the particle's centre."""
    x, y, z = (
        start + np.arange(side) * step - at for start, side, step, at in zip(first, sides, np.ones(3) * voxel, site)
    )
    return np.exp(-(x**2 + y[:, None] ** 2 + z[:, None, None] ** 2) / (2 * 6.0**2)).astype(np.float32)


EXPECTED = blob([-HALF] * 3, [GRID.size] * 3, GRID.pixel_angstrom)


def written(tmp_path, values, voxel, origin=(0, 0, 0), **header):
    with mrcfile.new(tmp_path / "map.mrc", np.ascontiguousarray(values), overwrite=True) as mrc:
        mrc.voxel_size, mrc.header.origin = voxel, tuple(origin)
        for name, value in header.items():
            mrc.header[name] = value
    return str(tmp_path / "map.mrc")


def maps():
    return UserMaps(GRID, [(BOX, PIXEL)])


@pytest.mark.parametrize("zero", [HALF, 0], ids=["corner", "centre"])
@pytest.mark.parametrize("seed", range(6))
def test_a_crop_of_any_shape_and_voxel_lies_at_its_origin(tmp_path, caplog, seed, zero):
    rng = np.random.default_rng(seed)
    voxel = rng.uniform(1.1, 3, 3 if seed % 2 else 1) * np.ones(3)
    first, sides = SITE - rng.uniform(24, 30, 3), (rng.uniform(56, 70, 3) / voxel).astype(int)
    path = written(tmp_path, blob(first, sides, voxel), tuple(voxel), first + zero)
    np.testing.assert_allclose(maps().map(path), EXPECTED, atol=0.01)
    assert "WARNING" not in caplog.text


def test_start_indices_follow_the_order_of_the_stored_axes(tmp_path):
    start, sides = np.array([23, 7, 16]), [23, 24, 25]
    values = blob(start * PIXEL - HALF, sides, PIXEL)
    plain = written(tmp_path, values, PIXEL, nxstart=23, nystart=7, nzstart=16)
    np.testing.assert_allclose(maps().map(plain), EXPECTED, atol=0.01)
    # Columns along y, rows along z and sections along x. The cell and its sampling stay in the order x, y, z.
    order = {"mapc": 2, "mapr": 3, "maps": 1, "nxstart": 7, "nystart": 16, "nzstart": 23}
    cell = {"mx": 23, "my": 24, "mz": 25, "cella": tuple(np.array(sides) * PIXEL)}
    turned = written(tmp_path, values.transpose(2, 0, 1), PIXEL, **order, **cell)
    np.testing.assert_allclose(maps().map(turned), EXPECTED, atol=0.01)


@pytest.mark.parametrize("origin", [(0, 0, 0), (-HALF,) * 3, (HALF,) * 3, (13, -70, 5)])
@pytest.mark.parametrize("box", [BOX, 2 * BOX])
def test_the_particles_own_field_works_whatever_its_origin(tmp_path, origin, box):
    voxel = BOX * PIXEL / box
    path = written(tmp_path, blob([-HALF] * 3, [box] * 3, voxel), voxel, origin)
    np.testing.assert_allclose(maps().map(path), EXPECTED, atol=0.01)


@pytest.mark.parametrize("box", [42, 64])
def test_another_box_without_an_origin_is_centred_as_in_relion(tmp_path, box):
    path = written(tmp_path, blob([-box // 2 * PIXEL] * 3, [box] * 3, PIXEL), PIXEL)
    np.testing.assert_allclose(maps().map(path), EXPECTED, atol=0.01)


@pytest.mark.parametrize("stated", [1.0, 1.2, 2.35, 9.6])
def test_an_impossible_pixel_size_gives_way_to_the_particles_with_a_warning(tmp_path, caplog, stated):
    path = written(tmp_path, blob([-HALF] * 3, [BOX] * 3, PIXEL), stated)
    np.testing.assert_allclose(maps().map(path), EXPECTED, atol=0.01)
    assert f"says {stated:g} A a pixel where they have 2.4 A. It is read with 2.4 A" in caplog.text


def test_a_possible_pixel_size_is_believed_with_a_warning(tmp_path, caplog):
    path = written(tmp_path, blob([-BOX // 2 * 3.0] * 3, [BOX] * 3, 3.0), 3.0)
    np.testing.assert_allclose(maps().map(path), EXPECTED, atol=0.01)
    assert "they have 2.4 A. It is read with 3 A" in caplog.text


def test_masks_that_are_empty_or_miss_the_particle_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"--mask .* is empty"):
        maps().mask(written(tmp_path, np.zeros((BOX,) * 3, np.float32), PIXEL), "--mask")
    with pytest.raises(InputError, match="misses the particle: it lies more than 58 A"):
        maps().mask(written(tmp_path, np.ones((8, 9, 10), np.float32), PIXEL, (500, 0, 0)), "--mask")
    wide = UserMaps(Grid(40, 400.0), [(40, 10.0)])
    shell = ndimage.gaussian_filter((np.abs(wide.grid.distances_angstrom(3) - 80) < 12).astype(np.float32), 0.7)

    def check(x):
        ball = wide.grid.distances_angstrom(3, np.array([x, 0, 0])) < 25
        wide.mask(written(tmp_path, ball.astype(np.float32), 10.0), "--mask")
        wide.check_masks(shell)

    check(0), check(130)
    with pytest.raises(InputError, match=r"misses the particle: it comes no nearer than [4-6]. A"):
        check(170)
