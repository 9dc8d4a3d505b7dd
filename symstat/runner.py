"""From a particle file to a result folder. The command line, and through it each Scipion protocol, comes here."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from symstat.errors import InputError
from symstat.execution.destination import destination, sync_files
from symstat.execution.executor import Executor, allowed_threads
from symstat.execution.memory import fit_to_budget
from symstat.execution.workspace import Workspace
from symstat.io import ImageStacks, Particles, read_particles, require_images, symbol_for_source
from symstat.io.files import require_file
from symstat.io.locations import ImageLocations
from symstat.io.refinement import recorded_symmetry
from symstat.io.stacks import first_group_sampling
from symstat.io.writing import completed_optics, warn_of_dropped_terms, warn_of_lacking_optics
from symstat.jobs import job_of
from symstat.jobs.input_checks import collected_warnings, ready_to_move
from symstat.options import (
    AlignOptions,
    Execution,
    ExploreOptions,
    JobOptions,
    RefineOptions,
    Source,
    StatsOptions,
)
from symstat.report.background import BackgroundReport
from symstat.results.chimerax import SCRIPT, SHAPES, write_view
from symstat.results.folder import ARRAYS, Result, StoredResult
from symstat.results.full_size import ParticleBox
from symstat.results.next_steps import add_next_steps
from symstat.sources import package_digest
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

Options = TypeVar("Options", bound=JobOptions)


def with_symmetry(options: Options, particles_path: Path | str) -> Options:
    """An explicit symmetry wins over the one in the refinement's own files."""
    if options.sym or isinstance(options, AlignOptions):
        return options
    require_file(particles_path)
    recorded = recorded_symmetry(Path(particles_path))
    if recorded is None and isinstance(options, ExploreOptions):
        return options
    if recorded is None:
        raise InputError(
            f"--sym is required, as no file of the refinement beside {particles_path} names its symmetry. Give the "
            "point group, such as C7, D2 or I2."
        )
    log.info("The symmetry is %s, as %s says.", recorded.value, recorded.file)
    return replace(options, sym=recorded.value)


def read_input(path: Path | str, options: JobOptions, source: Source) -> tuple[Particles, PointGroup]:
    PointGroup.parse(options.sym or "C1")  # a bad symbol need not wait for a large file
    particles = read_particles(path, **asdict(source))
    refined_with = "C1" if isinstance(options, AlignOptions) else options.sym or "C1"
    group = PointGroup.parse(symbol_for_source(refined_with, particles.source))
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
    with BackgroundReport(
        1 if execution.memory_gb else allowed_threads(execution)
    ) as report, collected_warnings() as said:
        _write_result(options, particles_path, out, source, execution, report, said)
    return StoredResult(out)


def _write_result(
    options: JobOptions,
    particles_path: Path | str,
    out: Path | str,
    source: Source,
    execution: Execution,
    report: BackgroundReport,
    warnings: list[str],
) -> None:
    job = job_of(options)
    earlier = StoredResult(particles_path) if job.goes_on and os.path.isdir(particles_path) else None
    if earlier is None:
        options = with_symmetry(options, particles_path)
        particles, group = read_input(particles_path, options, source)
    else:
        from symstat.jobs.structures import particles_of

        assert isinstance(options, RefineOptions)
        particles, group = particles_of(earlier, options, source), earlier.group
    parameters = {**asdict(options), **asdict(source)}
    inputs = [str(particles.path if earlier else particles_path), *_named_files(options), *_named_files(source)]
    inputs += [str(path) for path in particles.dataset.paths[1:]] if particles.dataset else []
    inputs += [str(earlier.folder / ARRAYS)] if earlier else []
    locations, particles = particles.image_locations, particles if job.every_row else particles.unique_images()
    particles = ready_to_move(particles, job.reads_images, job.goes_on)
    warn_of_lacking_optics(particles, completed_optics(particles))
    warn_of_dropped_terms(particles)
    stacks = [require_images(particles)] if job.reads_images else []
    inputs += [str(file) for own in stacks for file in own.files]
    key = _checkpoint_key([job.name, parameters], inputs, particles)
    with destination(out, key, inputs, execution.overwrite) as (scratch, folder), Workspace(scratch, execution) as work:
        fit_to_budget(work, len(particles))
        result = job.run(work, particles, *stacks, group, options, **({"earlier": earlier} if earlier else {}))
        result.summary = {**_heading(particles, group, parameters), **result.summary}
        result.arrays["rows"] = particles.file_rows[result.arrays["rows"]] - 1
        result.summary["warnings"] = list(dict.fromkeys([*result.summary["warnings"], *warnings]))
        if stacks and locations is not None:
            _finish_image_job(result, particles, stacks[0], locations, Path(out))
        result.texts.update({SCRIPT: b"", SHAPES: b""} if "directions" in result.arrays else {})
        result.save_for_report(folder)
        report.start(folder)
        result.save_for_refinement(folder, Path(out))
        if SCRIPT in result.texts:  # it is drawn from the stored result
            write_view(StoredResult(folder))
        del result
        sync_files(folder)  # while the report is being drawn
        report.finish(folder)


def _finish_image_job(
    result: Result, particles: Particles, stacks: ImageStacks, locations: ImageLocations, out: Path
) -> None:
    """`locations` are those of all rows of the file."""
    blank = particles.file_rows[np.asarray(result.summary["left_out_rows"], int) - 1] - 1
    result.summary["left_out_rows"] = np.flatnonzero(np.isin(locations.first_row_of_each(), blank)) + 1
    result.summary["analysed_count"] = len(particles) - len(blank)
    usable = np.searchsorted(particles.file_rows, result.arrays["rows"] + 1)
    box, pixel = first_group_sampling(particles, stacks)
    alike = usable[(stacks.boxes[usable] == box) & (particles.pixel_size_angstrom[usable] == pixel)]
    sample = alike if len(alike) else usable
    spread = np.median([stacks.take([row]).read().std() for row in sample[:: len(sample) // 20 + 1]])
    result.particle_box = ParticleBox(box, pixel, float(spread))
    add_next_steps(result, particles, stacks, out)


def stats_only(
    options: StatsOptions, particles_path: Path | str, source: Source, execution: Execution
) -> dict[str, Any]:
    """The summary of `stats`, with nothing written."""
    _check_scheduler(options, execution)
    options = with_symmetry(options, particles_path)
    with collected_warnings() as said, Executor(execution) as executor:
        particles, group = read_input(particles_path, options, source)
        fit_to_budget(executor, len(particles))
        result = job_of(options).run(executor, particles, group, options)
    heading = _heading(particles, group, {**asdict(options), **asdict(source)})
    return {"job": result.job, **heading, **result.summary, "warnings": said}


def _check_scheduler(options: JobOptions, execution: Execution) -> None:
    if not job_of(options).reads_images and execution.scheduler is not None:
        raise InputError("--scheduler spreads image work, and this job reads no images. Leave it out.")


def _named_files(options: Any) -> list[str]:
    given = [getattr(options, item.name) for item in fields(options) if item.metadata.get("metavar") in ("FILE", "MRC")]
    return [path for own in given for path in ([own] if isinstance(own, str) else own or ()) if path]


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
