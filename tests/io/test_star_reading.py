import gzip
import re

import formats
import numpy as np
import pytest

from symstat.errors import InputError
from symstat.io import cells, euler_degrees_to_poses, limits, read_particles, require_images

pytestmark = pytest.mark.filterwarnings("error")

OPTICS = """data_optics
loop_
_rlnOpticsGroup #1
_rlnImagePixelSize #2
_rlnVoltage #3
_rlnSphericalAberration #4
_rlnAmplitudeContrast #5
7 1.5 200 1.4 0.07
2 2.5 300 2.7 0.1
"""
PARTICLES = """data_particles
loop_
_rlnMicrographName #1
_rlnImageName #2
_rlnAngleRot #3
_rlnAngleTilt #4
_rlnAnglePsi #5
_rlnOriginXAngst #6
_rlnOriginYAngst #7
_rlnOpticsGroup #8
_rlnDefocusU #9
00255 1@a.mrcs 10 20 30 1.5 -2 2 11000.50
"Müller's grid #2" 2@a.mrcs -40 150 60 0 4 7 12000.25
data_set/mic#3 3@a.mrcs 70 80 -90 -3 0.5 2 13000.75
"""
TEXT = OPTICS + "\n" + PARTICLES


def read(tmp_path, content, **options):
    path = tmp_path / "particles.star"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_particles(path, **options)


def simple(**columns):
    angles = {"rlnAngleRot": [10, 20], "rlnAngleTilt": [30, 40], "rlnAnglePsi": [50, 60]}
    columns = {"rlnImageName": ["1@a.mrcs", "2@a.mrcs"], **angles, **columns}
    return formats.star_block("", {label: values for label, values in columns.items() if values is not None})


SPELLINGS = {
    "plain": TEXT,
    "optics last": PARTICLES + OPTICS,
    "other block names": TEXT.replace("data_particles", "data_images").replace("data_optics", "data_scope"),
    "general block": "data_general\n_rlnTomoSubTomosAre2DStacks 0\n_note 'a b'\n" + TEXT,
    "labels without numbers": re.sub(r" #\d\n", "\n", TEXT),
    "numbers without the space": re.sub(r" (#\d\n)", r"\1", TEXT),
    "indented": "".join(f" \t{line}\n" for line in TEXT.splitlines()),
    "comments": "# it's a comment\n" + TEXT.replace("\n", "\n# data_no 'comment\n").replace(".50", ".50 # note"),
    "blank lines": TEXT.replace("\n", "\n \n"),
    "title": "Particles of 3 May, 'final\n" + TEXT,
    "letter case": TEXT.replace("loop_", "LOOP_").replace("rlnDefocusU", "rlndefocusu"),
    "quoted numbers": TEXT.replace(" 150 ", " '150' "),
    "exponents": TEXT.replace(" 150 ", " +1.5E+02 "),
    "no last line break": TEXT.rstrip(),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "gzipped UTF-16": gzip.compress(TEXT.encode("utf-16")),
    **{name: TEXT.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_particles(tmp_path, spelling):
    particles = read(tmp_path, SPELLINGS[spelling])
    np.testing.assert_allclose(particles.poses, euler_degrees_to_poses([[10, 20, 30], [-40, 150, 60], [70, 80, -90]]))
    assert particles.origins_angstrom.tolist() == [[1.5, -2], [0, 4], [-3, 0.5]]
    assert particles.optics_groups.tolist() == [2, 7, 2]
    assert particles.pixel_size_angstrom.tolist() == [2.5, 1.5, 2.5]
    assert particles.ctf.voltage_kv.tolist() == [300, 200, 300]
    assert particles.ctf.defocus_v_angstrom.tolist() == [11000.5, 12000.25, 13000.75]
    assert particles.column("rlnMicrographName") == ["00255", "Müller's grid #2", "data_set/mic#3"]
    assert particles.image_names == ["1@a.mrcs", "2@a.mrcs", "3@a.mrcs"]
    assert particles.half_sets.tolist() == [0, 0, 0]
    assert (particles.source, particles.magnification, particles.column("rlnNothing")) == ("relion", None, None)


@pytest.mark.parametrize("seed", range(3))
def test_all_formats_of_one_set_agree(tmp_path, seed):
    particles, images = formats.sample(tmp_path, count=30, seed=seed)
    for path in formats.write_all(tmp_path, particles, box=16).values():
        found = read_particles(path)
        formats.assert_same_particles(found, particles)
        assert len(set(found.optics_groups)) == 2
        np.testing.assert_array_equal(require_images(found).read(), images)


def test_a_table_of_many_batches_with_one_very_long_value(tmp_path):
    count = 40_000
    notes = ["short"] * count
    notes[-5] = "x" * 100_000
    numbers = np.arange(count)
    angles = dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], numbers / 8)
    particles = read(
        tmp_path, formats.star_block("", {**angles, "note": notes, "number": numbers}).replace("\n", "\r\n")
    )
    assert particles.column("note") == notes
    assert particles.column("number") == list(map(str, numbers))
    assert particles.table.columns["note"].nbytes < 100 * count


def test_one_particle_as_label_value_pairs(tmp_path):
    particles = read(tmp_path, "data_\n_rlnAngleRot 0\n_rlnAngleTilt 0\n_rlnAnglePsi 0\n")
    np.testing.assert_allclose(particles.poses, [np.eye(3)])
    assert particles.image_names is None


def test_flags_magnification_and_notes(tmp_path):
    optics = {
        "rlnOpticsGroup": [1, 2],
        **{label: [value] * 2 for label, value in [("rlnVoltage", 300), ("rlnSphericalAberration", 0)]},
        "rlnAmplitudeContrast": [0.1, 0.1],
        "rlnCtfDataArePhaseFlipped": ["True", "0"],
        "rlnCtfDataAreCtfPremultiplied": [0, 1],
        **{"rlnMagMat00": [1.01, 1], "rlnMagMat01": [0.02, 0], "rlnMagMat10": [0.03, 0], "rlnMagMat11": [0.99, 1]},
        "rlnBeamTiltX": [0.0, 0.0],
        "rlnOddZernike": ["[0,0]", "[0,1.5]"],
    }
    particles = read(
        tmp_path, formats.star_block("optics", optics) + simple(rlnOpticsGroup=[2, 1], rlnDefocusU=[9e3] * 2)
    )
    assert particles.ctf.phase_flipped.tolist() == [False, True]
    assert particles.ctf.premultiplied.tolist() == [True, False]
    assert particles.magnification.tolist() == [[[1, 0], [0, 1]], [[1.01, 0.02], [0.03, 0.99]]]
    (note,) = particles.notes
    assert "(rlnOddZernike) are not applied" in note


def test_zero_defocus_means_no_ctf_and_zero_poses_are_noted(tmp_path):
    angles = dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], (0, 0, 5))
    particles = read(tmp_path, simple(rlnImageName=None, **angles, rlnDefocusU=[0, 0, 0]))
    assert particles.ctf is None
    assert "2 of 3 poses are exactly zero" in particles.notes[0]
    assert "no CTF" in particles.notes[1]


def test_the_pixel_size_option_fills_in_and_never_overrides(tmp_path):
    text = simple(rlnOriginX=[1, -2], rlnOriginY=[0, 3])
    without = read(tmp_path, text)
    assert np.isnan(without.pixel_size_angstrom).all()
    with pytest.raises(InputError, match=r"row 1: the file gives no pixel size.*option"):
        require_images(without)
    assert read(tmp_path, text, pixel_size_angstrom=4).origins_angstrom.tolist() == [[4, 0], [-8, 12]]
    stated = simple(rlnMagnification=[10000] * 2, rlnDetectorPixelSize=[2.5] * 2)
    assert read(tmp_path, stated, pixel_size_angstrom=2.5001).pixel_size_angstrom.tolist() == [2.5, 2.5]
    with pytest.raises(InputError, match=r"2\.5 A, the option 3 A"):
        read(tmp_path, stated, pixel_size_angstrom=3)
    for bad in (0, -1, np.nan, np.inf):
        with pytest.raises(InputError, match="positive"):
            read(tmp_path, text, pixel_size_angstrom=bad)


def test_a_symmetry_expanded_file_is_recognised(tmp_path, caplog):
    names = ["2@a.mrcs", "002@./a.mrcs", "1@a.mrcs", "2@b.mrcs", "1@a.mrcs:mrcs", "c.mrc", "./c.mrc"]
    angles = dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], range(7))
    particles = read(tmp_path, simple(rlnImageName=names, **angles))
    unique = particles.unique_images()
    assert len(particles) == 7
    assert unique.image_names == ["2@a.mrcs", "1@a.mrcs", "2@b.mrcs", "c.mrc"]
    np.testing.assert_array_equal(unique.poses, particles.poses[[0, 2, 3, 5]])
    assert "7 rows but 4 unique images" in caplog.text


def test_take_by_index_mask_and_slice(tmp_path):
    particles = read(tmp_path, TEXT)
    for rows in ([0, 2], np.array([True, False, True]), slice(0, None, 2)):
        part = particles.take(rows)
        assert part.image_names == ["1@a.mrcs", "3@a.mrcs"]
        assert part.ctf.defocus_u_angstrom.tolist() == [11000.5, 13000.75]
    assert len(particles.take([])) == 0


REFUSED = [
    ("", "no data_ block"),
    (b"\x00\x01\x02\x03binary", "not a text file"),
    (TEXT.encode("utf-16")[:-1], "not a text file"),
    (gzip.compress(TEXT.encode())[:-12], "truncated or damaged gzip"),
    ("data_\n" + "x" * 3_000_000, "over a million characters"),
    (OPTICS, "no particle table"),
    ("data_optimiser_general\n_rlnExperimentalDataStarFile run_data.star\n", "that it names, run_data.star"),
    (TEXT[: TEXT.index("00255")], "no particle rows"),
    (TEXT + PARTICLES, "2 particle tables"),
    (TEXT + OPTICS, "2 optics tables"),
    (TEXT[: TEXT.index(" 0.5 2")], "line 24: row 3 of data_particles has 6 values for 9 labels"),
    (TEXT[:-2], r"truncated.*row 3 with rlnDefocusU = 13000\.7\."),
    (TEXT[:-6], "truncated.*row 3 with rlnDefocusU = 130"),
    (TEXT.replace("00255", "two words"), "row 1 of data_particles has 10 values.*quotes"),
    (TEXT.replace('#2"', "#2"), "line 23: a quotation is not closed"),
    (TEXT.replace("rlnAnglePsi", "rlnAngleRot"), "_rlnAngleRot is empty or appears twice"),
    (TEXT.replace("rlnAnglePsi", "rlnanglerot"), "label twice"),
    (TEXT.replace("loop_\n", ""), "outside a loop_"),
    (TEXT.replace(" 4 7 ", " 4 3 "), "row 2: optics group 3 is not in the optics table"),
    (TEXT.replace(" 4 7 ", " 4 one "), "row 2 of data_particles: rlnOpticsGroup is 'one'"),
    (TEXT.replace("7 1.5", "2 1.5"), "optics group 2 twice"),
    (OPTICS + simple(), "2 optics groups, but no rlnOpticsGroup"),
    *[(TEXT.replace("150", bad), f"row 2: rlnAngleTilt is '{bad}'") for bad in ["nan", "-inf", "1,5", "1_0", "1e99"]],
    (simple(rlnAngleRot=None, rlnAngleTilt=None, rlnAnglePsi=None), "no 3D angles"),
    (simple(rlnAngleRot=None, rlnAngleTilt=None), "only 2D angles"),
    (simple(rlnAngleRot=[0, 0], rlnAngleTilt=[0, 0]), "only 2D angles.*0 in every row"),
    (simple(rlnAnglePsi=None), r"no 3D angles \(it lacks rlnAnglePsi\)"),
    (simple(rlnTomoName=["a", "b"]), "subtomograms"),
    (simple(rlnImageName=["a.mrc", "b.mrc"], rlnCoordinateZ=[5, 6]), "subtomograms"),
    ("data_optics\n_rlnOpticsGroup 1\n_rlnImageDimensionality 3\n" + simple(), "subtomograms"),
    (simple(rlnHelicalTubeID=[1, 1]), "helical"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refusals_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path, content)
    assert "particles.star" in str(refusal.value)


def test_single_particles_with_a_height_or_empty_helical_columns_are_read(tmp_path):
    assert len(read(tmp_path, simple(rlnCoordinateZ=[5, 6], rlnHelicalTubeID=[0, 0]))) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12000.25", "nan", "row 2: rlnDefocusU is 'nan'"),
        (" 0 4 ", " inf 4 ", "row 2: rlnOriginXAngst is 'inf'"),
        ("1.4 0.07", "1.4 7", r"row 2 \(optics group 7\): rlnAmplitudeContrast is '7'"),
        ("1.5 200", "1.5 200000", "rlnVoltage is '200000'"),
        ("1.5 200", "0 200", "row 2: the file gives no pixel size"),
        ("000.", ".", "micrometres"),
        ("rlnVoltage", "rlnOther", "has rlnDefocusU but no rlnVoltage"),
        ("rlnOriginYAngst", "rlnOther", "has rlnOriginXAngst but no rlnOriginYAngst"),
        ("rlnImageName", "rlnOther", "names no images"),
    ],
)
def test_faults_that_concern_only_images_wait_for_require_images(tmp_path, old, new, message):
    particles = read(tmp_path, TEXT.replace(old, new))
    assert len(particles) == 3
    with pytest.raises(InputError, match=message):
        require_images(particles)


def test_a_last_value_that_may_be_whole_is_read_with_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, TEXT.rstrip())) == 3
    assert "row 3 is the last and has rlnDefocusU = 13000.75" in caplog.text


def test_options_and_paths_that_cannot_apply(tmp_path):
    with pytest.raises(InputError, match="passthrough file goes with"):
        read(tmp_path, TEXT, passthrough=tmp_path / "x.cs")
    with pytest.raises(InputError, match="is not a folder"):
        read(tmp_path, TEXT, stacks_folder=tmp_path / "nowhere")
    with pytest.raises(InputError, match="does not exist"):
        read_particles(tmp_path / "absent.star")
    with pytest.raises(InputError, match="not a regular file"):
        read_particles(tmp_path)


def test_too_many_rows_are_refused_before_any_is_parsed(tmp_path):
    with pytest.raises(InputError, match="more than 20,000,000 rows"):
        read(tmp_path, gzip.compress(TEXT.encode() + b"x\n" * (limits.MAX_ROWS + 200_000), compresslevel=1))


@pytest.mark.parametrize(
    "spelled, expected",
    [("2.5 2.5 2.5", [2.5] * 3), ("1 2 1", [1, 2, 1]), ("1_0 1_0", [np.nan] * 2), ("inf inf", [np.nan] * 2)],
)
def test_a_column_that_ends_as_it_begins_is_read_like_any_other(spelled, expected):
    np.testing.assert_array_equal(cells.numbers(cells.pack(spelled.encode().split())), expected)
