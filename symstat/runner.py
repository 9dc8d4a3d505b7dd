"""From a particle file to a result folder. The command line, and through it each Scipion protocol, comes here."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from symstat.errors import InputError
from symstat.execution.destination import destination
from symstat.execution.executor import Executor, allowed_threads
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.io import Particles, read_particles, require_images, symbol_for_source
from symstat.jobs import job_of
from symstat.options import (
    Execution,
    JobOptions,
    Source,
    StatsOptions,
)
from symstat.report.background import BackgroundReport
from symstat.results.folder import StoredResult
from symstat.sources import package_digest
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)


def read_input(path: Path | str, options: JobOptions, source: Source) -> tuple[Particles, PointGroup]:
    PointGroup.parse(options.sym)  # a bad symbol need not wait for a large file
    particles = read_particles(path, **asdict(source))
    group = PointGroup.parse(symbol_for_source(options.sym, particles.source))
    log.info("%d particles in %s. Symmetry %s.", len(particles), path, group.description)
    return particles, group


def run_job(
    options: JobOptions,
    particles_path: Path | str,
    out: Path | str,
    source: Source | None = None,
    execution: Execution | None = None,
) -> StoredResult:
    """Run the job that `options` belongs to, and write its result folder with the report."""
    source, execution = source or Source(), execution or Execution()
    _check_scheduler(options, execution)
    # A memory budget counts on one process.
    with BackgroundReport(1 if execution.memory_gb else allowed_threads(execution)) as report:
        _write_result(options, particles_path, out, source, execution, report)
    return StoredResult(out)


def _write_result(
    options: JobOptions,
    particles_path: Path | str,
    out: Path | str,
    source: Source,
    execution: Execution,
    report: BackgroundReport,
) -> None:
    job, (particles, group) = job_of(options), read_input(particles_path, options, source)
    parameters = {**asdict(options), **asdict(source)}
    inputs = [str(particles_path), *_named_files(options), *_named_files(source)]
    if not job.every_row:
        particles = particles.unique_images()
    stacks = [require_images(particles)] if job.reads_images else []
    inputs += [str(file) for own in stacks for file in own.files]
    key = _checkpoint_key([job.name, parameters], inputs, particles)
    with destination(out, key, inputs, execution.overwrite) as (scratch, folder), Workspace(scratch, execution) as work:
        fit_to_budget(work, len(particles))
        result = job.run(work, particles, *stacks, group, options)
        result.summary = {**_heading(particles, group, parameters), **result.summary}
        result.arrays["rows"] = particles.file_rows[result.arrays["rows"]] - 1
        result.save_all_but_tables(folder)
        report.start(folder)
        result.save_tables(folder, Path(out))
        del result
        report.finish(folder)


def stats_only(
    options: StatsOptions, particles_path: Path | str, source: Source, execution: Execution
) -> dict[str, Any]:
    """The summary of `stats`, with nothing written."""
    _check_scheduler(options, execution)
    particles, group = read_input(particles_path, options, source)
    with Executor(execution) as executor:
        fit_to_budget(executor, len(particles))
        result = job_of(options).run(executor, particles, group, options)
    return {"job": result.job, **_heading(particles, group, {**asdict(options), **asdict(source)}), **result.summary}


def _check_scheduler(options: JobOptions, execution: Execution) -> None:
    if not job_of(options).reads_images and execution.scheduler is not None:
        raise InputError("--scheduler spreads image work, and this job reads no images. Leave it out.")


def _named_files(options: Any) -> list[str]:
    given = [getattr(options, item.name) for item in fields(options) if item.metadata.get("metavar") in ("FILE", "MRC")]
    return [path for path in given if path]


def _heading(particles: Particles, group: PointGroup, parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        "input": str(particles.path),
        "symmetry": group.symbol,
        "symmetry_description": group.description,
        "particle_count": len(particles),
        "parameters": parameters,
        "warnings": [],
    }


def _checkpoint_key(settings: object, inputs: list[str], particles: Particles) -> str:
    """Changes with the code, with the parameters, the particles' content, and the size or date of any input file."""
    try:
        stamps = [(os.path.realpath(path), os.stat(path).st_size, os.stat(path).st_mtime_ns) for path in inputs[1:]]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check the path.") from error
    digest = hashlib.sha256(json.dumps([package_digest(), np.__version__, settings, stamps], default=str).encode())
    with open(inputs[0], "rb") as table:
        for block in iter(lambda: table.read(2**20), b""):
            digest.update(block)
    for values in (
        particles.poses,
        particles.origins_angstrom,
        *(vars(particles.ctf).values() if particles.ctf else ()),
    ):
        digest.update(np.ascontiguousarray(values).data)  # a passthrough file may have been found by itself
    return digest.hexdigest()[:32]
