"""Wall-clock time and peak memory of functions and commands."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Callable

import numpy as np
from threadpoolctl import threadpool_limits

import symstat
from symstat.io import write_particles


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), outcome


def plain_thread_gain() -> float:
    """What two threads gain on this machine at this moment, for matrix products that share nothing."""
    matrix = np.ones((2000, 2000), np.float32)
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        alone, both = (
            timed(lambda run=run: list(run(lambda _: (matrix @ matrix)[0, 0], range(16))))[0] for run in (map, pool.map)
        )
    return alone / both


def process(command: list[Any], cwd: Path) -> tuple[float, float]:
    """Seconds and peak resident gigabytes. Linux starts a child's peak at its parent's, so small ones read high."""
    start = time.perf_counter()
    child = subprocess.Popen([str(word) for word in command], cwd=cwd, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def ours(job: str, star: Path, options: str, threads: int = 1) -> tuple[float, float]:
    command = [sys.executable, "-m", "symstat", job, star, *options.split(), "--threads", threads, "--quiet"]
    return process([*command, "--out", star.parent / f"timed-{job}", "--overwrite"], Path.cwd())


def subset(star: Path, name: str, rows: np.ndarray) -> Path:
    write_particles(star.with_name(name), symstat.read_particles(star).take(rows))
    return star.with_name(name)
