import csv

import known
import mrcfile
import numpy as np
import pytest
import relion_io
import relion_programs as relion
import score_complex
from scipy import ndimage, special

from symstat import PointGroup, read_particles
from symstat.cli import main
from symstat.imaging.grid import Grid
from symstat.imaging.resample import crop_map, rotated_map
from symstat.imaging.simulation import make_hinged_particle, make_particle, random_states
from symstat.models.evidence.copies import Copies
from symstat.report.verdict import verdict

GRID, C4 = Grid(known.BOX, known.BOX * known.PIXEL), PointGroup.parse("C4")
_, LIFT, SITE = make_hinged_particle(C4, GRID)
COUNT = 1000


def case_with(folder, changes, states, symbol="C4", snr_db=-5):
    """Copy g of image n has `changes[states[n, g] - 1]`, or nothing."""

    def extra(project, feature, poses, group, rng):
        return sum(
            project(volume, poses @ operator) * (own == number)[:, None, None]
            for number, volume in enumerate(changes, 1)
            for operator, own in zip(group.matrices, states.T)
        )

    case = known.make(folder, symbol, len(states), occupancy=0, snr_db=snr_db, extra=extra)
    case.truth = {"poses": case.poses, "group": case.group.matrices, "states": states}
    return case


def right(case, out):
    return score_complex.states(case.truth, relion_io.read_particles(out / "subunits.star"))


@pytest.fixture(scope="module")
def hinged(tmp_path_factory):
    states = random_states(COUNT, Copies.free(C4, SITE).neighbours, 0.3, 1.0, np.random.default_rng(5))
    return case_with(tmp_path_factory.mktemp("hinged"), [LIFT], states.astype(int))


@pytest.fixture(scope="module")
def result(hinged, tmp_path_factory):
    out = tmp_path_factory.mktemp("subunits") / "out"
    options = ["--sym", "C4", "--count", "2,4", "--extract", "--extract-states", 2, "--extract-box", 24, "--subtract"]
    return out, known.run("subunits", hinged.star, out, *options)


def test_the_states_their_counts_and_their_coupling_are_found(hinged, result):
    (out, summary), states = result, hinged.truth["states"]
    assert (summary["kind"], len(summary["states"]), summary["further_sites"]) == ("states", 2, [])
    assert summary["detected"] and summary["better_job"] is None and "Neighbours tend to agree" in verdict(summary)
    assert right(hinged, out) > 0.9 and summary["expected_right"] == pytest.approx(right(hinged, out), abs=0.02)
    assert summary["states"][1]["share"] == pytest.approx(states.mean(), abs=0.03)
    assert summary["coupling"]["low"] - 0.1 < 1 < summary["coupling"]["high"] + 0.1 < 1.6
    assert summary["states"][1]["counts"] == pytest.approx(np.bincount(states.sum(axis=1)) / COUNT, abs=0.04)
    assert np.linalg.norm(C4.matrices @ SITE - summary["site"]["position_angstrom"], axis=1).min() < 12
    difference = mrcfile.read(out / "difference.mrc")
    assert max(known.correlation(difference, rotated_map(LIFT, operator)) for operator in C4.matrices) > 0.8


def test_the_expanded_set_has_exact_mates_and_keeps_half_sets_by_particle(hinged, result):
    before, after = read_particles(hinged.star), read_particles(result[0] / "subunits.star")
    assert np.allclose(after.poses.reshape(COUNT, 4, 3, 3), before.poses[:, None] @ C4.matrices, atol=1e-6)
    assert np.array_equal(after.half_sets, before.half_sets.repeat(4))


def test_particles_of_one_arrangement_are_turned_alike(hinged, result):
    out, summary = result
    adjacent = next(own for own in summary["arrangements"] if (own["count"], own["adjacent_pairs"]) == (2, 1))
    chosen = read_particles(out / f"arrangement{adjacent['number']}.star")
    rows = chosen.image_locations.numbers - 1
    mates = score_complex.operators_of(hinged.truth, rows, chosen.poses)
    seen = np.take_along_axis(hinged.truth["states"][rows], Copies.free(C4, SITE).seen_under[mates], axis=1)
    assert len(chosen) == adjacent["particles"] and np.unique(seen, axis=0, return_counts=True)[1].max() > 0.7 * len(
        rows
    )
    assert set(read_particles(out / "count2.star").column("symstatCount")) == {"2"}


def in_site_box(volume, centre, box=24):
    moved = ndimage.shift(volume, -np.array(centre)[::-1] / known.PIXEL)
    return moved[(slice((known.BOX - box) // 2, (known.BOX + box) // 2),) * 3]


@relion.needs_relion
def test_relion_reconstructs_the_extracted_state_at_the_centre(hinged, result):
    out, summary = result
    centre, theirs = summary["site"]["position_angstrom"], relion.reconstruct(out / "extracted.star", "C1", "/")
    lift = rotated_map(LIFT, C4.matrices[np.linalg.norm(C4.matrices @ SITE - centre, axis=1).argmin()])
    distances = Grid(24, 240.0).distances_angstrom(3)
    up, down = (in_site_box(hinged.shell + own * lift, centre) for own in (1, 0))
    near, far = distances < 35, (distances > 70) & (distances < 110)
    assert known.correlation(theirs[near], up[near]) > max(0.85, known.correlation(theirs[near], down[near]) + 0.05)
    # The neighbours were subtracted.
    assert abs(np.polyfit(down[far], theirs[far], 1)[0]) < 0.15 * np.polyfit(up[near], theirs[near], 1)[0]


def test_locate_extracts_too(tmp_path):
    case = known.make(tmp_path, "D3", snr_db=0)
    known.run("locate", case.star, tmp_path / "out", "--sym", "D3", "--extract", "--extract-box", 16, "--subparticles")
    whole, cropped = (read_particles(tmp_path / "out" / name) for name in ("subparticles.star", "extracted.star"))
    images, steps = (
        mrcfile.read(tmp_path / "out" / "extracted.mrcs"),
        (cropped.origins_angstrom - whole.origins_angstrom) / 10,
    )
    assert np.abs(cropped.origins_angstrom).max() <= 5 and np.allclose(steps, np.rint(steps), atol=1e-4)
    assert np.allclose(whole.ctf.defocus_u_angstrom, cropped.ctf.defocus_u_angstrom)
    for image, original, (x, y) in zip(images, case.images, np.rint(steps).astype(int) + 20):
        assert image[8, 8] == original[y, x] and image[9, 7] == original[y + 1, x - 1]


@pytest.mark.parametrize("job", ["locate", "relax"])
def test_the_other_jobs_send_the_user_here(hinged, tmp_path, job):
    assert "Run `symstat subunits " in verdict(known.run(job, hinged.star, tmp_path / "out", "--sym", "C4"))


@pytest.mark.parametrize("job", ["locate", "relax"])
def test_one_structure_is_sent_to_its_own_job(tmp_path, job):
    group = PointGroup.parse("D3")
    change = make_particle(group, np.array([0.6, 0.35, 0.72]), GRID, unequal=job == "relax")[1]
    case = case_with(tmp_path, [change / (1 + (job == "locate"))], np.eye(6, dtype=int)[[0] * 800], "D3", -3)
    assert known.run("subunits", case.star, tmp_path / "out", "--sym", "D3")["better_job"] == job


def blob(centre):
    return np.exp(-(GRID.distances_angstrom(3, np.array(centre)) ** 2) / 300) * 1.5 * LIFT.max()


@pytest.mark.parametrize("number", [[], ["--states", 3]], ids=["chosen", "given"])
def test_three_states_within_a_mask(tmp_path, number):
    states = np.random.default_rng(0).choice(3, (COUNT, 4), p=[0.5, 0.3, 0.2])
    case = case_with(tmp_path, [LIFT, blob(SITE + np.array([0, 0, 30]))], states, snr_db=0)
    mrcfile.write(tmp_path / "mask.mrc", np.float32(GRID.distances_angstrom(3, SITE) < 60), voxel_size=known.PIXEL)
    summary = known.run(
        "subunits", case.star, tmp_path / "out", "--sym", "C4", *number, "--mask", tmp_path / "mask.mrc"
    )
    assert [state["share"] for state in summary["states"]] == pytest.approx([0.5, 0.3, 0.2], abs=0.04)
    table = relion_io.read_particles(tmp_path / "out" / "subunits.star")
    rows = score_complex.image_numbers(table)
    true = states[rows, score_complex.operators_of(case.truth, rows, relion_io.to_matrices(table))]
    assert (np.array(table["rlnClassNumber"], int) == true + 1).mean() > 0.85


def test_a_site_on_an_axis_counts_once(tmp_path):
    group = PointGroup.parse("D3")
    copies = Copies.free(group, np.array([110.0, 0, 0])).on_axis(15)
    states = (np.random.default_rng(0).random((COUNT, 3)) < 0.35).astype(int)[:, copies.copy_of_mate]
    case = case_with(tmp_path, [blob(copies.centre_angstrom) / 2], states, "D3")
    summary = known.run("subunits", case.star, tmp_path / "out", "--sym", "D3", "--site", 106, 3, -4)
    assert (
        summary["site"]["on_axis"] and len(summary["states"][1]["counts"]) == 4 and right(case, tmp_path / "out") > 0.9
    )


def moving_case(folder, draw, count=1500):
    places = draw(np.random.default_rng(1), (count, 4))

    def extra(project, feature, poses, group, rng):
        return sum(project(LIFT, poses @ g) * own[:, None, None] for g, own in zip(group.matrices, places.T))

    case = known.make(folder, "C4", count, occupancy=0, extra=extra)
    case.truth = {"poses": case.poses, "group": case.group.matrices, "states": places}
    return case


@pytest.mark.parametrize(
    ("job", "draw", "correlation", "skewed"),
    [
        ("subunits", lambda rng, shape: rng.normal(0, 0.38, shape) + rng.normal(0, 0.25, (shape[0], 1)), 0.3, False),
        ("explore", lambda rng, shape: np.abs(rng.normal(0, 0.8, shape)), 0, True),
        ("subunits", lambda rng, shape: rng.uniform(0, 1.6, shape), 0, False),
    ],
    ids=["gaussian", "one-sided", "uniform"],
)
def test_continuous_motion_is_no_state(tmp_path, job, draw, correlation, skewed):
    case, out = moving_case(tmp_path, draw), tmp_path / "out"
    summary = known.run(job, case.star, out, "--sym", "C4")
    motion, table = summary["motion"], relion_io.read_particles(out / "subunits.star")
    assert (summary["kind"], summary["states"], summary["better_job"], motion["modes"]) == ("motion", [], None, 1)
    assert "continuous path" in verdict(summary) and "in state" not in verdict(summary)
    found = score_complex.motion(case.truth, table)
    errors = np.array(table["symstatMotionError"], float)
    assert found > 0.75 and np.sqrt(np.mean(errors**2)) == pytest.approx(np.sqrt(1 - found**2), abs=0.08)
    assert motion["neighbour_correlation"]["value"] == pytest.approx(correlation, abs=0.1)
    assert (abs(motion["skewness"]) > 0.5) == skewed and sum(motion["shares"]) == pytest.approx(1, abs=0.01)
    travel = mrcfile.read(out / "motion7.mrc") - mrcfile.read(out / "motion1.mrc")
    assert max(abs(known.correlation(travel, rotated_map(LIFT, operator))) for operator in C4.matrices) > 0.75
    assert "open motion?.mrc vseries true" in (out / "view.cxc").read_text()


def test_images_that_cannot_tell_states_from_motion_say_so(hinged, tmp_path, monkeypatch):
    monkeypatch.setattr("symstat.models.search.form._DECISIVE_NATS", np.inf)
    summary = known.run("explore", hinged.star, tmp_path / "out", "--sym", "C4")
    assert (summary["kind"], summary["form"], summary["states"]) == ("variation", "undecided", [])
    assert "cannot tell whether they switch" in verdict(summary) and "counts.csv" not in summary["files"]


SECOND = np.array([90.0, 50.0, -90.0])


@pytest.fixture(scope="module")
def two_sites(tmp_path_factory):
    rng = np.random.default_rng(2)
    states = rng.random((1500, 4)) < 0.3
    ligands = rng.random(states.shape) < special.expit(-0.9 + 1.5 * states)
    ligand = 0.8 * blob(SECOND)
    case = case_with(tmp_path_factory.mktemp("two"), [LIFT, ligand, LIFT + ligand], states + 2 * ligands, snr_db=-3)
    return case, states, ligands


@pytest.mark.parametrize("given", [False, True])
def test_two_sites_are_labelled_in_one_frame_with_their_linkage(two_sites, tmp_path, given):
    (case, *truths), out = two_sites, tmp_path / "out"
    sites = ["--site", *SITE.round(1), "--site", *SECOND.round(1)] if given else []
    summary = known.run("subunits", case.star, out, "--sym", "C4", *sites)
    (link,), (further,) = summary["linkages"], summary["further_sites"]
    assert link["low"] - 0.1 < 1.5 < link["high"] + 0.1 < 2 and "Sites 1 and 2 are linked" in verdict(summary)
    tables = [relion_io.read_particles(out / name) for name in ("subunits.star", "subunits2.star")]
    shares = [
        [score_complex.states({**case.truth, "states": own.astype(int)}, table) for own in truths] for table in tables
    ]
    assert np.max(shares, axis=0).min() > 0.88 and (not given or np.argmax(shares, axis=1).tolist() == [0, 1])
    first, second = (np.array(table["rlnClassNumber"], int) for table in tables)
    assert np.corrcoef(first, second)[0, 1] > 0.15  # the same row is the same subunit
    assert len(further["states"]) == 2 and {"site2_counts.csv", "site2_state2.mrc"} <= set(summary["files"])


def test_a_given_site_that_shows_nothing_is_named_and_one_site_can_be_asked_for(two_sites, tmp_path):
    sites = ["--site", 10, 5, -170, "--site", *SITE.round(1)]
    summary = known.run("subunits", two_sites[0].star, tmp_path / "given", "--sym", "C4", *sites)
    assert (summary["empty_sites"], summary["asked_as"]) == ([1], 2) and "at given site 1" in verdict(summary)
    assert not known.run("subunits", two_sites[0].star, tmp_path / "one", "--sym", "C4", "--max-sites", 1)[
        "further_sites"
    ]


def test_a_second_site_is_studied_in_the_frame_of_an_earlier_job(tmp_path):
    shares = np.array([0.8, 0.3, 0.3, 0.3])
    states = np.random.default_rng(0).random((1500, 4)) < shares
    states = states + 2 * (np.arange(4) == 0)
    case = case_with(tmp_path, [LIFT, 2 * blob(SECOND), LIFT + 2 * blob(SECOND)], states, snr_db=-3)
    known.run("locate", case.star, tmp_path / "first", "--sym", "C4")
    star, out = tmp_path / "first" / "particles.star", tmp_path / "out"
    summary = known.run("subunits", star, out, "--sym", "C4", "--keep-mates")
    assert np.allclose(read_particles(out / "particles.star").poses, read_particles(star).poses, atol=1e-6)
    assert sorted(mean for mean, _, _ in summary["by_copy"]) == pytest.approx(sorted(shares), abs=0.08)
    assert not summary["further_sites"] and "In the kept frame" in verdict(summary)


def test_populations_come_with_labels_and_intervals_in_the_page_and_as_csv(hinged, result):
    out, summary = result
    rows = list(csv.DictReader((out / "counts.csv").read_text().splitlines()))
    true = np.bincount(hinged.truth["states"].sum(axis=1)) / COUNT
    assert all(
        float(row["low_95"]) - 0.01 < own < float(row["high_95"]) + 0.01 < own + 0.1 for row, own in zip(rows, true)
    )
    labels = [own["label"] for own in summary["arrangements"]]
    assert labels[:2] == ["1-1-1-1", "2-1-1-1"] and len(set(labels)) == 6
    assert set(read_particles(out / "arrangement2.star").column("symstatArrangementLabel")) == {"2-1-1-1"}
    page = (out / "report.html").read_text(encoding="utf-8").partition("<script")[0]
    assert "arrangement 2-1-1-1" in page and "[2-1-1-1]" in (out / "arrangements.csv").read_text()


def test_patches_see_what_the_working_resolution_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr("symstat.jobs.subunits.choose_grid", lambda *_: Grid(20, 440.0))
    options = "--sym C4 --asymmetry states --particles 1000 --box 96 --snr -12 --coupling 0.5 --quiet --out"
    assert main(["simulate", *options.split(), str(tmp_path / "set")]) == 0
    truth, found = dict(np.load(tmp_path / "set" / "truth.npz")), []
    for name, more in (("coarse", ["--resolution", 44]), ("patches", [])):
        summary = known.run("subunits", tmp_path / "set" / "particles.star", tmp_path / name, "--sym", "C4", *more)
        found.append(score_complex.states(truth, relion_io.read_particles(tmp_path / name / "subunits.star")))
    assert found[1] > found[0] + 0.01 and summary["patch_resolution_angstrom"] < 13
    assert summary["states"][1]["share"] == pytest.approx(truth["states"].mean(), abs=0.03)
    with mrcfile.open(tmp_path / "patches" / "site2.mrc") as up:
        difference, pixel = up.data - mrcfile.read(tmp_path / "patches" / "site1.mrc"), float(up.voxel_size.x)
    centre = np.array(summary["site"]["position_angstrom"])
    lift = make_hinged_particle(C4, Grid(96, 440.0))[1]
    lift = rotated_map(lift, C4.matrices[np.linalg.norm(C4.matrices @ truth["site"] - centre, axis=1).argmin()])
    lift = crop_map(ndimage.shift(lift, -centre[::-1] / pixel), pixel, Grid(len(difference), len(difference) * pixel))
    assert known.correlation(difference, lift) > 0.8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sym C1", "2 to 120 operators"),
        ("--sym C4 --site 300 0 0", "not from its corner"),
        ("--sym C4 --site 1 2 3 --mask m.mrc", "exclude each other"),
        ("--sym C4 --count 5", "only 4 subunits"),
        ("--sym C4 --subtract", "need --extract"),
        ("--sym C4 --extract --extract-box 42", "larger than the images"),
        ("--sym C4 --extract --extract-box 21", "must be even"),
        ("--sym C4 --states 2 --extract --extract-states 3", "above the 2"),
        ("--sym C4 --site 1 2 3 --site 4 5 6 --max-sites 1", "More sites are given"),
    ],
)
def test_refusals(hinged, tmp_path, capsys, options, words):
    assert main(["subunits", str(hinged.star), "--out", str(tmp_path / "out"), *options.split()]) == 2
    printed = capsys.readouterr().err
    assert words in printed and "Reading images" not in printed
