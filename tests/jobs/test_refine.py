"""`refine` on images that RELION projects, and its files in RELION's hands."""

import re
import shlex
import subprocess
from types import SimpleNamespace
from xml.etree import ElementTree

import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from public_data import DATA, needs
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import PointGroup, read_particles
from symstat.cli import main
from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import shell_correlation
from symstat.io import write_particles
from symstat.results.next_steps import read_steps

BOX, PIXEL, COUNT = 48, 3.0, 600
GRID, C3, PART = Grid(BOX, BOX * PIXEL), PointGroup.parse("C3"), np.array([22.0, 0, 30])
ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")


def density(points):
    volume = np.histogramdd(points[:, ::-1] / PIXEL + BOX / 2 + 0.5, [np.arange(BOX + 1)] * 3)[0]
    return ndimage.gaussian_filter(volume, 0.9).astype(np.float32)


_atoms = np.random.default_rng(0).normal(0, 1, (2, 150, 3))
BODY = density(np.concatenate([([24, 0, -8] + 9 * _atoms[0]) @ own.T for own in C3.matrices]))
EXTRA = density(PART + 6 * _atoms[1, :70])


def turned(poses, degrees, rng):
    axes = Rotation.random(len(poses), random_state=rng).as_matrix()[:, 0]
    return Rotation.from_rotvec(np.radians(degrees) * axes).as_matrix() @ poses


def make(folder, extra=EXTRA, degrees=4.0, scrambled=True, signal=0.45, swing=0.0, **optics):
    """With the extra part turned by `swing` degrees against the body."""
    rng = np.random.default_rng(1)
    poses, columns = Rotation.random(COUNT, random_state=rng).as_matrix(), known.imaging_columns(COUNT, rng)
    columns.update({label: columns[label] / 3 for label in ORIGINS})
    swung = turned(poses, swing, rng)
    images = sum(
        known.project(own, PIXEL, {**relion.angle_columns(at), **columns})
        for own, at in ((BODY, poses), (extra, swung))
    )
    images = signal * images / images.std() + rng.normal(size=images.shape)
    given = turned(poses, degrees, rng) @ C3.matrices[rng.integers(3, size=COUNT) * scrambled]
    columns.update(
        relion.angle_columns(given), **{label: columns[label] + rng.normal(0, 1, COUNT) for label in ORIGINS}
    )
    columns.update(
        rlnImageName=[f"{n + 1}@particles.mrcs" for n in range(COUNT)], rlnRandomSubset=np.arange(COUNT) % 2 + 1
    )
    folder.mkdir(exist_ok=True)
    mrcfile.write(folder / "particles.mrcs", images.astype(np.float32))
    relion.write_star(folder / "particles.star", columns, BOX, PIXEL, **optics)
    return SimpleNamespace(star=folder / "particles.star", poses=poses, swung=swung, images=images, columns=columns)


def errors_degrees(out, poses):
    """In the frame that most particles have."""
    turns = Rotation.from_matrix(poses.swapaxes(1, 2) @ read_particles(out / "particles.star").poses)
    frame = max(Rotation.from_matrix(C3.matrices.copy()), key=lambda own: ((turns * own.inv()).magnitude() < 0.3).sum())
    return np.degrees((turns * frame.inv()).magnitude())


@pytest.fixture(scope="module")
def refined(tmp_path_factory):
    """By the first of the printed next steps."""
    folder = tmp_path_factory.mktemp("refine")
    case = make(folder / "set")
    known.run("relax", case.star, folder / "relax", "--sym", "C3")
    program, job, source, flag, out = shlex.split(read_steps(folder / "relax")[0][1])
    assert (program, flag) == ("symstat", "--out")
    return SimpleNamespace(
        case=case, summary=known.run(job, source, out), out=folder / "relax_refined", search=folder / "relax"
    )


def test_poses_and_mates_come_home_and_the_half_sets_stay(refined):
    errors, written = errors_degrees(refined.out, refined.case.poses), read_particles(refined.out / "particles.star")
    assert np.median(errors) < 2 and (errors < 10).mean() > 0.98
    assert written.half_sets.tolist() == refined.case.columns["rlnRandomSubset"].tolist()
    summary = refined.summary
    assert summary["symmetry"] == "C1" and summary["unfit_share"] < 0.02
    assert (
        summary["resolution_angstrom"]
        <= summary["asymmetric_resolution_angstrom"]
        < 12
        < summary["shared_resolution_angstrom"]
    )


def test_the_files_are_on_the_particles_box(refined):
    for name in ("map", "half1", "half2", "sharpened", "mask", "local_resolution"):
        with mrcfile.open(refined.out / f"{name}.mrc") as file:
            assert file.data.shape == (BOX,) * 3 and file.voxel_size.x == PIXEL and np.isfinite(file.data).all()
    local, mask = (mrcfile.read(refined.out / f"{name}.mrc") for name in ("local_resolution", "mask"))
    assert np.median(local[mask > 0.99]) == pytest.approx(refined.summary["resolution_angstrom"], rel=0.15)
    points = np.array(
        [[float(own.text) for own in point] for point in ElementTree.parse(refined.out / "fsc.xml").getroot()]
    )
    assert 1 / points[points[:, 1] >= 0.143, 0].max() == pytest.approx(refined.summary["resolution_angstrom"], abs=0.01)
    assert "gold-standard" in (refined.out / "report.html").read_text(encoding="utf-8")


@relion.needs_relion
def test_relion_makes_the_same_map_and_the_same_resolution(refined, tmp_path):
    theirs = relion.reconstruct(refined.out / "particles.star", "C1", refined.case.star.parent)
    assert shell_correlation(theirs, mrcfile.read(refined.out / "map.mrc"))[2:12].min() > 0.95
    command = f"relion_postprocess --i half1.mrc --i2 half2.mrc --mask mask.mrc --angpix {PIXEL} --o {tmp_path}/post"
    subprocess.run(command.split(), cwd=refined.out, check=True, capture_output=True)
    stated = float(re.findall(r"_rlnFinalResolution\s+(\S+)", (tmp_path / "post.star").read_text())[0])
    assert refined.summary["resolution_angstrom"] == pytest.approx(stated, rel=0.06)  # one shell


def test_poses_come_back_from_25_degrees_and_lost_ones_get_no_resolution(tmp_path):
    case = make(tmp_path / "far", degrees=25, scrambled=False)
    assert known.run("refine", case.star, tmp_path / "a", "--sym", "C1")["resolution_angstrom"] < 10
    assert np.quantile(errors_degrees(tmp_path / "a", case.poses), 0.9) < 5
    summary = known.run("refine", make(tmp_path / "lost", degrees=70).star, tmp_path / "b", "--sym", "C1")
    assert summary["resolution_angstrom"] is None and "local search" in summary["warnings"][-1]


def test_noise_has_no_resolution(tmp_path):
    summary = known.run("refine", make(tmp_path / "set", signal=0).star, tmp_path / "out", "--sym", "C1")
    assert summary["resolution_angstrom"] is None and summary["fsc_crossing_angstrom"] > 30


def test_one_half_set_learns_nothing_from_the_other(refined, tmp_path):
    """Half 2 holds only noise, so only a leak could give it the structure."""
    images = refined.case.images.copy()
    images[1::2] = np.random.default_rng(5).normal(size=images[1::2].shape)
    mrcfile.write(tmp_path / "particles.mrcs", images.astype(np.float32))
    (tmp_path / "particles.star").write_text((refined.search / "particles.star").read_text().partition("\n")[2])
    known.run("refine", tmp_path / "particles.star", tmp_path / "out", "--sym", "C1")
    curve = shell_correlation(*(mrcfile.read(tmp_path / "out" / f"half{half}.mrc") for half in (1, 2)))
    assert abs(curve[5:].mean()) < 0.02


def test_relaxing_finds_the_mates_or_says_that_there_is_no_asymmetry(refined, tmp_path):
    summary = known.run("refine", refined.case.star, tmp_path / "a", "--sym", "C1", "--relax", "C3")
    assert (
        summary["asymmetric_resolution_angstrom"]
        and (errors_degrees(tmp_path / "a", refined.case.poses) < 10).mean() > 0.97
    )
    summary = known.run(
        "refine", make(tmp_path / "set", 0 * EXTRA).star, tmp_path / "b", "--sym", "C1", "--relax", "C3"
    )
    assert summary["resolution_angstrom"] and summary["asymmetric_resolution_angstrom"] is None


def test_a_mask_follows_a_part_that_swings(tmp_path):
    case = make(tmp_path / "set", EXTRA, 1, scrambled=False, signal=2.0, swing=8)
    mrcfile.write(tmp_path / "mask.mrc", soft_edge(GRID.distances_angstrom(3, PART), 26, 8), voxel_size=PIXEL)
    curves = []
    for name, options in (("whole", ()), ("part", ("--mask", tmp_path / "mask.mrc"))):
        known.run("refine", case.star, tmp_path / name, "--sym", "C1", *options)
        part = mrcfile.read(tmp_path / name / "map.mrc") * mrcfile.read(tmp_path / "mask.mrc")
        curves.append(shell_correlation(part, EXTRA)[12:20].mean())
    assert curves[1] > curves[0] + 0.03


def test_copies_of_an_image_stay_in_one_half_and_an_odd_box_stays_odd(refined, tmp_path):
    given = read_particles(refined.out / "particles.star")
    columns = {"rlnImageName": refined.case.columns["rlnImageName"], **relion.angle_columns(given.poses)}
    columns = {**refined.case.columns, **columns, **dict(zip(ORIGINS, given.origins_angstrom.T))}
    twice = {label: np.tile(values[:300], 2) for label, values in columns.items()}
    relion.write_star(
        tmp_path / "particles.star",
        {**twice, "rlnRandomSubset": np.random.default_rng(0).integers(1, 3, 600)},
        BOX - 1,
        PIXEL,
    )
    mrcfile.write(tmp_path / "particles.mrcs", -refined.case.images[:, 1:, 1:].astype(np.float32))
    summary = known.run("refine", tmp_path / "particles.star", tmp_path / "out", "--sym", "C1")
    halves = read_particles(tmp_path / "out" / "particles.star").half_sets
    assert halves[:300].tolist() == halves[300:].tolist() and "both half sets" in " ".join(summary["warnings"])
    assert summary["contrast"] == "black"
    whole = mrcfile.read(refined.out / "sharpened.mrc")[1:, 1:, 1:]
    assert known.correlation(mrcfile.read(tmp_path / "out" / "sharpened.mrc"), whole) > 0.85


def test_each_arrangement_gets_a_folder_which_a_second_run_replaces(tmp_path):
    options = ["--sym", "C3", "--asymmetry", "states", "--particles", "900", "--box", "40", "--snr", "3", "--quiet"]
    assert main(["simulate", *options, "--out", str(tmp_path / "set")]) == 0
    known.run("subunits", tmp_path / "set" / "particles.star", tmp_path / "states", "--sym", "C3")
    summary, out = known.run("refine", tmp_path / "states", tmp_path / "out"), tmp_path / "out"
    groups = {own["label"][-6:-1].count("2"): own["symmetry"] for own in summary["maps"]}
    assert groups[0] == "C3" and groups[1] == "C1" and len(read_particles(out / "particles.star")) == 900
    assert [len(read_particles(out / own["folder"] / "particles.star")) for own in summary["maps"]] == [
        own["particles"] for own in summary["maps"]
    ]
    assert (out / "map.mrc").read_bytes() == (out / "map1" / "map.mrc").read_bytes()
    (out / "map2" / "model.pdb").write_text("the user's")
    known.run("refine", tmp_path / "set" / "particles.star", out, "--sym", "C3", "--overwrite", "--resolution", 30)
    assert [path.name for path in out.glob("map?/*")] == ["model.pdb"] and not (out / "map1").exists()


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("search", "--sym C1", "has its own symmetry"),
        ("out", "", "is a result of refine"),
        ("star", "--sym C2 --relax C3", "--relax must name a larger group"),
        ("star", "--sym C1 --resolution 3", "between 6.0 and"),
        ("star", "--sym C1 --memory 0.2", "needs about"),
        ("star", "--sym C4", "would blur this map. C3 fits"),
        ("few", "--sym C1", "A map needs"),
    ],
)
def test_refusals_come_before_the_images_are_read(refined, tmp_path, capsys, source, options, words):
    write_particles(tmp_path / "few.star", read_particles(refined.case.star).take(np.arange(60)))
    path = {"search": refined.search, "out": refined.out, "star": refined.case.star, "few": tmp_path / "few.star"}[
        source
    ]
    assert main(["refine", str(path), "--out", str(tmp_path / "out"), *options.split()]) == 2
    printed = capsys.readouterr().err
    assert words in printed and "Reading images" not in printed and not (tmp_path / "out").exists()


@needs("experimental/betagal")
def test_experimental_poses_return_to_relions(tmp_path):
    given, rng = read_particles(DATA / "experimental" / "betagal" / "particles.star"), np.random.default_rng(0)
    origins = given.origins_angstrom + rng.normal(0, 3.5, (len(given), 2))
    write_particles(tmp_path / "moved.star", given, poses=turned(given.poses, 7, rng), origins_angstrom=origins)
    assert known.run("refine", tmp_path / "moved.star", tmp_path / "out", "--sym", "D2")["resolution_angstrom"] < 8
    gaps = read_particles(tmp_path / "out" / "particles.star").poses @ given.poses.swapaxes(1, 2)
    assert np.degrees(np.median(Rotation.from_matrix(gaps).magnitude())) < 1.5
