"""Files as cryoSPARC, Warp and others leave them. cryosparc-tools writes the .cs files."""

import known
import numpy as np
import pytest
import relion_programs as relion
from cryosparc.dataset import CSDAT_FORMAT, NUMPY_FORMAT, Dataset
from scipy.spatial.transform import Rotation

from symstat import InputError, PointGroup, read_particles
from symstat.io import require_images, write_particles
from symstat.jobs.export import warn_of_crowded_views
from symstat.orientations import mean_rotation
from symstat.results.folder import Result

COUNT = 40
RNG = np.random.default_rng(0)
UIDS = RNG.integers(2**63, size=COUNT).astype("u8")
POSES = Rotation.random(COUNT, random_state=0).as_matrix()
BLOB = {"blob/path": [f"J1/stack{row % 3}.mrc" for row in range(COUNT)], "blob/idx": np.arange(COUNT, dtype="u4")}
CTF = {
    f"ctf/{name}": np.full(COUNT, value, "f4")
    for name, value in (("df1_A", 9e3), ("accel_kv", 300), ("cs_mm", 2), ("amp_contrast", 0.1))
}
STAR = {"rlnImageName": [f"{row + 1}@Extract/a.mrcs" for row in range(COUNT)], **relion.angle_columns(POSES)}


def vectors(poses):
    return Rotation.from_matrix(poses.swapaxes(1, 2)).as_rotvec().astype("f4")


def saved(path, fields, poses=None, kind=NUMPY_FORMAT, rows=slice(None)):
    fields = {"uid": UIDS, **fields, **({} if poses is None else {"alignments3D/pose": vectors(poses)})}
    Dataset([(name, np.array(own)[rows]) for name, own in fields.items()]).save(path, format=kind)
    return path


def near_mates(symbol):
    """Within about 2 degrees of one pose, under RELION's operators."""
    operators = PointGroup.parse(symbol).matrices
    errors = Rotation.from_rotvec(np.random.default_rng(1).normal(0, 0.02, (COUNT, 3))).as_matrix()
    return errors @ POSES[0] @ operators[np.arange(COUNT) % len(operators)]


def spread(path, symbol, out, *options):
    return known.run("stats", path, out, "--sym", symbol, *options)["spread_degrees"]


def test_the_tetrahedral_axes_of_cryosparc_have_a_three_fold_on_z(tmp_path):
    assert spread(saved(tmp_path / "t.cs", {}, near_mates("T")), "T", tmp_path / "out") < 2.5


def test_reframed_particles_no_longer_claim_the_axes_of_cryosparc(tmp_path):
    known.run(
        "reframe", saved(tmp_path / "d.cs", BLOB, near_mates("D7y")), tmp_path / "turned", "--sym", "D7", "--to", "D7"
    )
    assert spread(tmp_path / "turned" / "particles.star", "D7", tmp_path / "out") < 2.5


@pytest.mark.parametrize("kind", [NUMPY_FORMAT, CSDAT_FORMAT])
def test_several_classes_and_several_passthrough_files(tmp_path, kind):
    chances, every = RNG.random((COUNT, 3)).astype("f4"), RNG.normal(size=(COUNT, 3, 3)).astype("f4")
    every[np.arange(COUNT), chances.argmax(axis=1)] = vectors(POSES)
    multi = {"pose": every, "class_posterior": chances, "split": np.arange(COUNT, dtype="u4") % 2}
    main = saved(
        tmp_path / "J7_004_particles.cs", {f"alignments3D_multi/{name}": own for name, own in multi.items()}, kind=kind
    )
    saved(tmp_path / "J7_passthrough_particles_blob.cs", BLOB, kind=kind, rows=np.s_[::-1])
    saved(tmp_path / "J7_passthrough_particles_ctf.cs", CTF, kind=kind)
    known.run("cluster", main, tmp_path / "out", "--sym", "C4")
    particles, back = read_particles(main), Dataset.load(tmp_path / "out" / "particles.cs")
    assert np.allclose(particles.poses, POSES, atol=1e-5) and (particles.ctf.defocus_u_angstrom == 9000).all()
    assert np.allclose(
        back["alignments3D/pose"], vectors(read_particles(tmp_path / "out" / "particles.star").poses), atol=1e-4
    )
    assert list(back["blob/path"]) == BLOB["blob/path"] and np.array_equal(back["alignments3D/split"], multi["split"])


def test_a_damaged_stream_is_refused_wherever_it_is_cut(tmp_path):
    whole = saved(tmp_path / "whole.cs", BLOB, POSES, CSDAT_FORMAT).read_bytes()
    for length in range(7, len(whole) - 1, 37):
        (tmp_path / "cut.cs").write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            read_particles(tmp_path / "cut.cs")


def test_coordinates_are_columns_and_rows_of_the_micrograph(tmp_path):
    places = {
        "center_x_frac": [0.25],
        "center_y_frac": [0.1],
        "micrograph_shape": [[4000, 6000]],
        "micrograph_path": ["m.mrc"],
    }
    path = saved(tmp_path / "a.cs", {f"location/{name}": own * COUNT for name, own in places.items()}, POSES)
    assert [read_particles(path).table.numbers(f"rlnCoordinate{axis}")[0] for axis in "XY"] == [1500, 400]


def test_an_imported_stack_is_known_under_its_new_name(tmp_path):
    relion.write_star(tmp_path / "a.star", STAR, 32, 2.0)
    imported = {**BLOB, "blob/path": ["J1/imported/001234567890123456789_a.mrcs"] * COUNT}
    other = saved(tmp_path / "b.cs", imported, POSES, rows=np.s_[::-1])
    found = known.run("stats", tmp_path / "a.star", tmp_path / "out", "--sym", "C4", "--compare", other)["comparison"]
    assert found["count"] == COUNT and found["rms_degrees"] < 0.01


def test_shifts_in_pixels_get_advice_that_keeps_them(tmp_path):
    rows = [f"{row + 1}@a.mrcs 10 {row + 5} 30 1.5 -2" for row in range(9)]
    names = ["ImageName", "AngleRot", "AngleTilt", "AnglePsi", "OriginX", "OriginY"]
    (tmp_path / "old.star").write_text("\n".join(["data_", "loop_", *(f"_rln{name}" for name in names), *rows, ""]))
    assert "--pixel-size" in known.run("cluster", tmp_path / "old.star", tmp_path / "a", "--sym", "C4")["warnings"][0]
    known.run("cluster", tmp_path / "old.star", tmp_path / "b", "--sym", "C4", "--pixel-size", 2)
    assert read_particles(tmp_path / "b" / "particles.star").column("rlnOriginYAngst")[0] == "-4.000000"


@pytest.mark.parametrize("tilts", [True, False])
def test_tilt_series_are_told_from_defocus_groups(tmp_path, tilts):
    groups, own = np.divmod(np.arange(COUNT), 10)
    micrographs = own if tilts else np.arange(COUNT) // 2
    columns = {
        "rlnGroupName": groups,
        "rlnCtfBfactor": -4 * own,
        "rlnCtfScalefactor": np.cos(own / 9),
        "rlnMicrographName": micrographs,
    }
    relion.write_star(tmp_path / "a.star", {**STAR, **columns}, 32, 2.0)
    if tilts:
        with pytest.raises(InputError, match="4 particles, each a tilt series"):
            read_particles(tmp_path / "a.star")
    else:
        assert len(read_particles(tmp_path / "a.star")) == COUNT


def test_expanded_and_recentred_copies_are_named(tmp_path):
    columns = {name: np.repeat(own, 2) for name, own in STAR.items()}
    relion.write_star(
        tmp_path / "a.star", {**columns, "rlnOriginXAngst": [20, -20] * COUNT, "rlnOriginYAngst": [0] * 80}, 32, 2.0
    )
    with pytest.raises(InputError, match="differ in origin, by about 40 A"):
        require_images(read_particles(tmp_path / "a.star").unique_images())


def test_what_cannot_follow_the_poses_is_left_out_with_a_reason(tmp_path):
    columns = {**STAR, "rlnRandomSubset": [1] * COUNT, "rlnAngleTiltPrior": [90] * COUNT}
    relion.write_star(tmp_path / "a.star", columns, 32, 2.0)
    warnings = " ".join(known.run("cluster", tmp_path / "a.star", tmp_path / "out", "--sym", "D2")["warnings"])
    written = read_particles(tmp_path / "out" / "particles.star")
    assert all(label in warnings and label not in written.table for label in ("rlnRandomSubset", "rlnAngleTiltPrior"))


def test_a_prior_keeps_its_distance_from_its_pose_and_an_unset_one_stays_so(tmp_path):
    priors = {f"{name}Prior": np.append(own[:-1] + 3, 999) for name, own in relion.angle_columns(POSES).items()}
    relion.write_star(tmp_path / "a.star", {**STAR, **priors}, 32, 2.0)
    before = read_particles(tmp_path / "a.star")
    write_particles(tmp_path / "b.star", before, poses=POSES @ POSES[::-1])

    def offsets(particles):
        angles = np.column_stack([particles.table.numbers(name) for name in priors])
        assert (angles[-1] == 999).all()
        return (
            Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix().swapaxes(1, 2) @ particles.poses.swapaxes(1, 2)
        )[:-1]

    assert np.allclose(offsets(read_particles(tmp_path / "b.star")), offsets(before), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("out.par", b"C           PSI   THETA     PHI\n1 2 3 4\n", "Frealign.*par2star"),
        ("a.star", b"data_\nloop_\n_cisTEMPositionInStack #1\n_cisTEMAnglePsi #2\n1 2\n", "cisTEM.*Export"),
        ("m.star", b"data_\nloop_\n_wrpCoordinateX1 #1\n_wrpAngleRot1 #2\n1 2\n", "an M particle"),
        ("a.xmd", b"# XMIPP_STAR_1 *\ndata_noname\nloop_\n _angleRot\n1\n", "Xmipp.*Scipion"),
        ("ptcls_04.lst", b"#LSX\n# 40\n", "EMAN2"),
    ],
)
def test_other_programs_are_named_with_a_way_to_convert(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_particles(tmp_path / name)


@pytest.mark.parametrize("crowded", [True, False])
def test_crowded_views_are_seen_under_a_two_fold(crowded):
    group, result = PointGroup.parse("C2"), Result("locate", {"warnings": []}, {}, {})
    directions = Rotation.random(500, random_state=0).as_matrix()[:, 2]
    warn_of_crowded_views(result, group.to_asymmetric_unit(directions) if crowded else directions, group)
    assert bool(result.summary["warnings"]) == crowded


def test_the_relaxation_refuses_a_cyclic_group_that_it_could_not_finish():
    with pytest.raises(InputError, match="at most"):
        mean_rotation(POSES[:10], PointGroup.parse("C1000"), method="nug")
