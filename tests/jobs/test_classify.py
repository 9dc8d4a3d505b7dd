import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion

from symstat import read_particles
from symstat.io import euler_degrees_to_poses

OPTIONS = ["--sym", "O", "--clusters", 6, "--classes", 20]


@pytest.fixture(scope="module")
def result(octahedral, tmp_path_factory):
    out = tmp_path_factory.mktemp("classify") / "out"
    return out, known.run("classify", octahedral.star, out, *OPTIONS)


def true_boxes(case, out, summary):
    """The share of classes with a box where at least a third of their members really have the feature."""
    particles = read_particles(out / "particles.star")
    numbers, hits = np.array(particles.column("rlnClassNumber"), int), 0
    for entry in summary["classes"]:
        rows = np.flatnonzero(numbers == entry["number"])
        frame = euler_degrees_to_poses(np.array([summary["clusters"][entry["cluster"] - 1]["euler_degrees"]]))[0]
        in_map = np.einsum("nji,nj->ni", particles.poses[rows], case.poses[rows] @ case.site)
        places = (in_map @ frame.T)[:, :2] / summary["pixel_size_angstrom"] + summary["working_size"] // 2
        for box in entry["highlights"][:1]:
            hits += (case.bound[rows] & (np.hypot(*(places - [box["x"], box["y"]]).T) < 3)).mean() > 1 / 3
    return hits / len(summary["classes"])


def test_boxes_are_on_the_feature(octahedral, result):
    out, summary = result
    assert true_boxes(octahedral, out, summary) > 0.5
    differences = mrcfile.read(out / "differences.mrcs")
    for entry, image in zip(summary["classes"], differences):
        for box in entry["highlights"]:
            assert image[round(box["y"]), round(box["x"])] > 1.5 * image.std()


def test_classes_are_balanced_and_columns_kept(octahedral, result):
    out, summary = result
    before, after = read_particles(octahedral.star), read_particles(out / "particles.star")
    sizes = np.bincount(np.array(after.column("rlnClassNumber"), int))[1:]
    assert sizes.tolist() == [entry["size"] for entry in summary["classes"]]
    assert np.ptp(sizes.reshape(6, 20), axis=1).max() <= 1
    for label in ("rlnImageName", "rlnMicrographName", "rlnDefocusU", "rlnOriginXAngst", "rlnRandomSubset"):
        assert after.column(label) == before.column(label)
    assert np.load(out / "arrays.npz")["rounds"].shape[:2] == (120, 13)


def test_averages_show_the_shell_in_the_clusters_view(octahedral, result):
    out, summary = result
    frames = euler_degrees_to_poses(np.array([cluster["euler_degrees"] for cluster in summary["clusters"]]))
    expected = known.project(octahedral.shell, known.PIXEL, relion.angle_columns(frames))
    for view, averages in zip(expected, mrcfile.read(out / "classes.mrcs").reshape(6, 20, 40, 40)):
        assert known.correlation(averages.mean(axis=0), view) > 0.9


@relion.needs_relion
def test_relion_gives_the_same_map_from_the_output(octahedral, result):
    maps = [
        relion.reconstruct(star, "O", octahedral.folder) for star in (octahedral.star, result[0] / "particles.star")
    ]
    assert known.correlation(*maps) > 0.999


@pytest.mark.parametrize(("symbol", "snr_db"), [("O", 0), ("C2", -5)])
def test_a_symmetric_particle_gets_no_box(tmp_path, symbol, snr_db):
    case = known.make(tmp_path, symbol, count=1200, occupancy=0, snr_db=snr_db)
    summary = known.run("classify", case.star, tmp_path / "out", "--sym", symbol, "--clusters", 3, "--classes", 20)
    assert not any(entry["highlights"] for entry in summary["classes"])


def test_dark_protein_and_a_supplied_map(octahedral, tmp_path):
    mrcfile.write(tmp_path / "map.mrc", 40 * octahedral.shell, voxel_size=known.PIXEL)
    star = octahedral.variant(tmp_path, 100 - 7 * octahedral.images)
    summary = known.run("classify", star, tmp_path / "out", *OPTIONS, "--map", tmp_path / "map.mrc")
    assert summary["contrast"] == "black"
    assert true_boxes(octahedral, tmp_path / "out", summary) > 0.5


def test_the_papers_recipe_is_a_switch_and_finds_less(octahedral, result, tmp_path):
    summary = known.run("classify", octahedral.star, tmp_path / "out", *OPTIONS, "--no-subtract")
    assert true_boxes(octahedral, tmp_path / "out", summary) < true_boxes(octahedral, *result) - 0.2


def test_chained_after_cluster_for_chosen_clusters(octahedral, tmp_path):
    clustered = known.run("cluster", octahedral.star, tmp_path / "views", "--sym", "O", "--clusters", 4)
    star = tmp_path / "views" / "particles.star"
    summary = known.run("classify", star, tmp_path / "out", "--sym", "O", "--keep-clusters", "--only-clusters", "4,2")
    assert [entry["size"] for entry in summary["clusters"]] == [entry["size"] for entry in clustered["clusters"]]
    assert {entry["cluster"] for entry in summary["classes"]} == {2, 4}
    after = read_particles(tmp_path / "out" / "particles.star")
    classified = np.array(after.column("rlnClassNumber"), int) > 0
    assert np.array_equal(classified, np.isin(np.array(read_particles(star).column("rlnClassNumber"), int), [2, 4]))
