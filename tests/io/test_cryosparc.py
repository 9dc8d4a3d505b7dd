import json

import formats
import known
import numpy as np
import pytest

from symstat import PointGroup
from symstat.errors import InputError
from symstat.io import poses_to_euler_degrees, read_particles, require_images, symbol_for_source, write_particles
from symstat.io.refinement import recorded_symmetry

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def sample(tmp_path):
    return formats.sample(tmp_path)[0]


@pytest.fixture
def fields(sample):
    return formats.cryosparc_fields(sample, 16)


def read(tmp_path, fields, **options):
    return read_particles(formats.write_cs(tmp_path / "particles.cs", fields), **options)


def without(fields, *prefixes):
    return {name: values for name, values in fields.items() if not name.startswith(prefixes)}


def test_rotation_vectors_turn_the_way_that_pyem_reads_them(tmp_path, fields):
    turn = np.radians(30)
    fields["alignments3D/pose"][:4] = [[0, 0, turn], [0, turn, 0], [0, 0, 0], [0, 0, turn + 2 * np.pi]]
    angles = poses_to_euler_degrees(read(tmp_path, fields).poses[:4])
    np.testing.assert_allclose(angles, [[0, 0, 30], [0, 30, 0], [0, 0, 0], [0, 0, 30]], atol=1e-4)


def test_shifts_are_in_pixels_of_the_alignment_or_else_of_the_stack(tmp_path, fields):
    fields["alignments3D/shift"][0] = [2, -3]
    assert read(tmp_path, fields).origins_angstrom[0].tolist() == [14, -21]
    assert read(tmp_path, without(fields, "alignments3D/psize_A")).origins_angstrom[0].tolist() == [7, -10.5]
    bare = without(fields, "alignments3D/psize_A", "blob/psize_A")
    assert read(tmp_path, bare, pixel_size_angstrom=5).origins_angstrom[0].tolist() == [10, -15]


def test_sign_and_source_survive_conversion_to_star(tmp_path, fields):
    fields["blob/sign"][:2] = [1, -1]
    particles = read(tmp_path, fields)
    assert particles.image_sign[:2].tolist() == [-1, 1]
    write_particles(tmp_path / "out.star", particles)
    again = read_particles(tmp_path / "out.star")
    formats.assert_same_particles(again, particles)
    assert again.source == particles.source == "cryosparc"
    assert again.column("cryosparcUid") == list(map(str, fields["uid"]))


def test_exported_paths_and_stacks_named_mrc(tmp_path, fields):
    (tmp_path / "J1").mkdir()
    (tmp_path / "stack.mrcs").rename(tmp_path / "J1" / "a b.mrc")
    fields["blob/path"] = np.array([b">J1/a b.mrc"] * 12)
    particles = read(tmp_path, fields)
    assert particles.image_names[0] == "000001@J1/a b.mrc:mrcs"
    assert require_images(particles).files == (tmp_path / "J1" / "a b.mrc",)


def test_a_split_that_is_all_zero_means_no_half_sets(tmp_path, fields):
    fields["alignments3D/split"][:] = 0
    assert not read(tmp_path, fields).half_sets.any()


def test_the_main_file_wins_and_poses_may_come_from_the_passthrough(tmp_path, sample, fields):
    stale = {**fields, "ctf/df1_A": fields["ctf/df1_A"] + 500}
    other = formats.write_cs(tmp_path / "other.cs", {name: values[::-1] for name, values in stale.items()})
    main = {name: values[3:9] for name, values in without(fields, "alignments3D").items()}
    formats.assert_same_particles(read(tmp_path, main, passthrough=other), sample.take(slice(3, 9)))


@pytest.mark.parametrize(
    ("main", "right", "wrong"),
    [
        ("J24_005_particles", "J24_passthrough_particles", "J2_passthrough_particles"),
        ("cryosparc_P1_J24_005_particles", "P1_J24_passthrough_particles", "P1_J24_passthrough_micrographs"),
        ("J3_class_01_00062_particles", "J3_passthrough_particles_class_1", "J3_passthrough_particles_class_0"),
        ("J5_cluster_001_particles", "J5_passthrough_particles_cluster_1", "J5_passthrough_particles_cluster_0"),
        ("J3_00062_particles", "J3_passthrough_particles_all_classes", "J3_passthrough_particles_class_0"),
        ("virus", "virus_passthrough", "phage_passthrough"),
    ],
)
def test_the_passthrough_with_the_usual_name_is_found(tmp_path, sample, fields, main, right, wrong):
    formats.write_cs(tmp_path / f"{right}.cs", without(fields, "alignments3D"))
    formats.write_cs(tmp_path / f"{wrong}.cs", {**fields, "ctf/df1_A": fields["ctf/df1_A"] + 500})
    path = formats.write_cs(tmp_path / f"{main}.cs", without(fields, "blob", "ctf"))
    formats.assert_same_particles(read_particles(path), sample)


def test_a_passthrough_that_lacks_a_particle_is_refused_unless_it_is_unasked_and_unneeded(tmp_path, fields, caplog):
    short = formats.write_cs(tmp_path / "particles_passthrough.cs", {name: v[:-1] for name, v in fields.items()})
    for main, options in [(fields, {"passthrough": short}), (without(fields, "ctf"), {})]:
        with pytest.raises(InputError, match=f"row 12: the uid {fields['uid'][-1]} is not in"):
            read(tmp_path, main, **options)
    assert len(read(tmp_path, fields)) == 12
    assert "particles_passthrough.cs is not used" in caplog.text


def test_each_particle_takes_the_pose_of_its_likeliest_class(tmp_path, sample, fields):
    best = np.arange(12) * 9
    classes = without(fields, "alignments3D")
    for number in range(100):  # enough for a header beyond NumPy's default limit
        chosen = (best == number).astype("f4")
        classes[f"alignments_class_{number}/class_posterior"] = chosen
        classes[f"alignments_class_{number}/pose"] = fields["alignments3D/pose"] * chosen[:, None]
        classes[f"alignments_class_{number}/shift"] = fields["alignments3D/shift"] * chosen[:, None]
        classes[f"alignments_class_{number}/psize_A"] = fields["alignments3D/psize_A"]
    earlier = {**fields, "alignments3D/pose": fields["alignments3D/pose"][::-1]}
    particles = read(tmp_path, classes, passthrough=formats.write_cs(tmp_path / "earlier.cs", earlier))
    np.testing.assert_allclose(particles.poses, sample.poses, atol=1e-6)
    np.testing.assert_allclose(particles.origins_angstrom, sample.origins_angstrom, atol=1e-5)
    assert particles.column("rlnClassNumber") == list(map(str, best + 1))
    assert "100 classes" in particles.notes[0]


def test_terms_that_are_not_applied_are_noted(tmp_path, fields):
    assert read(tmp_path, fields).notes == ()
    fields.update({"ctf/tilt_A": np.ones((12, 2), "f4"), "ctf/anisomag": np.full((12, 4), 0.004, "f4")})
    tilt, stretch = read(tmp_path, fields).notes
    assert "ctf/tilt_A" in tilt
    assert "up to 0.40%" in stretch


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: without(f, "alignments3D"), "no 3D angles"),
        (lambda f: {**without(f, "alignments3D"), "alignments2D/pose": f["ctf/scale"]}, "only 2D angles"),
        (lambda f: {**f, "alignments3D/pose": 0 * f["alignments3D/pose"]}, "every pose is 0"),
        (lambda f: {**f, "alignments3D/pose": np.nan * f["alignments3D/pose"]}, "row 1: the pose"),
        (lambda f: {**f, "alignments3D/pose": f["alignments3D/shift"]}, "field alignments3D/pose has the type"),
        (lambda f: {**f, "filament/filament_uid": f["uid"]}, "helical"),
        (lambda f: {**f, "blob/path": f["blob/path"].astype(object)}, "pickled"),
        (lambda f: without(f, "blob/idx"), "no field blob/idx"),
        (lambda f: {name: values[:0] for name, values in f.items()}, "no particle rows"),
    ],
)
def test_refusals(tmp_path, fields, change, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, change(fields))


def test_damaged_and_foreign_files(tmp_path, fields):
    path = formats.write_cs(tmp_path / "particles.cs", fields)
    whole = path.read_bytes()
    np.save(tmp_path / "plain.npy", np.zeros(5))
    for content, message in [
        (whole[:-1], "truncated in row 12"),
        (whole + b"x", "longer than its header says"),
        (whole[:50], "header is damaged"),
        (b"data_\n", "not a cryoSPARC"),
        (b"\x94CSDAT" + whole, "damaged cryoSPARC stream file"),
        (whole.replace(b"(12,), }" + b" " * 7, b"(900000000,), }"), "more than 20,000,000 rows"),
        ((tmp_path / "plain.npy").read_bytes(), "no table of particles"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_particles(path)


def test_a_bad_defocus_is_refused_for_images_under_its_own_name(tmp_path, fields):
    fields["ctf/df2_A"][4] = np.nan
    particles = read(tmp_path, fields)
    with pytest.raises(InputError, match="row 5: ctf/df2_A is 'nan'"):
        require_images(particles)


def test_symbols_follow_the_program_that_refined():
    explicit = {"D7": "D7y", " d2 ": "D2y", "i": "I1", "I:C5": "I1:C5", "D6:D3": "D6y:D3"}
    for symbol in [*explicit, "D7x", "Dy7", "T", "Tz3", "I2", "C7", "O", "nonsense"]:
        assert symbol_for_source(symbol, "cryosparc") == explicit.get(symbol, symbol)
        assert symbol_for_source(symbol, "relion") == symbol
    two_fold_on_y = np.diag([-1, 1, -1])
    assert any(np.allclose(g, two_fold_on_y) for g in PointGroup.parse(symbol_for_source("D7", "cryosparc")).matrices)


@pytest.mark.parametrize("order", [1, -1])
def test_the_symmetry_of_a_job_is_not_its_way_to_relax_it(tmp_path, order):
    values = [("refine_relax_symmetry", {"value": "marginalization"}), ("refine_symmetry", {"value": "C4"})]
    (tmp_path / "job.json").write_text(json.dumps({"params_spec": dict(values[::order])}))
    assert recorded_symmetry(tmp_path / "J42_005_particles.cs").value == "C4"


def test_terms_that_a_star_file_cannot_keep_are_named_in_the_summary(tmp_path, fields):
    fields["ctf/tilt_A"], fields["ctf/anisomag"] = np.full((12, 2), 30.0), np.full((12, 4), 0.004)
    path = formats.write_cs(tmp_path / "particles.cs", fields)
    summary = known.run("stats", path, tmp_path / "out", "--sym", "C2", "--method", "local")
    assert any(
        "STAR files lack" in said and "beam tilt, anisotropic magnification" in said for said in summary["warnings"]
    )
