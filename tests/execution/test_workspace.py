import json
from pathlib import Path

import numpy as np
import pytest

from symstat import PointGroup
from symstat.execution import stored
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.spectra import Raw, Whitened
from symstat.models.evidence.copies import Copies
from symstat.models.fitting.model import Model
from symstat.models.fitting.supports import ball
from symstat.models.priors.one_copy import OneCopy
from symstat.options import Execution

QUIET = Execution(threads=1, quiet=True)


def images(kind):
    return kind(np.full((2, 5), 1j, "c8"), np.ones((2, 5), "f4"), np.tile(np.eye(3), (2, 1, 1)))


def test_a_typed_checkpoint_comes_back_without_being_computed(tmp_path):
    grid, copies = Grid(8, 100.0), Copies.free(PointGroup.parse("I2:C5"), np.ones(3))
    model = Model.of(
        np.arange(512).reshape(1, 8, 8, 8), OneCopy(np.ones(1), 5), copies, ball(grid, np.ones(3), 30), grid
    )
    for compute in (lambda: [model, None], lambda: 1 / 0):
        with Workspace(tmp_path, QUIET) as work:
            again, nothing = work.checkpoint("model", compute)
        assert (again.group, again.prior.copies, again.grid, nothing) == (model.group, 5, grid, None)
        assert np.array_equal(again.maps, model.maps)


def test_arrays_of_any_layout_come_back_equal_and_writable():
    cube = np.arange(24).reshape(2, 3, 4)
    arrays = [cube.T, cube[:, ::2] > 5, np.array(2.5), np.zeros((0, 3)), cube.astype(">f2"), cube * np.complex64(1j)]
    for array, again in zip(arrays, stored.loads(stored.dumps(arrays))):
        assert again.dtype == array.dtype and np.array_equal(again, array) and again.flags.writeable


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"module": "pathlib", "class": "Path", "fields": {}}).encode(),
        json.dumps({"array": "|O", "shape": [1]}).encode() + b"\n" + bytes(8),
        stored.dumps(np.ones(5))[:-8],
        b"",
    ],
    ids=["foreign class", "objects", "cut short", "empty"],
)
def test_a_foreign_or_damaged_checkpoint_is_refused(content):
    with pytest.raises(OSError, match="not written by symstat"):
        stored.loads(content)


def test_a_long_pass_has_few_checkpoints_and_resumes_after_the_last(tmp_path):
    done = []

    def task(number):
        done.append(number)
        return np.array([1 // (number - stop)])

    stop = 502
    with pytest.raises(ZeroDivisionError), Workspace(tmp_path, QUIET) as work:
        work.map_with_checkpoints("pass", task, range(1001), "")
    done, stop = [], -1
    with Workspace(tmp_path, QUIET) as work:
        values = work.map_with_checkpoints("pass", task, range(1001), "")
    assert 470 < done[0] <= 502 and done == list(range(done[0], 1001))
    assert np.array_equal(np.concatenate(values), [-1] * done[0] + [0] * len(done))
    assert len(list(tmp_path.glob("*.checkpoint"))) <= 32


@pytest.mark.parametrize("coefficients", [1, 670, 671, 1980])
def test_records_keep_poses_exactly_and_round_the_rest_without_bias(tmp_path, coefficients):
    rng, rows = np.random.default_rng(coefficients), np.array([7, 8, 9, 0, 3, 4])
    values = (rng.standard_normal((6, 3 * coefficients)) * 10.0 ** rng.integers(-20, 20, (6, 1))).astype("f4")
    batch = Raw(values[:, coefficients:].copy().view("c8"), values[:, :coefficients], rng.random((6, 3, 3)))
    with Workspace(tmp_path, QUIET) as work:
        file = work.records(Raw, coefficients)
        file.write(rows, batch)
        again = file.read(rows[::-1])
    errors = np.hstack([again.ctfs, again.spectra.view("f4")])[::-1] / values - 1
    assert np.array_equal(again.poses[::-1], batch.poses) and Path(file.path).stat().st_size % 40960 == 0
    assert np.abs(errors).max() <= 2**-8 and abs(errors.mean()) < 4 * 0.0017 / np.sqrt(errors.size)


def test_records_hold_one_kind_of_image(tmp_path):
    with Workspace(tmp_path, QUIET) as work:
        file, rows = work.records(Whitened, 5), np.array([4, 1])
        file.write(rows, images(Whitened))
        assert file.read(rows).residuals[0, 0] == 1j
        with pytest.raises(TypeError, match="holds Whitened images, not Raw"):
            file.write(rows, images(Raw))


def test_records_that_were_cut_short_are_refused(tmp_path):
    with Workspace(tmp_path, QUIET) as work:
        file = work.records(Raw, 5)
        file.write(np.array([4, 1]), images(Raw))
        with pytest.raises(OSError, match="cut short"):
            file.read(np.array([1, 4, 5, 0]))
