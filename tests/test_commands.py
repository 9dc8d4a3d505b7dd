import json
import subprocess
import sys
import tarfile
from pathlib import Path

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
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_particle
from symstat.report import draw_figure, figure_names, write_report
from symstat.results.folder import StoredResult

EXPANDED = DATA / "public/star/isecc_virus_I1_expanded60.star"


def refusal(capsys, *arguments):
    assert main([*map(str, arguments), "--quiet"]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    return message


def stats(capsys, *arguments):
    assert main(["stats", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("classify --sym X9", "Unknown symmetry 'X9'"),
        ("locate --sym C1000000", "out of range"),
        ("locate --sym C1", "Under C1"),
        ("classify", "--sym"),
        ("classify --sym D3 --classes 700 --clusters 2", "1200 particles"),
        ("classify --sym D3 --classes 500 --clusters 3 --only-clusters 1", "too many"),
        ("classify --sym D3 --clusters 3 --only-clusters 4", "cluster 4"),
        ("classify --sym D3 --only-clusters one", "--only-clusters"),
        ("classify --sym D3 --keep-clusters", "rlnClassNumber"),
        ("classify --sym D3 --mask-radius 900", "half the box"),
        ("classify --sym D3 --map absent.mrc", "absent.mrc"),
        ("classify --sym D3 --memory 0.2", "Raise --memory"),
        ("cluster --sym D3 --clusters 0", "--clusters must be"),
        ("cluster --sym D3 --clusters 1201", "1200 particles"),
        ("cluster --sym D3 --scheduler tcp://127.0.0.1:1", "reads no images"),
        ("locate --sym D3 --resolution 5", "between 27.5 and"),
        ("locate --sym D3 --resolution nan", "--resolution must be"),
        ("locate --sym D3 --radii 400 500", "no place to search"),
        ("locate --sym D3 --radii 90 50", "inner radius first"),
        ("reframe --sym D3 --to C6", "different groups"),
        ("stats --sym D3 --method nug", "exact"),
    ],
)
def test_bad_options_get_one_message_and_leave_nothing(simulated, tmp_path, capsys, arguments, cause):
    job, *options = arguments.split()
    assert cause in refusal(capsys, job, simulated, *options, "--out", tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_missing_stack_and_a_foreign_map_are_named(simulated, tmp_path, capsys):
    (tmp_path / "moved.star").write_text("\n".join(x for x in simulated.read_text().splitlines() if "#" not in x[:1]))
    assert "particles.mrcs" in refusal(
        capsys, "locate", tmp_path / "moved.star", "--sym", "D3", "--out", tmp_path / "a"
    )
    mrcfile.write(tmp_path / "map.mrc", np.random.default_rng(0).random((32,) * 3, np.float32), voxel_size=13.75)
    options = ["--sym", "D3", "--stacks-folder", simulated.parent, "--map", tmp_path / "map.mrc"]
    assert "does not match" in refusal(capsys, "locate", tmp_path / "moved.star", *options, "--out", tmp_path / "a")


def test_results_and_inputs_are_not_replaced_unasked(simulated, tmp_path, capsys):
    out = tmp_path / "a 'b\" ü"
    known.run("cluster", simulated, out, "--sym", "D3", "--clusters", 2)
    (out / "notes.txt").write_text("mine")
    assert "--overwrite" in refusal(capsys, "cluster", simulated, "--sym", "D3", "--out", out)
    assert len(known.run("cluster", simulated, out, "--sym", "D3", "--clusters", 3, "--overwrite")["clusters"]) == 3
    assert (out / "notes.txt").read_text() == "mine"
    assert "never changed" in refusal(
        capsys, "cluster", out / "particles.star", "--sym", "D3", "--out", out, "--overwrite"
    )
    assert [path.name for path in tmp_path.iterdir()] == [out.name]


def test_stats_of_scrambled_mates(tmp_path, capsys):
    rng, group = np.random.default_rng(0), PointGroup.parse("D7")
    turns = Rotation.from_rotvec(rng.normal(0, 0.03, (200, 3)))
    poses = (turns * Rotation.random(random_state=1)).as_matrix()
    names = {"rlnImageName": [f"{row}@s.mrcs" for row in range(1, 201)], "rlnClassNumber": np.arange(200) % 2 + 1}
    scrambled = poses @ group.matrices[rng.integers(14, size=200)]
    relion.write_star(tmp_path / "a.star", {**relion.angle_columns(scrambled), **names}, 32, 1.0)
    off = Rotation.from_euler("x", 3, degrees=True).as_matrix() @ poses
    backwards = {label: values[::-1] for label, values in {**relion.angle_columns(off), **names}.items()}
    relion.write_star(tmp_path / "b.star", backwards, 32, 1.0)
    options = ["--space", "rotation", "--by-class", "--compare", tmp_path / "b.star", "--out", tmp_path / "out"]
    found = stats(capsys, tmp_path / "a.star", "--sym", "D7", *options)
    variance = ((poses - Rotation.from_matrix(poses).mean().as_matrix()) ** 2).sum(axis=(1, 2)).mean()
    assert (found["count"], [entry["count"] for entry in found["classes"]]) == (200, [100, 100])
    assert (found["variance"], found["lower_bound"]) == pytest.approx((variance, variance), rel=1e-5)
    assert found["comparison"]["rms_degrees"] == pytest.approx(3, abs=1e-3)
    moved = read_particles(tmp_path / "out" / "particles.star").poses[::2]
    assert np.abs(moved - found["classes"][0]["mean"]).max() < 0.2


@needs("public/star")
def test_sixty_public_mates_agree_under_their_own_setting_only(capsys):
    assert stats(capsys, EXPANDED, "--sym", "I1", "--space", "rotation")["variance"] < 1e-6
    assert stats(capsys, EXPANDED, "--sym", "I2", "--space", "rotation")["variance"] > 0.01


def test_an_expanded_file_counts_each_image_once(simulated, tmp_path):
    head, rows = [], []
    for line in simulated.read_text().splitlines():
        (rows if "@particles.mrcs" in line else head).append(line)
    (tmp_path / "expanded.star").write_text("\n".join(head + rows * 6) + "\n")
    assert known.run("cluster", tmp_path / "expanded.star", tmp_path / "out", "--sym", "D3")["particle_count"] == 1200


@relion.needs_relion
@pytest.mark.parametrize(("old", "new"), [("I1", "I4"), ("D7y", "D7"), ("T222", "T"), ("D7:C2", "C2"), ("I2:D5", "D5")])
def test_reframing_turns_poses_and_map_together(tmp_path, old, new):
    shell = ndimage.gaussian_filter(make_particle(PointGroup.parse(old), np.ones(3), Grid(40, 400.0))[0], 1)
    mrcfile.write(tmp_path / "old.mrc", shell, voxel_size=10)
    angles = relion.angle_columns(Rotation.random(3, random_state=0).as_matrix())
    relion.write_star(tmp_path / "a.star", angles, 40, 10.0)
    known.run(
        "reframe", tmp_path / "a.star", tmp_path / "out", "--sym", old, "--to", new, "--map", tmp_path / "old.mrc"
    )
    mates = read_particles(tmp_path / "out" / "particles.star").poses @ PointGroup.parse(new).matrices[[0, 1, -1]]
    seen = relion.project(mrcfile.read(tmp_path / "out" / "map.mrc"), 10, relion.angle_columns(mates))
    assert known.correlation(seen, relion.project(shell, 10, angles)) > 0.999


def test_images_without_noise_get_a_warning(tmp_path):
    options = ["--sym=C2", "--particles=300", "--box=32", "--snr=40", "--occupancy=0"]
    assert main(["simulate", *options, f"--out={tmp_path / 'set'}"]) == 0
    summary = known.run("classify", tmp_path / "set" / "particles.star", tmp_path / "out", "--sym", "C2")
    assert "less noise" in summary["warnings"][0]


def test_demo_finds_its_own_feature(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    assert capsys.readouterr().out.split()[-1] == str(tmp_path / "refine" / "sharpened.mrc")
    assert StoredResult(tmp_path / "refine").summary["asymmetric_resolution_angstrom"]
    assert (tmp_path / "classes.png").read_bytes().startswith(b"\x89PNG")
    truth, (site,) = np.load(tmp_path / "particles" / "truth.npz"), StoredResult(tmp_path / "locate").summary["sites"]
    assert np.linalg.norm(truth["group"] @ truth["site"] - site["position_angstrom"], axis=1).min() < 5
    assert (
        np.mean([bool(entry["highlights"]) for entry in StoredResult(tmp_path / "classify").summary["classes"]]) > 0.8
    )


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from symstat.cli import build_parser; build_parser().format_help(); print('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("job", ["classify", "locate"])
def test_a_result_of_format_1_opens_whole(job):
    result = StoredResult(Path(__file__).parent / "fixtures" / "results-1" / job)
    assert (result.job, result.summary["format_version"]) == (job, 1)
    assert sorted(path.name for path in result.folder.iterdir()) == result.summary["files"]
    assert len(read_particles(result.folder / "particles.star")) == len(result.arrays["rows"]) == 200
    assert len(result.image("classes.mrcs")) == len(result.summary["classes"])
    assert "gallery" in figure_names(result)
    assert all(draw_figure(result, name).axes for name in figure_names(result))


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ("relax", "the particle is C1"),
        ("explore", "a state of its own"),
        ("subunits", "in state 2"),
        ("locate", "feature was detected"),
    ],
)
def test_a_search_of_the_last_release_opens_whole_and_gets_a_new_report(job, words, tmp_path):
    with tarfile.open(Path(__file__).parent / "fixtures" / "results-1-searches.tar.xz") as archive:
        archive.extractall(tmp_path)
    result = StoredResult(tmp_path / "stored" / job)
    assert sorted(path.name for path in result.folder.iterdir()) == result.summary["files"]
    assert all(len(read_particles(star)) for star in result.folder.glob("*.star"))
    write_report(result)
    assert words in (result.folder / "report.html").read_text(encoding="utf-8").partition("<script")[0]
