"""A cluster that cannot do the work says why."""

import logging
import os

import pytest

from symstat import InputError
from symstat.execution import executor
from symstat.options import Execution

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        local_directory=str(tmp_path),
        silence_logs=logging.CRITICAL,
        scheduler_kwargs={"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **settings,
    ) as started:
        yield started


def test_a_scheduler_without_workers_is_named_and_given_up(cluster, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(executor, "_WORKER_PATIENCE_SECONDS", 3)
    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:
        with pytest.raises(OSError, match="No Dask worker joined"):
            work.require_shared(tmp_path)
        assert "has no workers" in caplog.text


def test_another_version_and_dying_workers_are_named(cluster, tmp_path):
    cluster.scale(1)
    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:
        work.require_shared(tmp_path)
        own, work._digest = work._digest, "that of other sources"
        with pytest.raises(InputError, match="another version"):
            work.require_shared(tmp_path)
        with pytest.raises(InputError, match="another version"):
            list(work.map(abs, [1]))
        work._digest = own
        with pytest.raises(OSError, match="keep dying"):
            list(work.map(os._exit, [1]))
