"""The exact commands with which a result goes on to RELION, cryoSPARC or another job."""

from __future__ import annotations

import shlex
from contextlib import suppress
from pathlib import Path

from symstat.io import ImageStacks, Particles
from symstat.io.writing import stack_root
from symstat.options import REFINABLE_JOBS
from symstat.results.folder import FIT, Result
from symstat.results.reextraction import add_reextraction
from symstat.results.relion_project import RelionProject, Step
from symstat.results.relion_steps import relion_steps

NEXT_STEPS = "next_steps.txt"


def read_steps(folder: Path) -> list[tuple[str, str]]:
    """Each step's words and its commands, which may be none. A result of an earlier version has no steps."""
    with suppress(FileNotFoundError):
        blocks = (folder / NEXT_STEPS).read_text(encoding="utf-8", errors="replace").split("\n\n# ")
        return [
            (words.lstrip("# "), commands.strip()) for words, _, commands in (own.partition("\n") for own in blocks)
        ]
    return []


def add_next_steps(result: Result, particles: Particles, stacks: ImageStacks, out: Path) -> None:
    """For an image job's result, which will lie in `out`. The summary does not name that folder; this file does."""
    if "mask.mrc" in result.images:  # something asymmetric was found
        steps = _steps_of_finding(result, particles, stacks, out)
    else:
        steps = _steps_of_alignment(result, particles, out.absolute()) if result.job == "align" else []
    if result.summary.get("conformations"):
        steps.append(_conformation_step(result))
    if (
        result.job in REFINABLE_JOBS
        and not result.summary.get("fitting_symmetry")
        and (steps or result.job == "explore")
    ):
        steps.insert(int(result.job == "align"), _refine_step(out))
    if steps:
        text = "\n\n".join("\n".join([f"# {words}", *commands]) for words, commands in steps) + "\n"
        result.texts[NEXT_STEPS] = text.encode(errors="surrogateescape")


def _refine_step(out: Path) -> Step:
    command = shlex.join(["symstat", "refine", str(out.absolute()), "--out", f"{out.absolute()}_refined"])
    return Step(
        "Refine the poses at full size, for a sharpened map of each kind of particle, with its resolution.", [command]
    )


def _steps_of_finding(result: Result, particles: Particles, stacks: ImageStacks, out: Path) -> list[Step]:
    if result.summary.get("motion"):
        words = (
            "In subunits.star, rlnClassNumber is the nearest of the maps motion1.mrc and on. To refine one part of the "
            "path, choose its rows by symstatMotion, and refine them in C1 within mask_full.mrc, with local "
            "searches only."
        )
        return [Step(words, [])]
    project = RelionProject.of(result, particles, out)
    if next(project.data_parts(), None) is None:  # no subunit got state 2
        return []
    steps = [*relion_steps(project, stacks), *add_reextraction(project)]
    if particles.dataset is not None:
        steps.append(_cryosparc_step(result, particles, out.absolute()))
    return steps


def _steps_of_alignment(result: Result, particles: Particles, out: Path) -> list[Step]:
    symbol, candidates = result.summary["symmetry"], result.summary["candidates"]
    if not candidates or candidates[0]["fit"] == "none":
        return []
    name = FIT if FIT in result.tables else "particles.star"
    command = ["symstat", "explore", str(out / name), "--sym", symbol, "--out", f"{out}_explore"]
    steps = [Step(f"Look for anything that breaks {symbol}.", [shlex.join(command + _source_flags(result, particles))])]
    if candidates[0]["fit"] == "exact":
        words = f"Or refine in RELION with {symbol}: give it {name}, and map_full.mrc as the reference."
        steps.append(Step(words, []))
    return steps


def _source_flags(result: Result, particles: Particles) -> list[str]:
    """What the input's place or flags told about the images, and a file in the result's folder does not."""
    root, flipped = stack_root(particles), result.summary["parameters"]["phase_flipped"]
    if particles.ctf is not None and particles.ctf.phase_flipped.all():
        flipped = "yes"
    flags = ["--stacks-folder", str(root)] if root else []
    return flags if flipped == "auto" else [*flags, "--phase-flipped", flipped]


def _conformation_step(result: Result) -> Step:
    # After an asymmetric finding these files hold the chosen mates, which a refinement with symmetry would discard.
    symmetry = "in C1, with local searches only" if "mask.mrc" in result.images else f"in {result.summary['symmetry']}"
    return Step(
        f"In another program, refine each conformation's particles alone {symmetry}: conformation1.star with "
        "conformation1_full.mrc as the reference, and so on.",
        [],
    )


def _cryosparc_step(result: Result, particles: Particles, out: Path) -> Step:
    name = "state2" if "subunits.star" in result.long_tables else "fit" if FIT in result.tables else "particles"
    beside = particles.path.absolute().with_name(f"symstat_{name}.cs")
    return Step(
        f"For cryoSPARC: give symstat_{name}.csg to Import Result Group, and mask_full.mrc to Import 3D Volumes as a "
        "mask. Run Homogeneous Reconstruction Only in C1, which makes the half maps that a refinement needs. Give its "
        "particles and volume, and the mask, to Local Refinement in C1. The stacks' paths are those of the input, so "
        "first put the two files beside it.",
        [
            shlex.join(["cp", str(out / f"{name}.cs"), str(beside)]),
            shlex.join(["sed", f"s/>{name}.cs/>{beside.name}/", str(out / f"{name}.csg")])
            + f" > {shlex.quote(f'{beside}g')}",
        ],
    )
