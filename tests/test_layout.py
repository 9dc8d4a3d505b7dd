"""Imports point down the list in docs/architecture.md, and a new job needs one file and one entry."""

import ast
import sys
import types
from dataclasses import dataclass
from pathlib import Path

import known
import numpy as np
import pytest

import symstat
from symstat import jobs
from symstat.options import JobOptions, option
from symstat.results.folder import Result, Table

LAYERS = [
    ["cli", "demo", "__main__"],
    ["runner"],
    ["report"],
    ["jobs", "asymmetry"],
    ["results"],
    ["execution"],
    ["io"],
    ["refinement"],
    ["models"],
    ["classes"],
    ["imaging", "orientations"],
    ["symmetry"],
    ["options", "batches", "compiled", "sources", "workers", "errors", "__init__", "__version__"],
]
MODEL_LAYERS = [
    "final",
    "search",
    "testing",
    "fitting",
    "priors",
    "evidence",
    "consensus",
    "axes",
    "half_maps",
    "scheduling",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(symstat.__file__).parent


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for file in PACKAGE.rglob("*.py"):
        own = DEPTH[Path(file.relative_to(PACKAGE).parts[0]).stem]
        for name in imports(file):
            assert not name.startswith("symstat.") or DEPTH[name.split(".")[1]] >= own, (file, name)


def test_imports_point_down_within_the_models():
    for file in (PACKAGE / "models").rglob("*.py"):
        own = Path(file.relative_to(PACKAGE).parts[1]).stem
        used = {name.split(".")[2] for name in imports(file) if name.startswith("symstat.models.")}
        assert not used or min(map(MODEL_LAYERS.index, used)) >= MODEL_LAYERS.index(own), file


def test_a_prior_sees_the_evidence_and_no_image():
    used = {name for file in (PACKAGE / "models" / "priors").glob("*.py") for name in imports(file)}
    evidence = {name.split(".")[3] for name in used if name.startswith("symstat.models.evidence.")}
    assert evidence == {"interface", "copies"} and not any(name.startswith("symstat.imaging") for name in used)


@pytest.mark.parametrize("package", ["models", "classes", "refinement"])
def test_the_science_touches_no_file_and_prints_nothing(package):
    used = {name.split(".")[0] for file in (PACKAGE / package).rglob("*.py") for name in imports(file)}
    assert "numpy" in used and not used & {"os", "pathlib", "logging", "tqdm", "mrcfile", "sys"}


@dataclass(frozen=True)
class CountOptions(JobOptions):
    noun: str = option("particles", "what to call them")


def test_a_new_job_gets_its_command_and_its_report(simulated, tmp_path, monkeypatch):
    def count(work, particles, group, options):
        tables, rows = {"particles.star": Table(particles, particles.poses)}, np.arange(len(particles))
        return Result("count", {"answer": f"{len(particles)} {options.noun}."}, tables, {"rows": rows})

    monkeypatch.setitem(sys.modules, "symstat.jobs.count", types.SimpleNamespace(count=count))
    jobs.JOBS.append(jobs.Job("count", CountOptions, "count the particles"))
    try:
        known.run("count", simulated, tmp_path / "out", "--sym", "D3", "--noun", "capsids", "--threads", 1)
    finally:
        jobs.JOBS.pop()
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "1200 capsids." in page and "--noun" in page
