"""The same command gives the same result, however it is spread out or interrupted."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import known
import pytest

from symstat.execution.destination import work_folder

JOBS = {
    "classify": ["--sym", "D3", "--clusters", 4],
    "locate": ["--sym", "D3"],
    "relax": ["--sym", "D3"],
    "subunits": ["--sym", "D3", "--site", 70, 40, 80],
    "refine": ["--sym", "C1", "--relax", "D3"],
}


@pytest.fixture(scope="module")
def unbroken(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    for job, options in JOBS.items():
        known.run(job, simulated, folder / job, *options, "--threads", 1)
    assert "mask.mrc" in known.content(folder / "locate")
    return {job: known.content(folder / job) for job in JOBS}


def wait_until(condition, *processes):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
        time.sleep(0.002)


def stop_at(checkpoint, stop, job, star, out):
    def hear_interrupts():  # a test run in the background passes on an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = known.start(job, star, *JOBS[job], "--threads", 1, "--out", out, preexec_fn=hear_interrupts)
    wait_until(lambda: any(work_folder(out).glob(f"*/{checkpoint}.checkpoint")), process)
    process.send_signal(stop)
    return process.communicate()[1], process.returncode


@pytest.mark.parametrize("job", JOBS)
def test_threads_change_nothing(simulated, unbroken, tmp_path, job):
    known.run(job, simulated, tmp_path / "out", *JOBS[job], "--threads", 3)
    assert known.content(tmp_path / "out") == unbroken[job]


@pytest.mark.parametrize(
    ("job", "checkpoints"),
    [
        ("classify", ["read-0", "classes-0"]),
        ("locate", ["symmetric-1", "site-1"]),
        ("relax", ["search", "final"]),
        ("subunits", ["search", "site-1-census"]),
        ("refine", ["map1-first-mates", "map1-round-1"]),
    ],
)
def test_a_kill_and_an_interrupt_resume(simulated, unbroken, tmp_path, job, checkpoints):
    out = tmp_path / "out"
    assert stop_at(checkpoints[0], signal.SIGKILL, job, simulated, out)[1] == -signal.SIGKILL
    log, status = stop_at(checkpoints[1], signal.SIGINT, job, simulated, out)
    assert status == 130 and "Resuming" in log and "Traceback" not in log
    assert not out.exists()
    known.run(job, simulated, out, *JOBS[job])
    assert known.content(out) == unbroken[job]
    assert list(tmp_path.iterdir()) == [out]


def test_a_full_disk_is_named_and_resumes(simulated, unbroken, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))

    process = known.start("locate", simulated, *JOBS["locate"], "--out", tmp_path / "out", preexec_fn=limit)
    assert "disk is full" in process.communicate()[1]
    assert process.returncode == 1 and not (tmp_path / "out").exists()
    known.run("locate", simulated, tmp_path / "out", *JOBS["locate"])
    assert known.content(tmp_path / "out") == unbroken["locate"]


@pytest.mark.parametrize("change", ["seed", "stack"])
def test_checkpoints_of_other_inputs_are_not_reused(simulated, tmp_path, change):
    star = shutil.copytree(simulated.parent, tmp_path / "set") / "particles.star"
    stop_at("symmetric-1", signal.SIGKILL, "classify", star, tmp_path / "out")
    options = [*JOBS["classify"], "--seed", int(change == "seed")]
    if change == "stack":
        with open(star.with_suffix(".mrcs"), "r+b") as stack:
            stack.seek(1024)
            stack.write(bytes(4 * 32 * 32))
    known.run("classify", star, tmp_path / "out", *options)
    known.run("classify", star, tmp_path / "fresh", *options)
    assert known.content(tmp_path / "out") == known.content(tmp_path / "fresh")


def test_dask_gives_the_same_result_even_if_a_worker_dies(simulated, unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"

    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--scheduler-file", contact]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(
            command, cwd=tmp_path, stderr=subprocess.DEVNULL, env={**os.environ, "TMPDIR": str(tmp_path)}
        )

    processes = [dask("scheduler", "--port", "0")]
    processes += [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        wait_until(contact.exists, *processes)
        with distributed.Client(scheduler_file=str(contact)) as client:
            client.wait_for_workers(2, timeout=120)
            options = ["--scheduler", client.scheduler.address]
            for name in ("classify", "relax", "subunits", "refine"):
                known.run(name, simulated, tmp_path / name, *JOBS[name], *options)
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        job = known.start("locate", simulated, *JOBS["locate"], *options, "--out", tmp_path / "locate")
        wait_until(lambda: any(work_folder(tmp_path / "locate").glob("*/residuals-0.checkpoint")), job)
        processes[1].kill()
        log = job.communicate(timeout=200)[1]
        assert job.returncode == 0, log
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert {job: known.content(tmp_path / job) for job in JOBS} == unbroken
