import errno
import io
import json
from pathlib import Path

import numpy as np
import pytest

from symstat import PointGroup
from symstat.execution import journal, stored
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.spectra import Raw, Whitened
from symstat.models.local.feature import Feature
from symstat.models.local.template import Template
from symstat.options import Execution

QUIET = Execution(threads=1, quiet=True)


def images(kind):
    return kind(np.full((2, 5), 1j, "c8"), np.ones((2, 5), "f4"), np.tile(np.eye(3), (2, 1, 1)))


def test_a_typed_checkpoint_comes_back_without_being_computed(tmp_path):
    feature = Feature(Template.blob(np.ones(3), 2, 5, Grid(32, 100.0)), 0.5, PointGroup.parse("I2:C5"))
    for compute in (lambda: [feature, None], lambda: 1 / 0):
        with Workspace(tmp_path, QUIET) as work:
            again, nothing = work.checkpoint("feature", compute)
        assert (again.group, again.occupancy, again.template.grid, nothing) == (feature.group, 0.5, Grid(32, 100), None)
        assert np.array_equal(again.template.volume, feature.template.volume)


def test_a_checkpoint_builds_only_our_own_dataclasses():
    content = io.BytesIO()
    np.savez(content, layout=json.dumps({"module": "pathlib", "class": "Path", "fields": {}}))
    with pytest.raises(OSError, match="not written by symstat"):
        stored.loads(content.getvalue())


def test_records_hold_one_kind_of_image(tmp_path):
    with Workspace(tmp_path, QUIET) as work:
        file, rows = work.records(Whitened, 5), np.array([4, 1])
        file.write(rows, images(Whitened))
        assert file.read(rows).residuals[0, 0] == 1j
        with pytest.raises(TypeError, match="holds Whitened images, not Raw"):
            file.write(rows, images(Raw))


def test_a_checkpoint_gets_its_name_only_after_it_and_its_records_are_on_disk(tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(journal, "sync", lambda path: events.append((path.name, (tmp_path / "read-0.npz").exists())))
    with Workspace(tmp_path, QUIET) as work:
        file = work.records(Raw, 5)
        work.map_with_checkpoints("read", lambda rows: file.write(rows, images(Raw)), [np.arange(2)], "", file)
        work.discard(file)
    assert events[:3] == [("raw.records", False), ("read-0.part", False), (tmp_path.name, True)]
    assert not Path(file.path).exists()


def test_a_checkpoint_that_cannot_be_written_fails_the_job(tmp_path, monkeypatch):
    def full(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(journal, "sync", full)
    with pytest.raises(OSError, match="No space"), Workspace(tmp_path, QUIET) as work:
        work.checkpoint("one", lambda: 1)
    assert not (tmp_path / "one.npz").exists()
