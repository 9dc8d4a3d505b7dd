"""Driving a real Scipion project."""

import os
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pyworkflow.object import Pointer

from symstat_plugin.convert.geometry import from_matrices


@contextmanager
def inside(folder):
    """A project's paths are relative to its folder."""
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def new_run(project, kind, **values):
    """A value (run, name) points at that output."""
    pointers = {name: value for name, value in values.items() if isinstance(value, tuple)}
    run = project.newProtocol(kind, numberOfThreads=1, **{name: values[name] for name in values.keys() - pointers})
    for name, (source, output) in pointers.items():
        setattr(run, name, Pointer(source, extended=output))
    return run


def launch(run, succeeds=True):
    project = run.getProject()
    with inside(project.path):
        project.launchProtocol(run, wait=True, force=True)
        wait_for(run)
        assert run.isFinished() == succeeds, log_of(run) + Path(run.getStderrLog()).read_text()
    return run


def wait_for(run):
    for _ in range(1200):
        if not run.isActive():
            run.getProject()._updateProtocol(run)  # the status can arrive before the outputs
            return
        time.sleep(0.25)
        run.getProject()._updateProtocol(run)
    raise AssertionError(f"{run.getRunName()} does not end")


def finished(project, kind, **values):
    return launch(new_run(project, kind, **values))


def log_of(run):
    return Path(run.getProject().path, run.getStdoutLog()).read_text()


def steps_started(run):
    """Over all launches of the run."""
    return [line.split(": ")[1].split(",")[0] for line in log_of(run).splitlines() if "STARTED" in line]


def column(items, name):
    return np.array([item.getAttributeValue(name) for item in items])


def poses_and_origins(particles):
    """Origins in angstroms."""
    poses, origins = from_matrices(np.array([item.getTransform().getMatrix() for item in particles]))
    return poses, origins * particles.getSamplingRate()
