"""The parts of speed.py that vary the particle count, the threads and the box."""

from __future__ import annotations

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from cases import Cases
from timing import ours, plain_thread_gain, process, subset

import symstat
from symstat.io import write_particles

_JOBS = {"stats": "", "cluster": "--clusters 10", "classify": "--clusters 10 --classes 100", "locate": ""}


def scale(cases: Cases, chosen: Any) -> None:
    """Each time is the better of two, taken in turns, as a shared machine's speed drifts."""
    print(f"On this machine, two threads of plain matrix products are {plain_thread_gain():.2f} times as fast as one.")
    star = cases.make("--particles 100000 --realistic") / "particles.star"
    runs = [(subset(star, "tenth.star", np.arange(10000)), 1), (star, 1), (star, 2)]
    for job, options in _JOBS.items():
        found = np.array([[ours(job, path, f"--sym I2 {options}", count) for path, count in runs] for _ in range(2)])
        small, large, double = found[:, :, 0].min(axis=0)
        print(
            f"{job}: 10,000 particles {small:.1f} s; 100,000 {large:.1f} s ({large / small:.1f} times); "
            f"on two threads {double:.1f} s ({large / double:.2f} times as fast) and {found[:, 2, 1].max():.2f} GB",
            flush=True,
        )


def wide(cases: Cases, chosen: Any) -> None:
    folder = cases.work / "wide"
    simulate = "-m symstat simulate --sym I2 --box 256 --snr -17 --quiet --overwrite --out"
    process([sys.executable, *simulate.split(), folder], Path.cwd())
    _run_repeated(folder, 20, ["classify", "locate"], "256 pixels")
    shutil.rmtree(folder)


def million(cases: Cases, chosen: Any) -> None:
    """Needs 25 GB of scratch disk."""
    _run_repeated(cases.make("--particles 100000 --realistic"), 10, list(_JOBS), "80 pixels")


def _run_repeated(source: Path, copies: int, jobs: list[str], size: str) -> None:
    """Links to one stack stand for that many distinct stacks, which would fill a disk.

    Each copy gets a defocus of its own, since exact twins are ties that the balanced assignment settles more slowly.
    """
    particles = symstat.read_particles(source / "particles.star")
    count = len(particles)
    with tempfile.TemporaryDirectory(dir=source) as name:
        star = Path(name) / "all.star"
        for copy in range(copies):
            os.link(source / "particles.mrcs", star.with_name(f"{copy}.mrcs"))
        names = [f"{row + 1}@{copy}.mrcs" for copy in range(copies) for row in range(count)]
        repeated = particles.take(np.tile(np.arange(count), copies))
        factors = np.random.default_rng(0).uniform(0.9, 1.1, len(repeated))
        defoci = {label: factors * repeated.table.numbers(label) for label in ("rlnDefocusU", "rlnDefocusV")}
        write_particles(star, repeated, columns={"rlnImageName": names, **defoci})
        for job in jobs:
            seconds, memory = ours(job, star, f"--sym I2 {_JOBS[job]}", threads=2)
            used = json.loads((star.with_name(f"timed-{job}") / "summary.json").read_text())["particle_count"]
            print(f"{job}, {used} particles of {size}, two threads: {seconds:.0f} s and {memory:.2f} GB", flush=True)
