"""What the printed commands do in RELION to a merged set: two boxes, two pixel sizes, and images times their CTF."""

import shlex
import subprocess
from types import SimpleNamespace

import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy import ndimage
from scipy.signal import resample

from symstat import read_particles
from symstat.imaging.ctf import ctf_values
from symstat.io.star import Table, write_star
from symstat.results.next_steps import read_steps

pytestmark = relion.needs_relion
COUNT, BOXES, FIELD, WORKING, ASTRAY = 320, (known.BOX, 60), known.BOX * known.PIXEL, 33, 7


def times_ctf(images, ctf):
    x, y = np.meshgrid(*[np.fft.fftfreq(images.shape[-1], FIELD / images.shape[-1])] * 2)
    values = ctf_values(ctf, np.column_stack([x.ravel(), y.ravel()])).reshape(images.shape)
    return np.fft.ifft2(np.fft.fft2(images) * values).real.astype("f4")


def make(folder):
    """The first rows are those of the second optics group. The site of one particle lies outside its micrograph."""
    case = known.make(folder, "C4", COUNT, snr_db=3)
    ctf, groups, numbers = read_particles(case.star).ctf, 2 - np.arange(COUNT) // 160, np.arange(COUNT) % 160
    for group, box in enumerate(BOXES, 1):
        images = resample(resample(case.images[groups == group], box, axis=1), box, axis=2).astype("f4")
        images += np.random.default_rng(group).normal(0, 0.2, images.shape)
        mrcfile.write(folder / f"set{group}.mrcs", times_ctf(images, ctf.take(groups == group)), voxel_size=FIELD / box)
        tiles = np.pad(-images, [(0, 0), *[(box // 2, box // 2)] * 2]).reshape(-1, 20, 2 * box, 2 * box)
        mrcfile.write(folder / f"mic{group}.mrc", np.block([list(row) for row in tiles]), voxel_size=FIELD / box)
    x, y = (np.array(BOXES)[groups - 1] * (2 * own + 1) for own in (numbers % 20, numbers // 20))
    x[ASTRAY] = 42 * BOXES[1]
    columns = {
        **case.columns,
        "rlnImageName": [f"{number + 1:06d}@set{group}.mrcs" for number, group in zip(numbers, groups)],
        "rlnMicrographName": [f"mic{group}.mrc" for group in groups],
        "rlnOpticsGroup": groups,
        "rlnCoordinateX": x,
        "rlnCoordinateY": y,
    }
    optics = {
        "rlnOpticsGroup": [1, 2],
        "rlnImageSize": BOXES,
        "rlnImagePixelSize": FIELD / np.array(BOXES),
        "rlnMicrographOriginalPixelSize": FIELD / np.array(BOXES) / 2,
        "rlnVoltage": [300] * 2,
        "rlnSphericalAberration": [2.7] * 2,
        "rlnAmplitudeContrast": [0.1] * 2,
        "rlnCtfDataAreCtfPremultiplied": [1] * 2,
    }
    tables = [
        Table(name, {label: np.array(own).astype("S") for label, own in values.items()})
        for name, values in (("optics", optics), ("particles", columns))
    ]
    with open(case.star, "wb") as file:
        write_star(file, tables, [])
    return case


@pytest.fixture(scope="module")
def merged(tmp_path_factory):
    case = make(tmp_path_factory.mktemp("merged"))
    out, work = case.folder / "out", case.folder / "out_relion"
    summary = known.run("locate", case.star, out, "--sym", "C4", "--resolution", WORKING)
    relion.run_steps(out, without=["mpirun", "--solvent_mask"])
    return SimpleNamespace(case=case, out=out, work=work, summary=summary, text=(out / "next_steps.txt").read_text())


def map_of(merged, star, group):
    """From one optics group by itself, on the box of the first."""
    particles = read_particles(star)
    own = particles.take(particles.optics_groups == group)
    table = own.table.with_columns({"rlnOpticsGroup": np.ones(len(own), int)})
    optics = own.optics.take([group - 1]).with_columns({"rlnOpticsGroup": np.ones(1, int)})
    with open(merged.work / "one_group.star", "wb") as file:
        write_star(file, [optics, table], [])
    volume = relion.reconstruct(merged.work / "one_group.star", "C1", merged.case.folder, ["--ctf", "--skip_gridding"])
    for axis in range(3):
        volume = resample(volume, round(len(volume.T) * own.pixel_size_angstrom[0] / known.PIXEL), axis=axis)
    return volume


def finer_detail(volume):
    frequencies = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(len(volume), known.PIXEL)] * 3), axis=0)
    return np.fft.ifftn(np.fft.fftn(volume) * (frequencies > 1.1 / WORKING)).real


@pytest.mark.parametrize("group", [1, 2])
def test_the_subtraction_also_takes_the_detail_past_the_working_resolution(merged, group):
    outside = mrcfile.read(merged.out / "mask_full.mrc") == 0
    before, after = (
        map_of(merged, star, group)
        for star in (merged.out / "particles.star", merged.work / "subtract" / "particles_subtracted.star")
    )
    for truth in (merged.case.shell * outside, finer_detail(merged.case.shell) * outside):
        assert abs(np.vdot(after, truth)) < 0.2 * np.vdot(before, truth)


@pytest.mark.parametrize("group", [1, 2])
def test_each_group_is_extracted_at_its_own_pixel_size_with_the_site_in_the_middle(merged, group):
    star = merged.work / "extracted.star"
    assert read_particles(star).optics.numbers("rlnImagePixelSize") == pytest.approx([10, 10 / 1.5])
    anew, whole = map_of(merged, star, group), map_of(merged, merged.out / "particles.star", group)
    middle = slice(len(anew) // 2 - 4, len(anew) // 2 + 4)
    shift = -np.array(merged.summary["sites"][0]["position_angstrom"])[::-1] / known.PIXEL
    expected = ndimage.shift(whole, shift)[16:24, 16:24, 16:24]
    assert known.correlation(anew[middle, middle, middle], expected) > 0.9


def test_the_extraction_leaves_out_a_site_beyond_its_micrograph_and_premultiplies(merged):
    extracted = read_particles(merged.work / "extracted.star")
    given = read_particles(merged.out / "particles.star").ctf.defocus_angle_degrees
    assert extracted.ctf.defocus_angle_degrees == pytest.approx(np.delete(given, ASTRAY))
    assert "outside them: 1 of 320" in merged.text and extracted.ctf.premultiplied.all()
    power = (np.abs(np.fft.rfft2(mrcfile.read(merged.work / "extract" / "mic1.mrcs"))) ** 2).mean(axis=0)
    assert power[0, 1] < 0.3 * power[0, 6]  # where the CTF is weak; 1.4 in raw images


def test_the_gold_standard_starts_far_from_the_working_resolution_and_subtracts_by_half(merged):
    refine, subtract = (shlex.split(own) for _, own in read_steps(merged.out) if "mpirun" in own)
    assert float(refine[refine.index("--ini_high") + 1]) >= 2 * WORKING and "--split_random_halves" in refine
    assert subtract[3:7] == ["mpirun", "-n", "2", "relion_particle_subtract_mpi"]
    for number in (9, 10):
        (merged.work / "gold" / f"run_it{number:03d}_optimiser.star").touch()
    line = next(own for own in merged.text.splitlines() if "subtract_mpi" in own).replace("mpirun", "echo")
    assert f"--i {merged.work}/gold/run_it010_optimiser.star " in subprocess.check_output(line, shell=True, text=True)
    assert all("--j" in line for line in merged.text.splitlines() if "relion_refine" in line)
