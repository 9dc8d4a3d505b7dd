import gzip
import io

import mrcfile
import numpy as np
import pytest

from symstat.errors import InputError
from symstat.io import read_map, write_map, write_stack
from symstat.results.full_size import ParticleBox, write_full_size

VOLUME = np.random.default_rng(0).integers(-50, 50, (17, 17, 17)).astype(np.float32)


def test_written_files_are_valid_and_marked_as_map_or_stack(tmp_path):
    write_map(tmp_path / "map.mrc", VOLUME.astype(float), 1.35)
    write_stack(tmp_path / "stack.mrcs", VOLUME[:3], 1.35)
    for name, data, stack in [("map.mrc", VOLUME, False), ("stack.mrcs", VOLUME[:3], True)]:
        assert mrcfile.validate(tmp_path / name, print_file=io.StringIO())
        with mrcfile.open(tmp_path / name) as mrc:
            np.testing.assert_array_equal(mrc.data, data)
            assert mrc.is_image_stack() == stack
            assert mrc.voxel_size.x == pytest.approx(1.35)
            assert mrc.header.label[0] == b"Written by symstat"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.mrc", "stack.mrcs"]


@pytest.mark.parametrize("kind", ["<f4", ">f4", "f2", "i2"])
def test_maps_of_any_mode_plain_or_gzipped(tmp_path, kind):
    mrcfile.write(tmp_path / "map.mrc", VOLUME.astype(kind), voxel_size=1.35)
    (tmp_path / "map.gz").write_bytes(gzip.compress((tmp_path / "map.mrc").read_bytes()))
    for name in ["map.mrc", "map.mrc:mrc", "map.gz"]:
        volume, pixel_size = read_map(tmp_path / name)
        np.testing.assert_array_equal(volume, VOLUME)
        assert (volume.dtype, pixel_size) == (np.float32, 1.35)


def test_axis_order_is_followed_and_a_missing_pixel_size_is_none(tmp_path):
    with mrcfile.new(tmp_path / "map.mrc", np.ascontiguousarray(VOLUME.transpose(2, 0, 1))) as mrc:
        mrc.header.maps, mrc.header.mapr, mrc.header.mapc = 1, 3, 2
    volume, pixel_size = read_map(tmp_path / "map.mrc")
    np.testing.assert_array_equal(volume, VOLUME)
    assert pixel_size is None


@pytest.mark.filterwarnings("ignore:Data array contains")
@pytest.mark.parametrize(
    ("data", "voxel_size", "kept_bytes", "message"),
    [
        (VOLUME[:5], 1, None, "17 x 17 x 5 voxels"),
        (VOLUME[:8, :8, :8], 1, None, "box of 8"),
        (VOLUME, 1, -4, "16 of its 17 sections"),
        (VOLUME, 1, 100, "less than a header"),
        (VOLUME, (1, 1, 2), None, "voxels of 1 x 1 x 2 A"),
        (VOLUME * 0, 1, None, "blank"),
        (np.where(VOLUME == 0, np.float32("nan"), VOLUME), 1, None, "not finite"),
    ],
)
def test_refusals(tmp_path, data, voxel_size, kept_bytes, message):
    path = tmp_path / "map.mrc"
    mrcfile.write(path, data, voxel_size=voxel_size)
    path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=f"map.mrc.*{message}"):
        read_map(path)


@pytest.mark.parametrize("is_mask", [False, True])
def test_a_map_on_the_particles_box_is_a_valid_file_with_true_statistics(tmp_path, is_mask):
    path, volume = tmp_path / "full.mrc", np.random.default_rng(0).random((12, 12, 12))
    write_full_size(path, volume, 5.0, ParticleBox(30, 2.0, 3.0), is_mask)
    assert mrcfile.validate(path, print_file=io.StringIO())
    full, pixel = read_map(path)
    assert (full.shape, pixel) == ((30, 30, 30), 2.0)
    assert not is_mask or full[15, 15, 15] == pytest.approx(volume[6, 6, 6])
