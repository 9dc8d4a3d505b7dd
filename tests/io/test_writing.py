import subprocess
from dataclasses import replace

import emtable
import formats
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy.ndimage import gaussian_filter

from symstat.errors import InputError
from symstat.io import euler_degrees_to_poses, new_particles, read_particles, require_images, write_particles, writing

pytestmark = pytest.mark.filterwarnings("error")

INPUT = b"""data_general
_rlnTomoSubTomosAre2DStacks 0
_note 'two  words'

data_optics
loop_
_rlnOpticsGroup
_rlnImagePixelSize
_rlnOddZernike
3 2.50 [0,1.50]

data_particles
loop_
_rlnImageName
_rlnAngleRot
_rlnAngleTilt
_rlnAnglePsi
_rlnOriginX
_rlnOriginY
_rlnMicrographName
_rlnOpticsGroup
01@stack.mrcs 370.0 2e1 30 1.0 -2.0 00255 3
2@stack.mrcs 1 2 3 0 4 'caf\xe9 2' 3

data_extra
loop_
_mine
007
"""


@pytest.fixture
def particles(tmp_path):
    formats.sample(tmp_path)
    (tmp_path / "in.star").write_bytes(INPUT)
    return read_particles(tmp_path / "in.star")


def test_whatever_is_not_changed_is_kept_byte_for_byte(tmp_path, particles):
    write_particles(tmp_path / "out.star", particles, poses=particles.poses.copy(), columns={"rlnClassNumber": [5, 6]})
    lines = (tmp_path / "out.star").read_bytes().splitlines()
    assert b"01@stack.mrcs 370.0 2e1 30 1.0 -2.0 00255 3 2.500000 -5.000000 5" in lines
    assert b"2@stack.mrcs 1 2 3 0 4 'caf\xe9 2' 3 0.000000 10.000000 6" in lines
    assert {b"data_general", b"_note 'two  words'", b"data_extra", b"007"} <= set(lines)
    assert any(line.startswith(b"3 2.50 [0,1.50] ") for line in lines)


def test_new_poses_origins_and_columns(tmp_path, particles):
    poses = euler_degrees_to_poses([[0, 0, 0], [25, 180, 65]])
    columns = {"rlnMicrographName": ["a", "b"], "symstatP": [1e-30, 0.5], "symstatKept": [True, False]}
    write_particles(tmp_path / "out.star", particles, poses=poses, origins_angstrom=[[5, 0], [1, 2]], columns=columns)
    again = read_particles(tmp_path / "out.star")
    np.testing.assert_allclose(again.poses, poses, atol=1e-8)
    assert again.column("rlnAnglePsi") == ["0.000000", "40.000000"]
    assert again.origins_angstrom.tolist() == [[5, 0], [1, 2]]
    assert again.column("rlnOriginX") == ["2.000000", "0.400000"]
    assert [again.column(label) for label in columns] == [["a", "b"], ["1e-30", "0.5"], ["1", "0"]]


def test_poses_replaced_on_the_object_are_written(tmp_path, particles):
    write_particles(tmp_path / "out.star", replace(particles, poses=particles.poses[::-1]))
    np.testing.assert_allclose(read_particles(tmp_path / "out.star").poses, particles.poses[::-1], atol=1e-7)


def test_stale_priors_are_warned_of(tmp_path, caplog):
    poses = euler_degrees_to_poses([[1, 2, 3], [4, 5, 6]])
    particles = new_particles(
        poses, image_names=None, pixel_size_angstrom=1, box=16, columns={"rlnAngleRotPrior": [1, 4]}
    )
    write_particles(tmp_path / "out.star", particles)
    assert not caplog.text
    write_particles(tmp_path / "out.star", particles, poses=poses[::-1])
    assert "rlnAngleRotPrior" in caplog.text


def test_any_text_comes_back_as_it_was(tmp_path):
    rng = np.random.default_rng(0)
    pieces = ["data_", "loop_", "_", "#", " ", "\t", "'", '"', ";", "$", "é", "\u00a0", "00", "a", "\\", "\ufeff"]
    texts = ["".join(rng.choice(pieces, rng.integers(4))) for _ in range(3000)]
    poses = euler_degrees_to_poses(rng.uniform(0, 180, (len(texts), 3)))
    particles = new_particles(poses, image_names=texts, pixel_size_angstrom=1, box=16, columns={"last": texts})
    write_particles(tmp_path / "out.star", particles)
    again = read_particles(tmp_path / "out.star")
    assert again.image_names == again.column("last") == texts


@pytest.mark.parametrize("name", ["relion30", "relion5", "cryosparc"])
def test_every_format_is_converted_and_found_again_from_another_folder(tmp_path, name):
    project = tmp_path / "my data_particles é%"
    project.mkdir()
    original, images = formats.sample(project)
    particles = read_particles(formats.write_all(project, original, 16)[name]).take(slice(None, None, -1))
    for output in [tmp_path / "first.star", tmp_path / "second.star"]:
        write_particles(output, particles)
        particles = read_particles(output)
        formats.assert_same_particles(particles, original.take(slice(None, None, -1)))
        np.testing.assert_array_equal(require_images(particles).read(), images[::-1])
        assert output.read_text().count("data_particles") == 1
    optics = emtable.Table(fileName=str(output), tableName="optics")
    found = {(row.rlnImagePixelSize, row.rlnVoltage, row.rlnImageSize, row.rlnImageDimensionality) for row in optics}
    assert found == {(3.5, 300, 16, 2), (3.25, 200, 16, 2)}


def test_the_stacks_folder_is_remembered_and_a_namesake_is_warned_of(tmp_path, caplog):
    (tmp_path / "moved").mkdir()
    _, images = formats.sample(tmp_path / "moved")
    (tmp_path / "in.star").write_bytes(INPUT.replace(b"@stack", b"@old/stack"))
    write_particles(tmp_path / "out.star", read_particles(tmp_path / "in.star", stacks_folder=tmp_path / "moved"))
    np.testing.assert_array_equal(require_images(read_particles(tmp_path / "out.star")).read(), images[:2])
    (tmp_path / "old").mkdir()
    formats.sample(tmp_path / "old", seed=1)
    assert require_images(read_particles(tmp_path / "out.star")).files == (tmp_path / "old" / "stack.mrcs",)
    assert "was written for" in caplog.text


def test_without_a_pixel_size_shifts_stay_in_pixels(tmp_path, caplog):
    (tmp_path / "in.star").write_bytes(INPUT.replace(b"rlnImagePixelSize", b"rlnOther"))
    particles = read_particles(tmp_path / "in.star")
    write_particles(tmp_path / "out.star", particles, origins_angstrom=particles.origins_angstrom)
    assert b"nan" not in (tmp_path / "out.star").read_bytes()
    assert "Run again with --pixel-size" in caplog.text and "gives rlnImageSize" in caplog.text
    assert read_particles(tmp_path / "out.star", pixel_size_angstrom=2).origins_angstrom.tolist() == [[2, -4], [0, 8]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poses": -np.array([np.eye(3)] * 2)}, "row 1 is not a rotation"),
        ({"poses": np.full((2, 3, 3), np.nan)}, "row 1 is not a rotation"),
        ({"poses": np.eye(3)[None]}, "1 poses for 2 particles"),
        ({"origins_angstrom": np.zeros(2)}, r"shape \(2, 2\)"),
        ({"columns": {"symstatX": [1, np.nan]}}, "symstatX, row 2 is not finite"),
        ({"columns": {"symstatX": [1]}}, "each of the 2 rows"),
        ({"columns": {"_rlnClassNumber": [1, 2]}}, "without the underscore"),
        ({"columns": {"symstatX": ["a", "b\nc"]}}, "line breaks"),
    ],
)
def test_values_that_would_spoil_the_file_are_refused(tmp_path, particles, options, message):
    with pytest.raises(InputError, match=message):
        write_particles(tmp_path / "out.star", particles, **options)
    assert not (tmp_path / "out.star").exists()


def test_neither_the_input_nor_an_older_output_is_harmed(tmp_path, particles, monkeypatch):
    def fill_the_disk(file, *_):
        file.write(b"data_")
        raise OSError("No space left on device")

    with pytest.raises(InputError, match="is the input"):
        write_particles(tmp_path / "in.star", particles)
    (tmp_path / "out.star").write_text("older")
    monkeypatch.setattr(writing, "write_star", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write_particles(tmp_path / "out.star", particles)
    assert (tmp_path / "out.star").read_text() == "older"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.star", "out.star", "stack.mrcs"]


@relion.needs_relion
def test_relion_reconstructs_its_own_projections_from_every_converted_format(tmp_path):
    box, pixel, count = 24, 4.0, 300
    sample, _ = formats.sample(tmp_path, count, box)
    same_microscope = {"voltage_kv": 300.0, "spherical_aberration_mm": 2.7, "amplitude_contrast": 0.1, "scale": 1.0}
    ctf = replace(sample.ctf, **{name: np.full(count, value) for name, value in same_microscope.items()})
    names = [f"{number}@my stack.mrcs" for number in range(1, count + 1)]
    options = {"pixel_size_angstrom": pixel, "box": box, "origins_angstrom": sample.origins_angstrom, "ctf": ctf}
    particles = new_particles(sample.poses, image_names=names, **options)
    volume = gaussian_filter(np.pad(np.random.default_rng(0).normal(size=(10, 10, 10)), 7), 1)
    columns = {
        **relion.angle_columns(sample.poses),
        **dict(zip(["rlnOriginXAngst", "rlnOriginYAngst"], sample.origins_angstrom.T)),
        **{label: particles.column(label) for label in ["rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"]},
        **{label: particles.column(label) for label in ["rlnPhaseShift", "rlnCtfBfactor"]},
    }
    mrcfile.write(tmp_path / "my stack.mrcs", relion.project(volume, pixel, columns))
    (tmp_path / "stack.mrc").symlink_to(tmp_path / "my stack.mrcs")
    named_mrc = new_particles(sample.poses, image_names=[f"{n + 1}@stack.mrc" for n in range(count)], **options)
    paths = {
        **formats.write_all(tmp_path, particles, box),
        "cryosparc": formats.write_cryosparc(tmp_path, named_mrc, box),
    }
    for converted in [particles, *map(read_particles, paths.values())]:
        write_particles(tmp_path / "out.star", converted, columns={"symstatScore": np.arange(count) / 7})
        found = relion.reconstruct(tmp_path / "out.star", "C1", tmp_path)
        assert np.corrcoef(found.ravel(), volume.ravel())[0, 1] > 0.97


@relion.needs_relion
def test_relion_converts_an_old_file_as_we_do(tmp_path):
    original, _ = formats.sample(tmp_path)
    old = formats.write_relion30(tmp_path / "old.star", original)
    command = ["relion_convert_star", "--i", "old.star", "--o", "new.star"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs, ours = read_particles(tmp_path / "new.star"), read_particles(old)
    formats.assert_same_particles(ours, theirs)
    np.testing.assert_array_equal(ours.optics_groups, theirs.optics_groups)
