import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
import score_complex
from scipy import ndimage

from symstat import PointGroup, read_particles
from symstat.cli import main
from symstat.imaging.grid import Grid
from symstat.imaging.resample import rotated_map
from symstat.imaging.simulation import make_particle
from symstat.report.verdict import verdict

GRID = Grid(known.BOX, known.BOX * known.PIXEL)
D3 = PointGroup.parse("D3")
UNEQUAL = make_particle(D3, np.ones(3), GRID, unequal=True)[1]


def case_with(folder, changes, symbol="D3", count=800, snr_db=-3):
    """`changes` are maps, each with the rows that have it."""

    def extra(project, feature, poses, group, rng):
        return sum(project(volume, poses) * np.isin(np.arange(count), rows)[:, None, None] for volume, rows in changes)

    return known.make(folder, symbol, count, occupancy=0, snr_db=snr_db, extra=extra)


def right(case, star, stabiliser=D3.matrices[:1], rows=slice(None)):
    truth, everyone = (
        {"poses": case.poses, "group": case.group.matrices, "stabiliser": stabiliser},
        np.arange(len(case.poses)),
    )
    return score_complex.right_share(truth, everyone[rows], read_particles(star).poses[rows])


@pytest.fixture(scope="module")
def unequal(tmp_path_factory):
    return case_with(tmp_path_factory.mktemp("unequal"), [(UNEQUAL, range(800))])


@pytest.fixture(scope="module")
def result(unequal, tmp_path_factory):
    out = tmp_path_factory.mktemp("relax") / "out"
    return out, known.run("relax", unequal.star, out, "--sym", "D3", "--min-probability", 0.9)


def test_unequal_subunits_get_their_mates(unequal, result):
    out, summary = result
    assert [summary[key] for key in ("verdict", "true_symmetry", "true_order", "asymmetric_share")] == [
        "ordered",
        "C1",
        1,
        1,
    ]
    assert (
        verdict(summary).startswith("D3 was imposed; the particle is C1")
        and right(unequal, out / "particles.star") > 0.97
    )
    before, after = read_particles(unequal.star), read_particles(out / "particles.star")
    assert np.allclose(after.poses, before.poses @ D3.matrices[np.load(out / "arrays.npz")["operators"]], atol=1e-6)
    assert after.column("rlnRandomSubset") == before.column("rlnRandomSubset")
    assert len(read_particles(out / "confident.star")) == summary["confident_particles"] > 700
    difference = ndimage.gaussian_filter(mrcfile.read(out / "difference.mrc"), 0.7)
    truth = UNEQUAL - np.mean([rotated_map(UNEQUAL, operator) for operator in D3.matrices], axis=0)
    assert max(known.correlation(difference, rotated_map(truth, operator)) for operator in D3.matrices) > 0.6


def test_the_half_maps_share_no_noise(result):
    """Far from the particle there is nothing but noise, which a common map or common mates would make agree."""
    first, second = (mrcfile.read(result[0] / f"half{number}.mrc") for number in (1, 2))
    solvent = (GRID.distances_angstrom(3) > 150) & (GRID.distances_angstrom(3) < 185)
    first, second = (half - ndimage.gaussian_filter(half, 1.5) for half in (first, second))
    assert abs(known.correlation(first[solvent], second[solvent])) < 0.06 and known.correlation(first, second) > 0.3


def test_locate_sends_the_user_here(unequal, tmp_path):
    assert "Run `symstat relax " in verdict(known.run("locate", unequal.star, tmp_path / "out", "--sym", "D3"))


@pytest.mark.parametrize("named", ["relax", None])
def test_a_site_that_is_faint_is_still_told_from_a_structure(tmp_path, named):
    shell, blob = make_particle(PointGroup.parse("C5"), np.array([0.6, 0.35, 0.72]), GRID)[:2]
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shell.shape), 0.7)
    change = np.float32(0.2 * shell * grain / grain.std()) if named else blob / 3
    case = case_with(tmp_path, [(change, range(3000))], "C5", 3000, -6)
    summary = known.run("locate", case.star, tmp_path / "out", "--sym", "C5")
    assert summary["detected"] and summary["better_job"] == named


@pytest.mark.parametrize(("symbol", "true"), [("D3", "C2"), ("O", "D3")])
def test_the_true_group_is_named_and_its_standard_frame_given(tmp_path, symbol, true):
    group, subgroup = PointGroup.parse(symbol), PointGroup.parse(f"{symbol}:{true}")
    change = make_particle(group, np.ones(3), GRID, unequal=True)[1]
    change = sum(rotated_map(change, operator) for operator in subgroup.matrices) / np.sqrt(subgroup.order)
    case, out = case_with(tmp_path, [(change, range(800))], symbol), tmp_path / "out"
    summary = known.run("relax", case.star, out, "--sym", symbol)
    assert (summary["true_symmetry"], summary["true_order"]) == (true, subgroup.order)
    assert right(case, out / "particles.star", subgroup.matrices) > 0.97
    holding = next(own for own in summary["ladder"] if not own["rejected"])
    assert holding["symmetry"] == true and holding["kept"] > 0.85 and f"{true} keeps" in verdict(summary)
    standard = mrcfile.read(out / "standard.mrc")
    for operator in PointGroup.parse(true).matrices:
        assert known.correlation(rotated_map(standard, operator), standard) > 0.98
    if relion.INSTALLED:
        theirs = relion.reconstruct(out / "standard.star", true, case.folder)
        assert (
            known.correlation(*(ndimage.gaussian_filter(one, 1)[8:32, 8:32, 8:32] for one in (theirs, standard))) > 0.9
        )


def test_a_particle_can_be_symmetric_in_the_main_and_not_in_detail(tmp_path):
    two_fold = PointGroup.parse("D3:C2").matrices
    main = sum(rotated_map(UNEQUAL, operator) for operator in two_fold)
    detail = make_particle(D3, np.array([0.6, 0.35, 0.72]), GRID)[1] / 3
    case = case_with(tmp_path, [(main + detail, range(1600))], count=1600, snr_db=0)
    summary = known.run("relax", case.star, tmp_path / "out", "--sym", "D3")
    rungs = {own["symmetry"]: own for own in summary["ladder"]}
    assert [own["rejected"] for own in rungs.values()] == [True, True, True, False]
    assert rungs["C3"]["kept"] < 0.5 and 0.75 < rungs["C2"]["kept"] < 0.99
    assert "It is C2 in the main" in verdict(summary) and "and C1 in detail" in verdict(summary)


def test_detail_that_holds_no_asymmetry_is_not_said_to_tell_the_mates_apart(tmp_path):
    case = case_with(tmp_path, [(3 * ndimage.gaussian_filter(UNEQUAL, 2.5), range(800))])
    summary = known.run("relax", case.star, tmp_path / "out", "--sym", "D3")
    assert summary["telling_resolution_angstrom"] >= 1.5 * summary["search_resolution_angstrom"]
    assert f"Detail to {summary['telling_resolution_angstrom']:.0f} Å told" in verdict(summary)


def test_relaxing_stops_at_the_subgroup_that_is_asked_for(unequal, tmp_path):
    summary = known.run("relax", unequal.star, tmp_path / "out", "--sym", "D3", "--to", "C3", "--search-resolution", 33)
    assert summary["true_symmetry"] == "C3" and summary["search_resolution_angstrom"] >= 33
    assert right(
        unequal, tmp_path / "out" / "particles.star", D3.matrices[:3]
    ) > 0.95 and "best described by C1" in verdict(summary)


def test_a_starting_map_fixes_the_frame(unequal, tmp_path):
    start = rotated_map(unequal.shell + UNEQUAL, D3.matrices[4])
    mrcfile.write(tmp_path / "start.mrc", np.float32(-30 * start), voxel_size=known.PIXEL)
    summary = known.run("relax", unequal.star, tmp_path / "out", "--sym", "D3", "--start", tmp_path / "start.mrc")
    poses = read_particles(tmp_path / "out" / "particles.star").poses @ D3.matrices[4]
    assert summary["start"] == "map" and (np.abs(poses - unequal.poses).max(axis=(1, 2)) < 0.1).mean() > 0.97


def test_a_mask_holds_all_regions(unequal, result, tmp_path):
    centre = np.array(result[1]["regions"][-1]["position_angstrom"])
    mrcfile.write(tmp_path / "mask.mrc", np.float32(GRID.distances_angstrom(3, centre) < 45), voxel_size=known.PIXEL)
    regions = known.run("relax", unequal.star, tmp_path / "out", "--sym", "D3", "--mask", tmp_path / "mask.mrc")[
        "regions"
    ]
    assert np.linalg.norm(regions[0]["position_angstrom"] - centre) < 50


@pytest.mark.parametrize("number", [[], ["--structures", 2]], ids=["chosen", "given"])
def test_two_structures_and_the_symmetric_particles_are_set_apart(tmp_path, number):
    other, kinds = (
        make_particle(D3, np.array([0.6, 0.35, 0.72]), GRID)[1] / 2,
        np.digitize(np.arange(1200) % 10, [2, 7]),
    )
    case = case_with(tmp_path, [(UNEQUAL, np.flatnonzero(kinds == 1)), (other, np.flatnonzero(kinds == 2))], count=1200)
    summary = known.run("relax", case.star, tmp_path / "out", "--sym", "D3", *number)
    assert [one["share"] for one in summary["structures"]] == pytest.approx([0.5, 0.3], abs=0.06)
    found = np.array(read_particles(tmp_path / "out" / "particles.star").column("symstatStructure"), int)
    assert (found == kinds).mean() > 0.9 and len(read_particles(tmp_path / "out" / "symmetric.star")) == (
        found == 0
    ).sum()
    for number in (1, 2):
        assert right(case, tmp_path / "out" / "particles.star", rows=kinds == number) > 0.93


def test_a_symmetric_particle_is_left_as_it_is(tmp_path):
    case = known.make(tmp_path, "C4", occupancy=0)
    summary = known.run("relax", case.star, tmp_path / "out", "--sym", "C4")
    assert (summary["verdict"], summary["true_symmetry"], summary["asymmetric_share"]) == ("none", "C4", 0)
    assert "kDa" in verdict(summary)
    assert np.allclose(read_particles(tmp_path / "out" / "particles.star").poses, read_particles(case.star).poses)


def test_the_simulator_makes_its_case(tmp_path):
    options = "--sym C5 --asymmetry unequal --particles 600 --box 40 --occupancy 0.7 --snr 0 --quiet --out"
    assert main(["simulate", *options.split(), str(tmp_path / "set")]) == 0
    summary = known.run("relax", tmp_path / "set" / "particles.star", tmp_path / "out", "--sym", "C5")
    assert summary["asymmetric_share"] == pytest.approx(
        np.load(tmp_path / "set" / "truth.npz")["bound"].mean(), abs=0.05
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sym C1", "2 to 120 operators"),
        ("--sym D3 --to C4", "--to must name a smaller group"),
        ("--sym D3 --search-resolution 5", "--search-resolution must be between"),
        ("--sym D3 --mask {}/empty.mrc", "empty.mrc is over 0.5 in under"),
        ("--sym D3 --start {}/symmetric.mrc", "nothing to start from"),
    ],
)
def test_refusals(unequal, tmp_path, capsys, options, words):
    mrcfile.write(tmp_path / "empty.mrc", np.float32(GRID.distances_angstrom(3) < 5), voxel_size=known.PIXEL)
    mrcfile.write(tmp_path / "symmetric.mrc", unequal.shell, voxel_size=known.PIXEL)
    assert main(["relax", str(unequal.star), "--out", str(tmp_path / "out"), *options.format(tmp_path).split()]) == 2
    printed = capsys.readouterr().err
    assert words in printed and "Reading images" not in printed
