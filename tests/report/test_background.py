import subprocess
import sys
import time

import psutil
import pytest

JOB = """
import sys
from symstat.cli import main
{change}
assert main(["cluster", sys.argv[1], "--sym", "D3", "--out", sys.argv[2], "--quiet", *sys.argv[3:]]) == 0
print("matplotlib" in sys.modules)
"""
KILLED = """
import os, psutil
from symstat.report.background import BackgroundReport
with BackgroundReport(2):
    print(*(child.pid for child in psutil.Process().children()), flush=True)
    os.kill(os.getpid(), 9)
"""


def cluster(star, out, *flags, change=""):
    """The page, and whether the job's own process drew it."""
    said = subprocess.check_output([sys.executable, "-c", JOB.format(change=change), star, out, *flags], text=True)
    return (out / "report.html").read_bytes(), said.split()[-1] == "True"


@pytest.fixture(scope="module")
def page(simulated, tmp_path_factory):
    content, drawn_by_job = cluster(simulated, tmp_path_factory.mktemp("one-thread"), "--threads", "1")
    assert drawn_by_job
    return content


def test_another_process_draws_the_same_page(simulated, page, tmp_path):
    assert cluster(simulated, tmp_path / "a b ü", "--threads", "2") == (page, False)


def test_a_memory_budget_keeps_to_one_process(simulated, page, tmp_path):
    assert cluster(simulated, tmp_path, "--threads", "2", "--memory", "2") == (page, True)


@pytest.mark.parametrize("python", ["false", "no-such-program"])
def test_the_job_draws_the_page_if_the_other_process_fails(simulated, page, tmp_path, python):
    assert cluster(simulated, tmp_path, "--threads", "2", change=f"sys.executable = {python!r}") == (page, True)


def test_the_other_process_ends_after_a_killed_job():
    (number,) = subprocess.run([sys.executable, "-c", KILLED], stdout=subprocess.PIPE, text=True).stdout.split()
    deadline = time.monotonic() + 120
    while is_running(number):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def is_running(number):
    try:
        return psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
