"""Sets with junk, wrong poses, a second conformation, misplaced axes or filtered images."""

import known
import mrcfile
import numpy as np
import pytest
from public_data import DATA, needs
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import read_particles
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_hinged_particle

COUNT = 1200
TILT, OFFSET = Rotation.from_euler("x", 8, degrees=True).as_matrix(), np.array([5.0, -5, 0])
FLAWS = np.random.default_rng(0).choice(["none", "flipped", "lost", "ice"], COUNT, p=[0.76, 0.08, 0.08, 0.08])
LIFTED = np.random.default_rng(1).random(COUNT) < 0.3


def spoiled(case, folder):
    poses, images, rng = read_particles(case.star).poses.copy(), case.images, np.random.default_rng(2)
    poses[FLAWS == "flipped"] = poses[FLAWS == "flipped"] @ np.diag([1.0, -1, -1])
    poses[FLAWS == "lost"] = Rotation.random(COUNT, random_state=rng).as_matrix()[FLAWS == "lost"]
    images[FLAWS == "ice"] = rng.normal(size=images[FLAWS == "ice"].shape)
    return case.reposed(folder, poses, TILT, OFFSET, images)


def all_domains_lifted(seen, feature, poses, group, rng):
    lift = make_hinged_particle(group, Grid(known.BOX, known.BOX * known.PIXEL))[1]
    return sum(seen(lift, poses @ operator) for operator in group.matrices) * LIFTED[:, None, None]


@pytest.fixture(scope="module")
def symmetric(tmp_path_factory):
    return known.make(tmp_path_factory.mktemp("symmetric"), "C3", COUNT, occupancy=0)


@pytest.fixture(scope="module")
def all_flaws(tmp_path_factory):
    case = known.make(tmp_path_factory.mktemp("two"), "C3", COUNT, occupancy=0, snr_db=-3, extra=all_domains_lifted)
    return spoiled(case, tmp_path_factory.mktemp("all_flaws"))


def test_all_flaws_together_are_named_and_no_asymmetry_is(all_flaws, tmp_path):
    summary, out = known.run("explore", all_flaws, tmp_path / "out", "--sym", "C3"), tmp_path / "out"
    assert summary["kind"] == "conformations" and summary["verdict"] == "none"
    assert summary["tilt_degrees"] == pytest.approx(8, abs=1)
    assert summary["offset_angstrom"] == pytest.approx(np.linalg.norm(OFFSET), abs=1)
    assert [own["share"] for own in summary["conformations"]] == pytest.approx([0.7, 0.3], abs=0.05)
    labels = np.load(out / "arrays.npz")["conformations"]
    assert (labels == np.where(FLAWS == "none", 1 + LIFTED, 0)).mean() > 0.95
    sizes = {name: len(read_particles(out / f"{name}.star")) for name in ("particles", "fit", "unfit", "conformation2")}
    unfit = summary["unfit_count"]
    assert sizes == {"particles": COUNT, "fit": COUNT - unfit, "unfit": unfit, "conformation2": (labels == 2).sum()}
    assert np.abs(mrcfile.read(out / "conformation2.mrc") - mrcfile.read(out / "conformation1.mrc")).max() > 0


def test_class_averages_have_no_box_and_no_unfit_particle(all_flaws, tmp_path):
    summary = known.run("classify", all_flaws, tmp_path / "out", "--sym", "C3")
    assert not any(entry["highlights"] for entry in summary["classes"])
    assert sum(entry["size"] for entry in summary["classes"]) == COUNT - summary["unfit_count"] < 0.8 * COUNT


def test_a_feature_is_placed_beneath_the_flaws(tmp_path):
    case = known.make(tmp_path / "clean", "C3", COUNT)
    summary = known.run("locate", spoiled(case, tmp_path / "spoiled"), tmp_path / "out", "--sym", "C3")
    site, good = summary["sites"][0], FLAWS == "none"
    poses = read_particles(tmp_path / "out" / "particles.star").poses
    assert summary["unfit_share"] == pytest.approx(1 - good.mean(), abs=0.05) and site["occupancy"] > 0.9
    assert case.share_placed(poses[good], site["position_angstrom"], good) > 0.95


def test_a_clean_set_is_left_as_it_is(symmetric, tmp_path):
    summary = known.run("locate", symmetric.star, tmp_path / "out", "--sym", "C3")
    assert summary["unfit_share"] < 0.02 and summary["tilt_degrees"] == summary["offset_angstrom"] == 0
    assert not summary["conformations"] and summary["image_filter"] is None and summary["detection_limit_kda"]


def test_a_wrong_group_ends_with_the_right_one(symmetric, tmp_path):
    summary = known.run("explore", symmetric.star, tmp_path / "out", "--sym", "C2")
    assert summary["kind"] is None and summary["fitting_symmetry"] == "C3"


def test_axes_that_are_far_off_end_with_align(symmetric, tmp_path):
    turn = Rotation.from_euler("x", 50, degrees=True).as_matrix()
    summary = known.run("relax", symmetric.reposed(tmp_path, symmetric.poses, turn), tmp_path / "out", "--sym", "C3")
    assert summary["symmetry_elsewhere"] == "C3" and "symstat align" in summary["warnings"][0]


def test_poses_that_already_tell_the_mates_apart_are_said_to(tmp_path):
    case = known.make(tmp_path / "scrambled", "C3")
    summary = known.run("locate", case.reposed(tmp_path / "true", case.poses), tmp_path / "out", "--sym", "C3")
    assert summary["detected"] and summary["mates_known"] and summary["tilt_degrees"] < 1


@needs("experimental/betagal")
@pytest.mark.parametrize(("weight", "name"), [(1, "blurred"), (-3, "sharpened")])
def test_filtered_images_get_no_detection_limit(tmp_path, weight, name):
    source = DATA / "experimental" / "betagal"
    images = mrcfile.read(source / "particles.mrcs").astype("f4")
    blurred = ndimage.gaussian_filter(images, (0, 2, 2) if weight > 0 else (0, 0.7, 0.7), mode="wrap")
    mrcfile.write(tmp_path / "particles.mrcs", images + weight * (blurred - images))
    (tmp_path / "particles.star").write_text((source / "particles.star").read_text())
    summary = known.run("locate", tmp_path / "particles.star", tmp_path / "out", "--sym", "D2")
    assert not summary["detected"] and (summary["image_filter"], summary["detection_limit_kda"]) == (name, None)


def test_a_conformation_whose_subunits_are_all_alike_makes_no_coupling(tmp_path):
    def lifted_or_swollen(seen, feature, poses, group, rng):
        lift = make_hinged_particle(group, Grid(known.BOX, known.BOX * known.PIXEL))[1]
        up = (rng.random((group.order, COUNT)) < 0.4) & ~LIFTED
        domains = sum(seen(lift, poses @ operator) * own[:, None, None] for operator, own in zip(group.matrices, up))
        return domains + sum(seen(feature, poses @ operator) for operator in group.matrices) * LIFTED[:, None, None]

    case = known.make(tmp_path / "set", "C3", COUNT, 0, -2, site=(0.9, -0.2, -0.4), extra=lifted_or_swollen)
    summary = known.run("subunits", case.star, tmp_path / "out", "--sym", "C3")
    assert summary["still_conformations"] == [{"number": 2, "state": 1}]
    assert summary["coupling"]["low"] < 0 < summary["coupling"]["high"]
    assert summary["states"][1]["share"] == pytest.approx(0.4, abs=0.04)
