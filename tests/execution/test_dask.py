"""A job waits for workers, and a cluster that cannot do the work says why."""

import logging
import os
import re
import threading
from types import SimpleNamespace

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


def skip_the_waiting(monkeypatch, seconds, then):
    """The executor's sleeps take no time, and `then` is called when they add up to `seconds`."""
    slept = []

    def sleep(duration):
        slept.append(duration)
        if sum(slept) == seconds:
            then()

    monkeypatch.setattr(executor, "time", SimpleNamespace(sleep=sleep))


def add_worker(cluster, threads=1):
    cluster.new_spec["options"]["nthreads"] = threads
    wanted = len(cluster.workers) + 1
    cluster.scale(wanted)
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(wanted, timeout=120)


def test_a_job_outwaits_a_queue_and_keeps_saying_so(cluster, tmp_path, monkeypatch, caplog):
    skip_the_waiting(monkeypatch, 1800, lambda: add_worker(cluster))
    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:
        work.require_shared(tmp_path)
        assert list(work.map(abs, [-1, -2])) == [1, 2]
    assert re.findall(r"has no workers.*\((\d+) min", caplog.text) == ["0", "5", "10", "15", "20", "25"]


def test_the_wait_ends_with_the_scheduler(cluster, tmp_path, monkeypatch):
    skip_the_waiting(monkeypatch, 5, cluster.close)
    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:  # noqa: SIM117
        with pytest.raises(OSError, match="no longer answers"):
            work.require_shared(tmp_path)


def test_a_scheduler_that_ends_with_tasks_pending_is_named(cluster):
    closing = threading.Timer(2, cluster.close)
    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:
        closing.start()
        with pytest.raises(OSError, match="no longer answers"):
            list(work.map(abs, [-1]))
    closing.join()


def test_a_worker_that_joins_during_a_pass_gets_more_tasks_sent(cluster):
    add_worker(cluster)
    sent = []

    class Items(list):
        def __iter__(self):
            for item in super().__iter__():
                sent.append(item)
                yield item

    with executor.Executor(Execution(scheduler=cluster.scheduler_address)) as work:
        results = work.map(abs, Items(range(-30, 0)))
        assert next(results) == 30 and len(sent) == 3
        add_worker(cluster, threads=3)
        assert next(results) == 29 and len(sent) == 1 + 12
        assert list(results) == list(range(28, 0, -1))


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
