"""Results go on to RELION by the commands that they print, and back to cryoSPARC."""

import json
import subprocess

import known
import mrcfile
import numpy as np
import pytest
import relion_io
import relion_programs as relion
import yaml
from cryosparc.dataset import CSDAT_FORMAT, Dataset
from scipy.spatial.transform import Rotation

from symstat import PointGroup, read_particles
from symstat.cli import main
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_hinged_particle, make_particle
from symstat.results.next_steps import read_steps

C4, COUNT = PointGroup.parse("C4"), 360
GRID, TILE = Grid(known.BOX, known.BOX * known.PIXEL), 2 * known.BOX
WORKING = ["--sym", "C4", "--resolution", 25]


def make(folder, job):
    """Each image also lies, dark, in a tile of one micrograph. The priors are the input poses."""
    change = (
        make_particle(C4, np.ones(3), GRID, unequal=True)[1] if job == "relax" else make_hinged_particle(C4, GRID)[1]
    )
    states = np.random.default_rng(1).random((4, COUNT, 1, 1)) < 0.3

    def extra(project, feature, poses, group, rng):
        if job == "subunits":
            return sum(project(change, poses @ g) * own for g, own in zip(group.matrices, states))
        return project(change, poses) * (job == "relax")

    case = known.make(folder, "C4", COUNT, occupancy=job == "locate", snr_db=0, extra=extra)
    tiles = np.pad(-case.images, [(0, 0), (20, 20), (20, 20)]).reshape(-1, 20, TILE, TILE)
    mrcfile.write(folder / "micrograph.mrc", np.block([list(row) for row in tiles]), voxel_size=known.PIXEL)
    case.columns.update({f"{name}Prior": case.columns[name] for name in relion_io.ANGLES})
    case.columns.update({f"rlnOrigin{axis}PriorAngst": case.columns[f"rlnOrigin{axis}Angst"] for axis in "XY"})
    rows, columns = np.divmod(np.arange(COUNT), 20)
    case.columns.update(rlnCoordinateX=columns * TILE + 40, rlnCoordinateY=rows * TILE + 40)
    case.columns.update(rlnMicrographName=["micrograph.mrc"] * COUNT)
    relion.write_star(case.star, case.columns, known.BOX, known.PIXEL)
    return case


@pytest.fixture(scope="module", params=["locate", "relax", "subunits"])
def job(request):
    return request.param


@pytest.fixture(scope="module")
def case(job, tmp_path_factory):
    return make(tmp_path_factory.mktemp(job), job)


@relion.needs_relion
def test_the_printed_commands_run_in_relion(job, case):
    out, work = case.folder / "it's; $here", case.folder / "it's; $here_relion"
    summary = known.run(job, case.star, out, *WORKING)
    assert summary["working_size"] < known.BOX and str(out) not in json.dumps(summary)
    relion.run_steps(out, without=["mpirun"] if job == "locate" else ["mpirun", "--solvent_mask"])  # the slow ones

    # What is left is the masked map, seen at each pose.
    name = "state2" if job == "subunits" else "asymmetric"
    volume, mask = (mrcfile.read(out / f"{own}_full.mrc") for own in (name, "mask"))
    left = relion.reconstruct(work / "subtract" / "particles_subtracted.star", "C1", case.folder)
    protein = volume > 0.3 * volume.max()
    assert left[protein & (mask > 0.9)].mean() > 0.6 * volume[protein & (mask > 0.9)].mean()
    assert abs(left[protein & (mask < 0.05)].sum()) <= 0.15 * volume[protein & (mask < 0.05)].sum()

    if job == "locate":  # the local refinement keeps the mates, and sees nothing outside the mask
        given = relion_io.read_particles(out / "particles.star")
        refined = read_particles(work / "refine" / "run_it003_data.star")
        by_image = np.equal.outer(
            *(
                [int(name[:6]) for name in own]
                for own in (refined.column("rlnImageOriginalName"), given["rlnImageName"])
            )
        )
        traces = np.einsum("nij,mij->nm", refined.poses, relion_io.to_matrices(given))
        assert ((traces * by_image).max(axis=1) > 1 + 2 * np.cos(np.radians(15))).mean() >= 0.97
        site_map = mrcfile.read(work / "refine" / "run_it003_class001.mrc")
        assert not site_map[mask == 0].any() and known.correlation(site_map, volume * mask) > 0.7

    # The new images have the site in their middle.
    site = (summary["site"] if job == "subunits" else (summary.get("sites") or summary["regions"])[0])[
        "position_angstrom"
    ]
    anew = relion.reconstruct(work / "extracted.star", "C1", case.folder)
    x, y, z = np.rint(np.array(site) / known.PIXEL).astype(int) + known.BOX // 2
    assert known.correlation(anew[4:12, 4:12, 4:12], volume[z - 4 : z + 4, y - 4 : y + 4, x - 4 : x + 4]) > 0.7


def as_dataset(case):
    columns, given = case.columns, read_particles(case.star)
    fields = {
        "uid": np.arange(COUNT, dtype="u8") * 7 + 2**63,
        "blob/path": ["particles.mrcs"] * COUNT,
        "blob/idx": np.arange(COUNT, dtype="u4"),
        "blob/psize_A": known.PIXEL,
        "alignments3D/pose": Rotation.from_matrix(given.poses.swapaxes(1, 2)).as_rotvec().astype("f4"),
        "alignments3D/shift": (given.origins_angstrom / 5).astype("f4"),
        "alignments3D/psize_A": 5,
        "alignments3D/split": (given.half_sets - 1).astype("u4"),
        "ctf/df1_A": columns["rlnDefocusU"].astype("f4"),
        "ctf/df2_A": columns["rlnDefocusV"].astype("f4"),
        "ctf/df_angle_rad": np.radians(columns["rlnDefocusAngle"]).astype("f4"),
        "ctf/accel_kv": 300,
        "ctf/cs_mm": 2.7,
        "ctf/amp_contrast": 0.1,
        "pick_stats/power": np.arange(COUNT, dtype="f4"),
    }
    return Dataset([(name, np.full(COUNT, own, "f4") if np.isscalar(own) else own) for name, own in fields.items()])


def poses_of(dataset):
    return Rotation.from_rotvec(np.array(dataset["alignments3D/pose"])).as_matrix().swapaxes(1, 2)


def test_a_cs_file_comes_back_with_every_field_and_the_new_poses(job, case, tmp_path):
    given = as_dataset(case)
    given.add_fields([("ctf/tilt_A", "f4", (2,))])
    given["ctf/tilt_A"][:] = 100
    given.save(case.folder / "particles.cs", format=CSDAT_FORMAT)
    more = {"locate": [("locate", "--subparticles"), ("stats",), ("cluster",), ("classify",)]}.get(job, [(job,)])
    for name, *options in more:
        out = tmp_path / name
        known.run(name, case.folder / "particles.cs", out, "--sym", "C4", *options)
        found = Dataset.load(out / "particles.cs")
        assert np.allclose(poses_of(found), read_particles(out / "particles.star").poses, atol=1e-5)
        assert not np.allclose(poses_of(found), poses_of(given), atol=0.1) and set(found.fields()) == set(
            given.fields()
        )
        assert all(np.array_equal(found[own], given[own]) for own in given.fields() if own != "alignments3D/pose")
        results = yaml.safe_load((out / "particles.csg").read_text())["results"]
        assert results["ctf"] == {"metafile": ">particles.cs", "num_items": COUNT, "type": "particle.ctf"}
    if job == "locate":
        found, star = (
            Dataset.load(tmp_path / job / "subparticles.cs"),
            read_particles(tmp_path / job / "subparticles.star"),
        )
        assert np.allclose(5 * found["alignments3D/shift"], star.origins_angstrom, atol=1e-3)
        assert np.allclose(found["ctf/df1_A"], star.ctf.defocus_u_angstrom, atol=0.01)
        words, commands = read_steps(tmp_path / job)[-1]
        assert words.index("Homogeneous Reconstruction Only") < words.index("Local Refinement")
        assert "beam tilt" in (tmp_path / job / "next_steps.txt").read_text()
        subprocess.run(commands, shell=True, check=True)
        assert ">symstat_particles.cs" in (case.folder / "symstat_particles.csg").read_text()
        assert np.array_equal(poses_of(Dataset.load(case.folder / "particles.cs")), poses_of(given))
        assert "not applied" in " ".join(known.run("refine", tmp_path / job, tmp_path / "refined")["warnings"])
        found, star = (
            load(tmp_path / "refined" / f"particles.{kind}")
            for load, kind in ((Dataset.load, "cs"), (read_particles, "star"))
        )
        assert np.allclose(poses_of(found), star.poses, atol=1e-5) and np.array_equal(found["uid"], given["uid"])
        assert np.allclose(5 * found["alignments3D/shift"], star.origins_angstrom, atol=1e-3)
    if job == "subunits":
        found, star = Dataset.load(out / "state2.cs"), read_particles(out / "subunits.star")
        chosen = np.array(star.column("rlnClassNumber")) == "2"
        assert np.allclose(poses_of(found), star.poses[chosen], atol=1e-5) and len(set(found["uid"])) == len(found)
        assert np.array_equal(found["sym_expand/src_uid"], np.repeat(given["uid"], 4)[chosen])


def test_a_later_job_warns_and_leaves_out_what_its_mates_make_wrong(job, case, tmp_path):
    known.run(job, case.star, tmp_path / "first", *WORKING)
    summary = known.run("cluster", tmp_path / "first" / "particles.star", tmp_path / "second", "--sym", "C4")
    table = relion_io.read_particles(tmp_path / "second" / "particles.star")
    assert "chooses them anew" in summary["warnings"][0] and not any(name.startswith("symstat") for name in table)
    assert "chooses them anew" in (tmp_path / "second" / "report.html").read_text()
    priors = relion_io.to_matrices({name: table[f"{name}Prior"] for name in relion_io.ANGLES})
    assert np.allclose(priors, relion_io.to_matrices(table), atol=1e-5)


def test_origin_priors_move_with_the_subparticles(tmp_path):
    known.run("locate", make(tmp_path, "locate").star, tmp_path / "out", *WORKING, "--subparticles")
    table = read_particles(tmp_path / "out" / "subparticles.star")
    assert np.allclose(table.table.numbers("rlnOriginYPriorAngst"), table.origins_angstrom[:, 1], atol=1e-4)


def test_symmetry_and_phase_flipping_come_from_the_refinement(tmp_path, capsys):
    case = known.make(tmp_path, "D3", 200, occupancy=0)
    star = case.star.rename(tmp_path / "run_data.star")
    assert main(["stats", str(star)]) == 2 and "--sym is required" in capsys.readouterr().err
    assert main(["refine", str(star.with_name("mistyped")), "--out", str(star.with_name("refined"))]) == 2
    assert "mistyped does not exist" in capsys.readouterr().err
    for number, symbol in ((9, "C2"), (10, "D3")):
        (tmp_path / f"run_it{number:03d}_sampling.star").write_text(
            f"data_sampling_general\n_rlnSymmetryGroup  {symbol}\n"
        )
    (tmp_path / "run_optimiser.star").write_text("data_optimiser_general\n_rlnCtfDataArePhaseFlipped    1\n")
    assert known.run("stats", star, tmp_path / "a")["symmetry"] == "D3"
    assert known.run("stats", star, tmp_path / "b", "--sym", "C3", "--phase-flipped", "no")["symmetry"] == "C3"
    flipped = [read_particles(tmp_path / name / "particles.star").ctf.phase_flipped.all() for name in "ab"]
    assert flipped == [True, False]


def test_the_advice_on_the_axes_works_for_a_cryosparc_file(tmp_path, capsys):
    case = known.make(tmp_path, "D3", COUNT, occupancy=0, snr_db=3)
    as_dataset(case).save(tmp_path / "particles.cs")
    (tmp_path / "job.json").write_text(json.dumps({"params_spec": {"refine_symmetry": {"value": "D3"}}}))
    assert known.run("locate", tmp_path / "particles.cs", tmp_path / "a")["symmetry"] == "D3y"
    advised = capsys.readouterr().out.split("run again with ")[1].partition(".")[0]
    assert known.run("locate", tmp_path / "particles.cs", tmp_path / "b", "--sym", advised)["fitting_symmetry"] is None


def test_left_out_rows_are_rows_of_an_expanded_file(tmp_path):
    case = known.make(tmp_path, "C2", 60, occupancy=0)
    images = case.images
    images[7] = 0
    star = case.variant(
        tmp_path / "twice", images, columns={name: np.repeat(own, 2) for name, own in case.columns.items()}
    )
    summary = known.run("classify", star, tmp_path / "out", "--sym", "C2")
    assert summary["left_out_rows"] == [15, 16] and any("symmetry expansion" in own for own in summary["warnings"])


def test_a_single_half_set_is_left_out_with_a_warning(tmp_path):
    case = known.make(tmp_path, "C2", 60, occupancy=0)
    star = case.variant(tmp_path / "one", case.images, columns={**case.columns, "rlnRandomSubset": np.ones(60, int)})
    summary = known.run("cluster", star, tmp_path / "out", "--sym", "C2")
    assert any("one half set" in own for own in summary["warnings"])
    assert "rlnRandomSubset" not in relion_io.read_particles(tmp_path / "out" / "particles.star")
