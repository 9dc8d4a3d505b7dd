"""Whole jobs on sets that tempt them to say more than is so."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import crowding
import known
import make_real
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
import score_complex
from public_data import DATA, needs
from scipy import ndimage

from symstat import read_particles
from symstat.imaging.ctf import ctf_values
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.simulation import make_particle
from symstat.io import new_particles, write_particles
from symstat.jobs.images import choose_grid, coarse_default_warning
from symstat.models.fitting.mass import density_per_kda, mass_kda
from symstat.models.search.scan import scan_for_blobs
from symstat.options import LocateOptions
from symstat.report.verdict import verdict
from symstat.runner import run_job


def boxes(summary):
    return sum(len(entry["highlights"]) for entry in summary["classes"])


@needs("experimental/apoferritin")
def test_real_apoferritin_has_neighbours_and_no_feature(tmp_path):
    star = DATA / "experimental" / "apoferritin" / "particles.star"
    located, classes = (known.run(job, star, tmp_path / job, "--sym", "O") for job in ("locate", "classify"))
    assert not located["detected"] and located["detection_limit_kda"] < 20 and boxes(classes) == 0
    assert located["crowded"] and all(doubt["cause"] == "neighbours" for doubt in located["doubts"] + classes["doubts"])


@needs("experimental/apoferritin")
@relion.needs_relion
def test_a_search_that_neighbours_drew_outwards_still_ends_at_the_site(tmp_path, monkeypatch):
    site, source = [25.0, 35.0, 60.0], DATA / "experimental" / "apoferritin"
    make_real.main(Namespace(source=source, out=tmp_path, true="O", claimed=None, plant=site, radius=26, seed=3))

    def from_further_out(run, residuals, *others):
        scan = scan_for_blobs(run, residuals, *others)
        return replace(
            scan, blobs=[replace(scan.blobs[0], position=np.array([32, -30, 68]) / residuals.grid.pixel_angstrom)]
        )

    monkeypatch.setattr("symstat.models.search.starts.scan_for_blobs", from_further_out)
    found = run_job(LocateOptions(sym="O", max_sites=1), tmp_path / "particles.star", tmp_path / "out").summary
    truth, poses = np.load(tmp_path / "truth.npz"), read_particles(tmp_path / "out" / "particles.star").poses
    assert np.linalg.norm(truth["group"] @ site - found["sites"][0]["position_angstrom"], axis=1).min() < 5
    assert score_complex.right_share(truth, np.arange(len(poses)), poses) > 0.6


@pytest.mark.parametrize("occupancy", [0, 1])
def test_close_packing_and_refined_poses(tmp_path, occupancy):
    case, rng = known.make(tmp_path, "C3", count=1500, occupancy=occupancy, snr_db=-8), np.random.default_rng(0)
    given, images = read_particles(case.star), case.images
    imaging = {name: values for name, values in case.columns.items() if "Defocus" in name or "Origin" in name}

    def project(poses):
        seen = known.project(case.shell, known.PIXEL, {**relion.angle_columns(poses), **imaging})
        return seen * 10 ** (-8 / 20) / seen.std()

    crowding.add_neighbours(images, case.shell, case.poses, project, rng)
    crowding.add_edges_and_contaminants(images, rng)
    ctf_of, star = partial(ctf_values, given.ctf), case.variant(tmp_path / "crowded", images)
    poses, origins = crowding.refine(images, ctf_of, given.poses, given.origins_angstrom, known.PIXEL, case.group, rng)
    write_particles(star.with_name("refined.star"), read_particles(star), poses=poses, origins_angstrom=origins)
    located, classes = (
        known.run(job, star.with_name("refined.star"), tmp_path / job, "--sym", "C3") for job in ("locate", "classify")
    )
    assert located["crowded"] and located["detected"] == (boxes(classes) > 0) == bool(occupancy)
    for site in located["sites"]:
        assert np.linalg.norm(case.group.matrices @ case.site - site["position_angstrom"], axis=1).min() < 10


@pytest.mark.parametrize("pixel", [3.0, 6.0])
def test_a_mass_is_the_volume_of_protein_whatever_the_units(pixel):
    grid, centres = Grid(64, 64 * pixel), 45 * np.concatenate([np.eye(3), -np.eye(3)])

    def ball(radius, centre):
        return np.clip((radius - grid.distances_angstrom(3, centre)) / pixel + 0.5, 0, 1)

    per_kda = density_per_kda(7 * sum(ball(20, centre) for centre in centres) - 2 * ball_mask(grid), grid)
    for radius in (14, 25):
        assert mass_kda(7 * ball(radius, None), grid, per_kda) == pytest.approx(4.19 * radius**3 / 1210, rel=0.2)


def test_the_mass_of_a_site_is_that_of_the_true_density(octahedral, tmp_path):
    grid = Grid(known.BOX, known.BOX * known.PIXEL)
    feature = 0.7 * make_particle(octahedral.group, octahedral.site, grid)[1]
    (site,) = known.run("locate", octahedral.star, tmp_path / "out", "--sym", "O")["sites"]
    assert site["mass_kda"] == pytest.approx(feature.sum() / density_per_kda(octahedral.shell, grid), rel=0.25)


def test_the_limit_falls_with_more_particles(tmp_path):
    case = known.make(tmp_path, "D3", count=1600, occupancy=0, snr_db=-10)
    write_particles(tmp_path / "few.star", read_particles(case.star).take(np.arange(81)))
    few, many = (
        known.run("locate", star, tmp_path / star.stem, "--sym", "D3") for star in (tmp_path / "few.star", case.star)
    )
    assert (few["detection_limit_kda"] or np.inf) > 2 * many["detection_limit_kda"] > 0
    assert "full" not in verdict(few) and "kDa" in verdict(many)


def test_a_feature_outside_the_radii_leaves_no_ghost_inside(octahedral, tmp_path):
    distance = np.linalg.norm(octahedral.site)
    summary = known.run("locate", octahedral.star, tmp_path / "out", "--sym", "O", "--radii", 0, distance - 45)
    assert not summary["detected"] and summary["p_value"] >= 0.01 and summary["sites"] == []
    assert summary["doubts"][0]["cause"] == "outside_search"
    assert summary["doubts"][0]["distance_angstrom"] == pytest.approx(distance, abs=6)


def test_a_site_is_the_copy_inside_the_mask_and_the_radii(octahedral, tmp_path):
    wanted, outer = octahedral.group.matrices[7] @ octahedral.site, np.linalg.norm(octahedral.site) - 4
    mask = Grid(known.BOX, known.BOX * known.PIXEL).distances_angstrom(3, wanted) < 30
    mrcfile.write(tmp_path / "mask.mrc", mask.astype(np.float32), voxel_size=known.PIXEL)
    limits = ["--search-mask", tmp_path / "mask.mrc", "--radii", 0, outer]
    (site,) = known.run("locate", octahedral.star, tmp_path / "out", "--sym", "O", *limits)["sites"]
    assert np.linalg.norm(site["position_angstrom"] - wanted) < 10 and site["distance_angstrom"] <= outer
    poses = read_particles(tmp_path / "out" / "particles.star").poses
    assert octahedral.share_placed(poses, site["position_angstrom"]) > 0.9


def test_what_a_supplied_map_lacks_is_no_feature(tmp_path):
    def on_every_mate(project, feature, poses, group, rng):
        return sum(project(feature, poses @ operator) for operator in group.matrices) / 2

    case = known.make(tmp_path, "T", count=1500, occupancy=0, extra=on_every_mate, snr_db=0)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=case.shell.shape), 1) * case.shell.std()
    mrcfile.write(tmp_path / "map.mrc", np.float32(case.shell + noise), voxel_size=known.PIXEL)
    assert not known.run("locate", case.star, tmp_path / "out", "--sym", "T", "--map", tmp_path / "map.mrc")["detected"]


def test_a_coarse_default_in_a_large_box_is_announced():
    particles = new_particles(np.eye(3)[None], image_names=["1@a.mrcs"], pixel_size_angstrom=3.0, box=512)
    large, small = (coarse_default_warning(particles, choose_grid(particles, box, None)) for box in (512, 200))
    assert "is 32 A" in large and "--resolution 17" in large and small is None
    assert choose_grid(particles, 512, 17.0).size > 96
