import copy
import os
import struct
from concurrent.futures import ThreadPoolExecutor

import formats
import mrcfile
import numpy as np
import pytest

from symstat.errors import InputError
from symstat.io import read_particles, require_images

pytestmark = pytest.mark.filterwarnings("error")


def ramp(count, box=16, start=0):
    """Images in which a wrong section, row or column shows, with values that every pixel type holds."""
    return (np.random.default_rng(start).integers(0, 100, (count, box, box))).astype(np.float32)


def write_mrc(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    mrcfile.write(path, data, overwrite=True)


def patch(path, offset, content):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(content)


def particles_of(folder, names, options=None, **columns):
    folder.mkdir(parents=True, exist_ok=True)
    ones = dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi", "rlnImagePixelSize"], [1] * len(names))
    text = formats.star_block("particles", {"rlnImageName": names, **ones, **columns})
    (folder / "particles.star").write_text(text, encoding="utf-8")
    return read_particles(folder / "particles.star", **(options or {}))


def images_of(folder, names, **options):
    return require_images(particles_of(folder, names, options)).read()


def spider_header(order, box, stacked, count):
    records = -(-1024 // (4 * box))
    words = np.zeros(records * box, f"{order}f4")
    for position, value in {1: 1, 2: box, 5: 1, 12: box, 13: records, 23: 4 * box, 24: stacked, 26: count}.items():
        words[position - 1] = value
    words[21] = words.nbytes
    return words.tobytes()


@pytest.mark.parametrize("box", [16, 17])
def test_modes_and_byte_orders_mixed_across_stacks(tmp_path, box):
    names, expected = [], []
    for number, kind in enumerate(["i1", "<i2", ">i2", "<u2", ">u2", "<f2", ">f2", "<f4", ">f4"]):
        images = ramp(3, box, number) - (0 if "u" in kind else 50)
        write_mrc(tmp_path / f"{number}.mrcs", images.astype(kind))
        names += [f"{index}@{number}.mrcs" for index in (1, 2, 3)]
        expected += list(images)
    found = images_of(tmp_path, names)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, expected)


def test_unsigned_bytes_and_four_bit_pixels(tmp_path):
    images = ramp(2, 17) + 150
    for name, offset, content in [
        ("range.mrc", 76, struct.pack("<2f", 150, 249)),
        ("imod.mrc", 152, b"IMOD" + bytes(4)),
    ]:
        write_mrc(tmp_path / name, images.astype("u1").view("i1"))
        patch(tmp_path / name, offset, content)
        np.testing.assert_array_equal(images_of(tmp_path, [f"2@{name}"]), images[1:])
    nibbles = np.pad(images % 16, [(0, 0), (0, 0), (0, 1)]).astype("u1")
    header = (tmp_path / "imod.mrc").read_bytes()[:1024]
    (tmp_path / "four.mrc").write_bytes(header + (nibbles[..., ::2] + 16 * nibbles[..., 1::2]).tobytes())
    patch(tmp_path / "four.mrc", 12, struct.pack("<i", 101))
    np.testing.assert_array_equal(images_of(tmp_path, ["1@four.mrc", "2@four.mrc"]), images % 16)


@pytest.mark.parametrize("order", "<>")
def test_spider_stacks_and_single_images(tmp_path, order):
    images = ramp(4, 20)
    single = [spider_header(order, 20, 0, 0) + image.astype(f"{order}f4").tobytes() for image in images]
    (tmp_path / "a.stk").write_bytes(spider_header(order, 20, 2, 3) + b"".join(single[:3]))
    (tmp_path / "b.spi").write_bytes(single[3])
    np.testing.assert_array_equal(images_of(tmp_path, ["2@a.stk", "3@a.stk", "b.spi", "1@a.stk"]), images[[1, 2, 3, 0]])


@pytest.mark.parametrize(
    ("offset", "content"),
    [(208, b"MAP\0"), (208, bytes(8)), (212, b"\x44\x20\x20\x20"), (212, b"\x11\x11\0\0"), (1024 + 2048, bytes(10))],
)
def test_sloppy_headers_are_read_with_a_warning(tmp_path, caplog, offset, content):
    write_mrc(tmp_path / "a.mrcs", ramp(2))
    patch(tmp_path / "a.mrcs", offset, content)
    np.testing.assert_array_equal(images_of(tmp_path, ["1@a.mrcs", "2@a.mrcs"]), ramp(2))
    assert "read all the same" in caplog.text


def test_every_way_to_name_an_image(tmp_path):
    images = ramp(2)
    images[0, 0, :2] = np.nan, np.inf
    with mrcfile.new(tmp_path / "a.mrc") as mrc:
        mrc.set_data(np.zeros_like(images))
        mrc.set_extended_header(np.zeros(100, "V1"))
        mrc.data[:] = images
    write_mrc(tmp_path / "me@home" / "é's one.mrc", images[1])
    (tmp_path / "link.mrcs").symlink_to(tmp_path / "a.mrc")
    names = ["1@a.mrc", "0002@a.mrc:mrcs", f"2@{tmp_path}/a.mrc", "2@link.mrcs", "me@home/é's one.mrc"]
    names.append("1@me@home\\é's one.mrc")
    np.testing.assert_array_equal(images_of(tmp_path, names), images[[0, 1, 1, 1, 1, 1]])


def test_a_latin_1_file_finds_a_stack_whose_name_is_utf_8(tmp_path):
    write_mrc(tmp_path / "é.mrcs", ramp(1))
    path = particles_of(tmp_path, ["1@é.mrcs"]).path
    path.write_bytes(path.read_text(encoding="utf-8").encode("latin-1"))
    assert require_images(read_particles(path)).files == (tmp_path / "é.mrcs",)


def test_the_order_in_which_folders_are_tried(tmp_path, monkeypatch):
    job = tmp_path / "project" / "Refine3D" / "job9"
    for number, folder in enumerate([tmp_path / "project", job, tmp_path / "working"]):
        write_mrc(folder / "Extract" / "a.mrcs", ramp(1, start=number))
        if folder.name == "working":
            monkeypatch.chdir(folder)
        np.testing.assert_array_equal(images_of(job, ["1@Extract/a.mrcs"]), ramp(1, start=number))


def test_a_moved_project_matches_the_longest_tail(tmp_path):
    moved = tmp_path / "moved"
    for number, name in enumerate(["job1/a.mrcs", "job2/a.mrcs", "a.mrcs"]):
        write_mrc(moved / name, ramp(1, start=number))
    names = ["1@/old/Extract/job1/a.mrcs", "1@../Extract/job2/a.mrcs", "1@F:\\data\\a.mrcs"]
    found = images_of(tmp_path / "star", names, stacks_folder=moved)
    np.testing.assert_array_equal(found, [ramp(1, start=number)[0] for number in range(3)])
    with pytest.raises(InputError, match=r"row 2.*job3/a.mrcs would both be read from"):
        images_of(tmp_path / "star", ["1@job3/a.mrcs", "1@job4/a.mrcs"], stacks_folder=moved)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("1@absent.mrcs", "not found.*stacks folder option"),
        ("1@dangling.mrcs", "link whose target is gone"),
        ("4@a.mrcs", "past the end of its stack, which holds 3 images"),
        ("99999999999999@a.mrcs", "past the end"),
        *[(f"{index}@a.mrcs", "no valid index") for index in ["0", "-1", "1.5", ""]],
        ("a.mrcs", "no index, but its file holds 3 sections"),
        ("1@cut.mrcs", "truncated: it holds 2 of its 3 images"),
        ("1@empty.mrcs", "truncated: it has 0 bytes"),
        ("1@text.mrcs", "not an uncompressed MRC or SPIDER"),
        ("1@large.mrcs", "box of 20 pixels, but .*a.mrcs has 16"),
        ("1@oblong.mrcs", "16 x 20 pixels"),
        ("1@tiny.mrcs", "box of 8 pixels, outside the supported 16 to 2048"),
        ("1@complex.mrcs", "complex values"),
    ],
)
def test_refusals_name_the_row_of_the_file(tmp_path, name, message):
    for stack, data in {
        "a": ramp(3),
        "large": ramp(1, 20),
        "oblong": ramp(1, 20)[:, :, :16],
        "tiny": ramp(1, 8),
        "complex": ramp(1).astype("c8"),
    }.items():
        write_mrc(tmp_path / f"{stack}.mrcs", data)
    (tmp_path / "cut.mrcs").write_bytes((tmp_path / "a.mrcs").read_bytes()[:-1])
    (tmp_path / "empty.mrcs").touch()
    (tmp_path / "text.mrcs").write_text("not an image " * 200)
    (tmp_path / "dangling.mrcs").symlink_to(tmp_path / "gone")
    particles = particles_of(tmp_path, ["1@a.mrcs", "1@a.mrcs", name]).unique_images()
    with pytest.raises(InputError, match=f"particles.star, row 3: .*{message}"):
        require_images(particles)


def test_stacks_of_another_box_than_stated_are_refused(tmp_path):
    write_mrc(tmp_path / "a.mrcs", ramp(1))
    with pytest.raises(InputError, match="16 pixels where the particle file says 32"):
        require_images(particles_of(tmp_path, ["1@a.mrcs"], rlnImageSize=[32]))


def test_a_stack_that_is_cut_or_removed_during_the_job(tmp_path):
    write_mrc(tmp_path / "a.mrcs", ramp(2))
    stacks = require_images(particles_of(tmp_path, ["2@a.mrcs"]))
    os.truncate(tmp_path / "a.mrcs", 2500)
    with pytest.raises(InputError, match="truncated since the job started"):
        stacks.read()
    os.remove(tmp_path / "a.mrcs")
    with pytest.raises(InputError, match="does not exist"):
        stacks.read()


def test_any_selection_reads_right_from_many_threads(tmp_path):
    images = ramp(60)
    for number, kind in enumerate(["f4", "f2", ">f4"]):
        write_mrc(tmp_path / f"{number}.mrcs", images[20 * number : 20 * number + 20].astype(kind))
    stacks = require_images(particles_of(tmp_path, [f"{row % 20 + 1}@{row // 20}.mrcs" for row in range(60)]))
    rng = np.random.default_rng(0)
    selections = [rng.integers(60, size=size) for size in range(40)] + [rng.random(60) < 0.8, slice(15, 45)]
    with ThreadPoolExecutor(4) as pool:
        for rows, found in zip(selections, pool.map(lambda rows: stacks.take(rows).read(), selections)):
            np.testing.assert_array_equal(found, images[rows])


def test_many_stacks_under_a_low_limit_on_open_files(tmp_path):
    resource = pytest.importorskip("resource")
    images = ramp(300)
    for number, image in enumerate(images):
        write_mrc(tmp_path / f"{number}.mrc", image)
    particles = particles_of(tmp_path, [f"1@{number}.mrc" for number in range(300)])
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 20, before[1]))
    try:
        stacks = require_images(particles)
        found = stacks.read()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    np.testing.assert_array_equal(found, images)

    # Dask sends a batch to a worker by the same protocol as a deep copy uses.
    batch = copy.deepcopy(stacks.take([250, 7]))
    assert [path.name for path in batch.files] == ["7.mrc", "250.mrc"]
    np.testing.assert_array_equal(batch.read(), images[[250, 7]])
