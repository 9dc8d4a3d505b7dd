"""The whole road on a small simulated virus."""

from __future__ import annotations

from pathlib import Path

from symstat.errors import InputError
from symstat.jobs.simulate import simulate
from symstat.options import ClassifyOptions, Execution, ExploreOptions, LocateOptions, RefineOptions, SimulateOptions
from symstat.report import save_figure
from symstat.report.verdict import verdict
from symstat.results.folder import REPORT
from symstat.runner import run_job

_SYMMETRY = "I2"
_PICTURE = "classes.png"


def run_demo(out: Path, execution: Execution) -> str:
    """Simulate, explore, classify, locate and refine in subfolders of `out`. Returns the answers and where to look."""
    if (out / _PICTURE).exists() and not execution.overwrite:
        raise InputError(f"{out} already holds a demo. Name another --out, or add --overwrite.")
    particles = simulate(SimulateOptions(sym=_SYMMETRY, particles=8000, snr_db=-3.0), out / "particles", execution)
    explored = run_job(ExploreOptions(sym=_SYMMETRY), particles, out / "explore", execution=execution)
    classes = run_job(ClassifyOptions(sym=_SYMMETRY), particles, out / "classify", execution=execution)
    located = run_job(LocateOptions(sym=_SYMMETRY), particles, out / "locate", execution=execution)
    refined = run_job(RefineOptions(), explored.folder, out / "refine", execution=execution)
    save_figure(classes, "gallery", out / _PICTURE)
    return "\n".join(
        [
            verdict(explored.summary),
            verdict(classes.summary),
            verdict(refined.summary),
            f"Report, with the 3D view: {explored.folder / REPORT}",
            f"Picture of the feature:   {out / _PICTURE}",
            f"Report on the classes:    {classes.folder / REPORT}",
            f"Report of locate alone:   {located.folder / REPORT}",
            f"Report on the map:        {refined.folder / REPORT}",
            f"The sharpened map:        {refined.folder / 'sharpened.mrc'}",
        ]
    )
