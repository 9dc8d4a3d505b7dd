"""Damaged files give a refusal or the right values: never a traceback, a stray warning or a wrong number."""

import contextlib
import gzip

import formats
import numpy as np
import pytest

from symstat.errors import InputError
from symstat.io import read_map, read_particles, require_images, write_map, write_particles

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = 300
INSERTS = [b"\n", b" ", b"#", b'"', b"'", b"_", b"@", b"-", b"loop_\n", b"data_x\n", b"nan", b"e308", b"\xff", b"\0"]


def damage(content, rng):
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(content)), rng.integers(1, 40)
        head, tail = content[:at], content[at:]
        content = [
            head + INSERTS[rng.integers(len(INSERTS))] + tail,
            head + rng.bytes(1) + tail[1:],
            head + tail[:1] + tail[length:],
            head + tail[:length] + tail,
        ][rng.choice(4, p=[0.3, 0.5, 0.1, 0.1])]
    return content


@pytest.fixture
def sample(tmp_path):
    particles, _ = formats.sample(tmp_path, count=4)
    paths = formats.write_all(tmp_path, particles, 16)
    paths["cryosparc"] = formats.write_cs(tmp_path / "whole.cs", formats.cryosparc_fields(particles, 16))
    paths["ours"] = tmp_path / "ours.star"
    write_particles(paths["ours"], particles)
    paths["gzip"] = tmp_path / "zipped.star.gz"
    paths["gzip"].write_bytes(gzip.compress(paths["relion5"].read_bytes()))
    return particles, paths


@pytest.mark.parametrize("name", ["relion30", "relion5", "ours", "cryosparc", "gzip"])
def test_a_file_cut_at_any_byte_is_refused_or_gives_its_whole_rows(sample, name, caplog):
    particles, paths = sample
    whole = paths[name].read_bytes()
    for length in range(len(whole) - 600, len(whole)):
        paths[name].write_bytes(whole[: max(length, 0)])
        caplog.clear()
        try:
            found = read_particles(paths[name])
        except InputError:
            continue
        assert name not in ("cryosparc", "gzip")
        # In a lone row there is nothing to compare the last value with, so there a warning has to do.
        if len(found) > 1 or "as a truncated file would" not in caplog.text:
            formats.assert_same_particles(found, particles.take(slice(len(found))))


@pytest.mark.parametrize("name", ["relion30", "relion5", "cryosparc"])
def test_damaged_particle_files(tmp_path, sample, name):
    path = sample[1][name]
    whole, rng, accepted = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(ROUNDS):
        path.write_bytes(damage(whole, rng))
        try:
            found = read_particles(path).unique_images()
            write_particles(tmp_path / "out.star", found)
            images = require_images(found).read()
        except InputError:
            continue
        accepted += 1
        assert images.shape == (len(found), 16, 16)
        for values in [found.poses, found.origins_angstrom, *(vars(found.ctf).values() if found.ctf else ())]:
            assert np.isfinite(values).all()
        np.testing.assert_allclose(read_particles(tmp_path / "out.star").poses, found.poses, atol=1e-6)
    assert 0 < accepted < ROUNDS


def test_damaged_image_headers(tmp_path, caplog):
    particles, images = formats.sample(tmp_path, count=16)
    particles = read_particles(formats.write_relion30(tmp_path / "in.star", particles))
    path = tmp_path / "stack.mrcs"
    write_map(path, images, 2.0)
    whole, rng, accepted = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(ROUNDS):
        words = np.frombuffer(whole, "<i4").copy()
        words[rng.choice([*range(26), 52, 53], 2)] = rng.choice(
            [0, 1, -1, 6, 12, 15, 17, 101, 2**31 - 1, 0x7F800001], 2
        )
        path.write_bytes(words.tobytes())
        caplog.clear()
        with contextlib.suppress(InputError):
            found = require_images(particles).read()
            accepted += 1
            assert np.array_equal(found, images) or "more bytes than the header" in caplog.text
        with contextlib.suppress(InputError):
            assert np.isfinite(read_map(path)[0]).all()
    assert 0 < accepted < ROUNDS
