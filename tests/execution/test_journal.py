import errno
import os
import random
import time

import pytest

from symstat.execution import journal
from symstat.execution.journal import Journal


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_BOOT_ID", tmp_path / "boot_id")
    restart()
    (tmp_path / "work").mkdir()
    return tmp_path / "work"


@pytest.fixture
def disk(monkeypatch):
    """What each file held when it was last synced, by inode."""
    synced = {}

    def sync(path):
        if not path.is_dir():
            with open(path, "rb") as file:
                synced[os.fstat(file.fileno()).st_ino] = file.read()

    monkeypatch.setattr(journal, "sync", sync)
    return synced


def restart():
    journal._BOOT_ID.write_bytes(os.urandom(8))


def cut_power(folder, disk):
    for path in folder.iterdir():
        path.write_bytes(disk.get(path.stat().st_ino, b""))
    restart()


def kept(folder):
    Journal(folder).close()
    return {path.stem: path.read_bytes() for path in folder.glob("*.checkpoint")}


def test_a_short_job_syncs_nothing_and_resumes_until_the_machine_restarts(folder, disk):
    (folder / "raw.records").write_bytes(b"images")
    own = Journal(folder)
    own.write(folder / "read.checkpoint", b"done")
    own.delete(folder / "raw.records")
    own.close()
    assert not disk and not (folder / "raw.records").exists()
    assert kept(folder) == {"read": b"done"}
    restart()
    assert kept(folder) == {}


@pytest.mark.parametrize("seed", range(5))
def test_a_power_cut_leaves_only_checkpoints_that_are_whole_and_have_their_records(folder, disk, monkeypatch, seed):
    monkeypatch.setattr(journal, "_SYNC_SECONDS", 0.003)
    own, rng, steps = Journal(folder), random.Random(seed), 0
    while steps < 40 or not (folder / "synced").exists():
        with open(folder / "raw.records", "ab") as records:
            records.write(b"x")
        own.write(folder / f"{steps}.checkpoint", b"%d" % steps)
        time.sleep(0.001 * rng.random())
        steps += 1
    own.close()
    own.write(folder / f"{steps}.checkpoint", b"%d" % steps)
    cut_power(folder, disk)
    found = kept(folder)
    assert found and all(content == name.encode() for name, content in found.items())
    assert max(map(int, found)) < len((folder / "raw.records").read_bytes())


def test_records_outlive_a_power_cut_while_a_step_would_still_read_them(folder, disk):
    (folder / "raw.records").write_bytes(b"images")
    own = Journal(folder)
    own.write(folder / "read.checkpoint", b"read")
    own._commit()
    own.write(folder / "residuals.checkpoint", b"made")
    own.delete(folder / "raw.records")
    own.close()
    cut_power(folder, disk)
    assert kept(folder) == {"read": b"read", "residuals": b"made"} and not (folder / "raw.records").exists()


def test_a_system_that_does_not_name_its_boots_syncs_at_the_end(folder, disk):
    journal._BOOT_ID.unlink()
    own = Journal(folder)
    own.write(folder / "read.checkpoint", b"read")
    own.close()
    own.write(folder / "late.checkpoint", b"never synced")
    assert kept(folder) == {"read": b"read"}


def test_a_failed_sync_fails_the_job_and_lists_nothing(folder, monkeypatch):
    def full(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(journal, "sync", full)
    monkeypatch.setattr(journal, "_SYNC_SECONDS", 0.001)
    own = Journal(folder)
    own.write(folder / "one.checkpoint", b"1")
    own._thread.join(60)
    with pytest.raises(OSError, match="No space"):
        own.write(folder / "two.checkpoint", b"2")
    assert not (folder / "synced").exists()
