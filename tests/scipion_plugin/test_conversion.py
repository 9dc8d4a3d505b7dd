"""Sets to particle tables and back, without launching a run."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import formats
import mrcfile
import numpy as np
import pytest
from PIL import Image
from pwem.emlib.image import ImageHandler
from pwem.objects import SetOfParticles, Volume
from scipion_plugin.projects import column
from scipy.spatial.transform import Rotation

from symstat import InputError, PointGroup
from symstat.imaging.ctf import ctf_values
from symstat.io import labels, new_particles, read_map, read_particles, require_images, write_map, write_particles
from symstat.io.maps import read_map_file
from symstat_plugin.convert import images
from symstat_plugin.convert.corrections import corrected
from symstat_plugin.convert.from_star import fill_set
from symstat_plugin.convert.to_star import as_particles, read_set, with_readable_images
from symstat_plugin.convert.write_back import Changes, changed_particles


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    particles, pictures = formats.sample(tmp_path)
    return particles, pictures, formats.write_all(tmp_path, particles, 16)


def as_set(particles, name="set"):
    output = SetOfParticles(filename=f"{name}.sqlite")
    fill_set(output, particles, Path(f"{name}-links"))
    output.write()
    return output


def edited(source, edit, name="edited"):
    output = SetOfParticles(filename=f"{name}.sqlite")
    output.copyInfo(source)
    output.copyItems(source, updateItemCallback=lambda item, _: edit(item))
    output.write()
    return output


def as_read(source):
    write_particles("again.star", as_particles(with_readable_images(read_set(source), Path("converted.mrcs"))))
    return read_particles("again.star")


def ctf_of(particles):
    """Scipion may swap U and V, so the values of the function are compared and not its parameters."""
    return ctf_values(particles.ctf, np.random.default_rng(0).uniform(-0.05, 0.05, (40, 2)))


def test_each_format_survives_a_set(sample):
    particles, pictures, files = sample
    for number, path in enumerate(files.values()):
        before = read_particles(path)
        after = as_read(as_set(before, f"set{number}"))
        np.testing.assert_allclose(after.poses, particles.poses, atol=1e-6)
        np.testing.assert_allclose(after.origins_angstrom, particles.origins_angstrom, atol=1e-4)
        np.testing.assert_allclose(after.pixel_size_angstrom, particles.pixel_size_angstrom, atol=1e-5)
        np.testing.assert_allclose(ctf_of(after), ctf_of(particles), atol=1e-3)
        np.testing.assert_array_equal(after.half_sets, particles.half_sets)
        np.testing.assert_array_equal(require_images(after).read(), pictures)
        assert after.source == before.source


def with_optics(particles, name, **optics):
    count = len(particles.optics)
    columns = {label: np.resize(values, count) for label, values in optics.items()}
    write_particles(f"{name}.star", replace(particles, optics=particles.optics.with_columns(columns)))
    return read_particles(f"{name}.star")


def test_flags_magnification_and_aberrations_stay_with_their_group(sample):
    before = with_optics(
        sample[0],
        "flags",
        rlnCtfDataArePhaseFlipped=[1, 0],
        rlnCtfDataAreCtfPremultiplied=[0, 1],
        rlnMagMat00=[1.01, 0.98],
        rlnMagMat01=[0.002, 0.0],
        rlnOddZernike=[b"[0.5,1]", b"[0,2]"],
    )
    after = as_read(as_set(before))
    assert before.ctf.phase_flipped.any() and before.ctf.premultiplied.any()
    np.testing.assert_array_equal(after.ctf.phase_flipped, before.ctf.phase_flipped)
    np.testing.assert_array_equal(after.ctf.premultiplied, before.ctf.premultiplied)
    np.testing.assert_allclose(after.magnification, before.magnification)
    assert after.notes == before.notes and "rlnOddZernike" in after.notes[-1]


def test_the_phase_flipped_flag_of_the_set_counts(sample):
    source = as_set(sample[0])
    source.setIsPhaseFlipped(True)
    assert as_read(source).ctf.phase_flipped.all()


def test_a_union_keeps_the_optics_of_each_part(sample):
    first = as_set(with_optics(sample[0], "first", rlnMagMat00=[1.01]), "first")
    second = as_set(with_optics(sample[0], "second", rlnMagMat00=[0.99]), "second")
    union = edited(first, lambda item: None)
    for item in second:
        item.cleanObjId()
        union.append(item)
    union.write()
    np.testing.assert_allclose(as_read(union).magnification[:, 0, 0], [1.01] * 12 + [0.99] * 12)


def test_a_table_that_a_ctf_refinement_updated_overrules_the_particles(sample):
    source, refined = as_set(sample[0]), as_set(with_optics(sample[0], "refined", rlnMagMat00=[1.02]), "refined")
    source.getAcquisition().opticsGroupInfo.set(refined.getAcquisition().opticsGroupInfo.get())
    after = as_read(source)
    np.testing.assert_allclose(after.magnification[:, 0, 0], 1.02)
    np.testing.assert_allclose(after.ctf.voltage_kv, sample[0].ctf.voltage_kv)


def test_other_columns_become_attributes_without_loss(sample):
    columns = {
        "rlnMicrographName": ["a b.mrc", "c.mrc"] * 6,
        "rlnCoordinateX": np.arange(12.0),
        "rlnCoordinateY": np.arange(12.0) + 5,
        "rlnGroupName": ["00255"] * 12,
        "rlnLogLikeliContribution": np.full(12, 1.5e5),
        "rlnClassNumber": np.full(12, 3),
        "cryosparcUid": [str(2**64 - 1)] * 12,
    }
    write_particles("more.star", sample[0], columns=columns)
    item = as_set(read_particles("more.star"))[3]
    assert (item._rlnGroupName.get(), item._cryosparcUid.get()) == ("00255", str(2**64 - 1))
    assert (item._rlnLogLikeliContribution.get(), item.getClassId()) == (1.5e5, 3)
    assert (item.getCoordinate().getPosition(), item.getCoordinate().getMicName()) == ((2, 7), "a b.mrc")


def test_disabled_particles_are_left_out(sample):
    source = edited(as_set(sample[0]), lambda item: item.setEnabled(item.getObjId() % 3 > 0))
    kept = [row for row in range(12) if (row + 1) % 3]
    after = as_read(source)
    np.testing.assert_array_equal(require_images(after).read(), sample[1][kept])
    assert after.column("rlnImageId") == [str(row + 1) for row in kept]


@pytest.mark.parametrize("name", ["other.mrc:mrcs", "other.stk", "single{}.tif", "single{}.mrc"])
def test_the_image_formats_of_scipion(sample, name):
    def move(item):
        number = item.getObjId()
        location = (0, name.format(number)) if "{" in name else (number, name)
        if name.endswith(".tif"):
            Image.fromarray(sample[1][number - 1]).save(location[1])
        else:
            ImageHandler().convert(item, location)
        item.setLocation(location)

    after = as_read(edited(as_set(sample[0]), move))
    np.testing.assert_array_equal(require_images(after).read(), sample[1])
    assert Path("converted.mrcs").exists() == name.endswith(".tif")


@pytest.mark.parametrize("kind", ["named .mrc", "spider", "float16", "sloppy header"])
def test_imported_stacks_open_in_scipion(sample, kind):
    particles, pictures, _ = sample
    name = "o dd.spi" if kind == "spider" else "o dd.mrc"
    if kind == "spider":
        for number in range(1, 13):
            ImageHandler().convert((number, "stack.mrcs"), (number, "made.stk"))
        Path("made.stk").rename(name)
    else:
        mrcfile.write(name, pictures.astype(np.float16 if kind == "float16" else np.float32))
    if kind == "sloppy header":
        with open(name, "r+b") as file:
            file.seek(208)
            file.write(b"MAP\0\x44\x20\x20\x20")
    write_particles("moved.star", particles, columns={"rlnImageName": [f"{n}@{name}" for n in range(1, 13)]})
    output = as_set(read_particles("moved.star"))
    assert output.getDim() == (16, 16, 1)
    np.testing.assert_allclose(images.read_with_scipion(*output[5].getLocation()), pictures[4], atol=5e-3)


def test_cryosparc_axes_hold_until_another_program_moves_the_poses(sample):
    source = as_set(read_particles(sample[2]["cryosparc"]))
    moved = SetOfParticles(filename="moved.sqlite")
    moved.copyInfo(source)
    changes = Changes(np.arange(1, 13), np.arange(12) % 5 + 1, PointGroup.parse("D3y").matrices)
    for _, item in changed_particles(source, changes):
        moved.append(item)
    moved.write()
    assert as_read(moved).source == "cryosparc"
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("x", 1, degrees=True).as_matrix()
    refined = edited(moved, lambda item: item.getTransform().setMatrix(turn @ item.getTransform().getMatrix()))
    assert as_read(refined).source == "relion"


def test_write_back_moves_poses_and_keeps_the_rest(sample):
    particles, group = sample[0], PointGroup.parse("O")
    source, rows = as_set(particles), np.array([7, 2, 3, 11])
    output = SetOfParticles(filename="output.sqlite")
    output.copyInfo(source)
    changes = Changes(rows + 1, rows * 2, group.matrices, rows + 100, {"_score": rows / 2}, ["_rlnRandomSubset"])
    for _, item in changed_particles(source, changes):
        output.append(item)
    output.write()
    after, rows = as_read(output), np.sort(rows)
    np.testing.assert_allclose(after.poses, particles.poses[rows] @ group.matrices[rows * 2], atol=1e-6)
    np.testing.assert_allclose(after.origins_angstrom, particles.origins_angstrom[rows], atol=1e-4)
    np.testing.assert_allclose(ctf_of(after), ctf_of(particles)[rows], atol=1e-3)
    assert (column(output, "_classId") == rows + 100).all() and (column(output, "_score") == rows / 2).all()
    assert not after.half_sets.any()
    assert not hasattr(source.getFirstItem(), "_score")


def test_a_new_centre_moves_each_origin_by_its_own_pixel_size_and_magnification(sample):
    source, rows, group = as_set(sample[0]), np.array([1, 2, 4, 9]), PointGroup.parse("O")
    matrix = np.array([[1.03, 0.02], [-0.01, 0.98]])
    columns = dict(zip(labels.MAGNIFICATION_MATRIX, np.tile(matrix.reshape(4, 1), 12)))
    write_particles("input.star", as_particles(read_set(source), columns))
    rotation, centre = Rotation.random(random_state=3).as_matrix(), np.array([9.0, -14, 5])
    summary = {"frame_rotation": rotation.tolist(), "frame_centre_angstrom": centre.tolist()}
    result, output = SimpleNamespace(summary=summary, arrays={"rows": rows}), SetOfParticles(filename="output.sqlite")
    output.copyInfo(source)
    for _, item in changed_particles(source, corrected(Changes(rows + 1, rows, group.matrices), result, "input.star")):
        output.append(item)
    output.write()
    before, after = sample[0].take(rows), as_read(output)
    np.testing.assert_allclose(after.poses, before.poses @ rotation.T @ group.matrices[rows], atol=1e-6)
    shifts = (before.poses @ centre)[:, :2] @ matrix
    np.testing.assert_allclose(after.origins_angstrom, before.origins_angstrom - shifts, atol=1e-4)


def test_a_mirrored_pose_is_refused(sample):
    mirror = np.diag([-1.0, 1, 1, 1])
    source = edited(as_set(sample[0]), lambda item: item.getTransform().setMatrix(mirror))
    with pytest.raises(InputError, match="row 1 is not a rotation"):
        as_read(source)


@pytest.mark.parametrize("box", [48, 75])
def test_resampling_keeps_places_and_heights(box):
    def blob(size, pixel):
        z, y, x = (np.indices((size,) * 3) - size // 2) * pixel
        return np.exp(-((x - 40) ** 2 + (y + 25) ** 2 + (z - 10) ** 2) / (2 * 20**2))

    small, pixel = blob(32, 10.0), 320 / box
    fine = images.resampled(small, images.resampling_matrix(32, 10.0, box, pixel, smooth=True))
    np.testing.assert_allclose(fine, blob(box, pixel), atol=1e-4)
    mask = images.resampled(small > 0.5, images.resampling_matrix(32, 10.0, box, pixel, smooth=False))
    assert mask.min() == 0 and mask.max() == pytest.approx(1)
    assert np.mean((mask > 0.5) != (fine > 0.5)) < 0.001


@pytest.mark.parametrize("name", ["map.mrc", "map.mrc:mrc", "map.vol"])
def test_a_volume_has_the_pixel_size_of_the_project(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(16, 16, 16)).astype(np.float32)
    write_map("map.mrc", values, 1.0)
    ImageHandler().convert("map.mrc:mrc", "map.vol")
    volume = Volume(location=name)
    volume.setSamplingRate(2.5)
    images.convert_volume(volume, Path("out.mrc"))
    np.testing.assert_array_equal(read_map("out.mrc")[0], values)
    assert read_map("out.mrc")[1] == 2.5


@pytest.mark.parametrize(
    ("in_header", "in_project", "expected"),
    [
        ((20, 30, 10), None, (50, 75, 25)),
        ((20, 30, 10), (5, -60, 0), (5, -60, 0)),
        ((0, 0, 0), None, (-15, -12.5, -10)),
    ],
)
def test_a_cropped_volume_keeps_its_place(tmp_path, in_header, in_project, expected):
    write_map(tmp_path / "crop.mrc", np.ones((8, 10, 12)), 1.0, origin_angstrom=in_header)
    volume = Volume(location=str(tmp_path / "crop.mrc"))
    volume.setSamplingRate(2.5)
    volume.setOrigin(volume.getOrigin(force=True))  # as an import does
    if in_project:
        volume.setShiftsInOrigin(*in_project)
    images.convert_volume(volume, tmp_path / "out.mrc")
    np.testing.assert_allclose(read_map_file(tmp_path / "out.mrc").origin_angstrom, expected)


def test_optics_groups_keep_their_own_boxes_and_correction(sample):
    particles, small = sample[0], np.arange(12) % 2 == 1
    for box in (16, 20):
        mrcfile.write(f"box{box}.mrcs", np.ones((12, box, box), np.float32))
    merged = new_particles(
        particles.poses,
        image_names=[f"{row + 1}@box{16 if small[row] else 20}.mrcs" for row in range(12)],
        pixel_size_angstrom=np.where(small, 5.0, 4.0),
        box=np.where(small, 16, 20),
        ctf=replace(particles.ctf, corrected=small),
    )
    after = as_read(as_set(merged))
    np.testing.assert_array_equal(require_images(after).boxes, np.where(small, 16, 20))
    np.testing.assert_allclose(after.pixel_size_angstrom, merged.pixel_size_angstrom)
    np.testing.assert_array_equal(after.ctf.corrected, small)
