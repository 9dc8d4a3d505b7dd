"""Inputs as other programs leave them give the result that plain ones do."""

import json
from dataclasses import replace

import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy import ndimage

from symstat.cli import main
from symstat.imaging.ctf import ctf_values
from symstat.imaging.grid import Grid
from symstat.io import new_particles, read_map, read_particles, require_images, write_map, write_particles
from symstat.jobs.export import recentred
from symstat.jobs.images import StackBatch, recorded_ctfs
from symstat.results.folder import Table


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return known.make(tmp_path_factory.mktemp("inputs"), "C4", count=300, snr_db=0, site=(0.8, 0.3, 0.5))


def fourier_cropped(images, box):
    kept = np.r_[: box // 2, -box // 2 : 0]
    spectra = np.fft.fft2(np.fft.ifftshift(images, (1, 2)))[:, kept][:, :, kept]
    return np.fft.fftshift(np.fft.ifft2(spectra).real, (1, 2)).astype(np.float32) * box / images.shape[-1] ** 2 * box


def test_two_boxes_and_a_cropped_mask(case, tmp_path, monkeypatch):
    """The first optics group is the smaller, and not that of the first row."""
    monkeypatch.chdir(tmp_path)
    given, small = read_particles(case.star), np.arange(300) % 3 == 1
    mrcfile.write("large.mrcs", case.images)
    mrcfile.write("small.mrcs", fourier_cropped(case.images, 32))
    merged = new_particles(
        given.poses,
        image_names=[f"{row + 1}@{'small' if small[row] else 'large'}.mrcs" for row in range(300)],
        pixel_size_angstrom=np.where(small, 12.5, 10.0),
        box=np.where(small, 32, 40),
        origins_angstrom=given.origins_angstrom,
        ctf=given.ctf,
    )
    write_particles("merged.star", replace(merged, optics=merged.optics.take(np.array([1, 0]))))
    first = np.rint(case.site / known.PIXEL).astype(int) + known.BOX // 2 - [3, 4, 5]
    write_map("brick.mrc", np.ones((11, 9, 7)), known.PIXEL, origin_angstrom=first * known.PIXEL)

    options = "--sym", "C4", "--search-mask", "brick.mrc", "--extract", "--subtract"
    summary = known.run("locate", "merged.star", "out", *options)
    position, result = np.array(summary["sites"][0]["position_angstrom"]), read_particles("out/particles.star")
    assert np.linalg.norm(position - case.site) < 10
    for rows in (small, ~small):
        assert case.share_placed(result.poses[rows], position, rows) > 0.9
    assert require_images(result).boxes.tolist() == np.where(small, 32, 40).tolist()
    volume, pixel = read_map("out/asymmetric_full.mrc")
    assert (len(volume), pixel) == (32, 12.5)
    crops = require_images(read_particles("out/extracted.star")).read()
    for rows in (small, ~small):
        mean = ndimage.gaussian_filter(crops[rows].mean(axis=0), 1)
        assert np.abs(np.array(np.unravel_index(mean.argmax(), mean.shape)) - len(mean) // 2).max() <= 1
    with mrcfile.open("out/half1.mrc") as half:
        assert b"Not an independent half map" in half.header.label[1]


def test_reframe_turns_a_crop_about_the_particles_centre(case, tmp_path):
    whole = np.exp(-(Grid(40, 400.0).distances_angstrom(3, np.array([60.0, 20, -40])) ** 2) / 500)
    write_map(tmp_path / "whole.mrc", whole, 10.0)
    write_map(tmp_path / "crop.mrc", whole[8:24, 14:31, 17:35], 10.0, origin_angstrom=(170, 140, 80))
    for name in ("whole", "crop"):
        known.run("reframe", case.star, tmp_path / name, "--sym", "I1", "--to", "I2", "--map", tmp_path / f"{name}.mrc")
    np.testing.assert_allclose(*(read_map(tmp_path / name / "map.mrc")[0] for name in ("whole", "crop")), atol=0.01)


@relion.needs_relion
def test_relion_finds_a_subparticle_on_the_centre_under_anisotropy(case, tmp_path):
    matrix, site = np.array([[1.08, 0.05], [-0.02, 0.92]]), np.array([90.0, -50, 60])
    optics = {f"rlnMagMat{i}{j}": matrix[i, j] for i in (0, 1) for j in (0, 1)}
    particles = read_particles(case.star)
    spots = (particles.poses @ site)[:, :2] @ matrix - particles.origins_angstrom
    images = np.array([np.exp(-(Grid(40, 400.0).distances_angstrom(2, spot) ** 2) / 400) for spot in spots])
    particles = read_particles(case.variant(tmp_path, images, **optics))
    origins = recentred(Table(particles, particles.poses), site).origins_angstrom
    write_particles(tmp_path / "recentred.star", particles, origins_angstrom=origins)
    np.testing.assert_allclose(origins, -spots, atol=1e-6)
    # That RELION reads the matrix this way round shows in the whole map: the blob is as sharp as on the centre.
    whole, centred = (relion.reconstruct(name, "C1", tmp_path, ()) for name in ("particles.star", "recentred.star"))
    assert whole[26, 15, 29] == pytest.approx(centred[20, 20, 20], rel=0.06)


def test_ctf_corrected_images_have_no_ctf_left(case, tmp_path):
    grid, rows = Grid(16, 400.0), np.arange(5)
    for flag in (0, 1):
        particles = read_particles(case.variant(tmp_path / str(flag), rlnCtfDataAreCtfCorrected=flag))
        ctfs = recorded_ctfs(StackBatch.of(particles, require_images(particles), rows, None), grid)
        np.testing.assert_array_equal(ctfs, 1 if flag else ctf_values(particles.ctf.take(rows), grid.frequencies))


@pytest.mark.parametrize(("shifts", "warned"), [((0.7, 2.1), True), ((40, 120), False), ((0, 0), False)])
def test_phase_shifts_in_radians_are_named(case, tmp_path, shifts, warned):
    star = case.variant(tmp_path, columns={**case.columns, "rlnPhaseShift": np.linspace(*shifts, 300)})
    assert any("look like radians" in warning for warning in read_particles(star).warnings) == warned


def test_an_option_that_is_given_twice_is_never_dropped_in_silence(case, capsys):
    radii = ["--radii", "10", "90", "--radii", "10", "80"]
    assert main(["locate", str(case.star), "--sym", "C4", "--out", "unused", *radii]) == 2
    assert "--radii is given twice" in capsys.readouterr().err
    assert main(["stats", str(case.star), "--sym", "C4", "--sym", "C2", "--method", "local", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["symmetry"] == "C2" and "--sym is given twice" in printed.err
