"""The exact commands with which a result goes on to RELION or cryoSPARC, and the files that only those need."""

from __future__ import annotations

import io
import os
import re
import shlex
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from symstat.imaging.cropping import suited_box
from symstat.io import ImageStacks, Particles, cells, labels
from symstat.io.image_headers import HEADER_BYTES, mrc_header
from symstat.io.locations import find_stack
from symstat.io.optics import optics_rows
from symstat.io.star import Table, write_star
from symstat.io.writing import completed_optics, stack_root
from symstat.results.folder import Result

NEXT_STEPS, MICROGRAPHS = "next_steps.txt", "micrographs.star"
_ITERATIONS = 3
_MICROGRAPH, _MICROGRAPH_PIXEL, _MOVIE_PIXEL = (
    "rlnMicrographName",
    "rlnMicrographPixelSize",
    "rlnMicrographOriginalPixelSize",
)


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
    steps = _relion_steps(result, particles, stacks, out.absolute()) if result.on_particle_box() else []
    if steps and particles.dataset is not None:
        steps.append(_cryosparc_step(result, particles, out.absolute()))
    if steps:
        text = "\n\n".join("\n".join([f"# {words}", *commands]) for words, commands in steps) + "\n"
        result.texts[NEXT_STEPS] = text.encode(errors="surrogateescape")


def _plain_folders(out: Path, root: Path) -> tuple[Path, Path, tuple[str, list[str]]]:
    """The names under which RELION gets the result and a folder of its own, and the step that makes them.

    RELION hands its paths to a shell unquoted, so a path with spaces or signs reaches it only through a plain link.
    """
    work = out.with_name(f"{out.name}_relion")
    words = "Make a folder for RELION's jobs."
    commands = [shlex.join(["mkdir", "-p", str(work / "refine"), str(work / "subtract")])]
    if re.fullmatch(r"[\w/.+-]+", str(out)):
        return out, work, (words, commands)
    name = f"symstat_{zlib.crc32(os.fsencode(out)):08x}"
    links = Path(name), Path(f"{name}_relion")
    commands += [shlex.join(["ln", "-sfnT", str(own), str(root / link)]) for own, link in zip((out, work), links)]
    return (*links, (f"{words} RELION cannot take these paths as they are, so it gets links to them.", commands))


def _relion_steps(result: Result, particles: Particles, stacks: ImageStacks, out: Path) -> list[tuple[str, list[str]]]:
    summary, root = result.summary, stack_root(particles) or Path.cwd()
    pixel, (out, work, folders) = float(particles.pixel_size_angstrom[0]), _plain_folders(out, root)
    standard, states = "standard.star" in result.tables, "subunits.star" in result.long_tables
    star, reference = ("standard.star", "standard") if standard else ("particles.star", "asymmetric")
    data, symmetry = out / star, summary["true_symmetry"] if standard else "C1"

    def line(*words: Any) -> str:
        return f"cd {shlex.quote(str(root))} && {shlex.join(map(str, words))}"

    def options(text: str) -> list[str]:
        return text.split()

    steps = [folders]
    if states:
        data, reference = work / "state2.star", "state2"
        chosen = options("--select rlnClassNumber --minval 2 --maxval 2")
        steps.append(
            (
                "Take the subunits in state 2.",
                [line("relion_star_handler", "--i", out / "subunits.star", "--o", data, *chosen)],
            )
        )
    diameter = min(2.4 * summary["particle_radius_angstrom"] + 40, 0.95 * stacks.box * pixel)
    # With origin priors, a fitted spread of the offsets can make RELION 3.1 lose all weights of an image.
    refine = options(
        f"--sym {symmetry} --K 1 --iter {_ITERATIONS} --ini_high {summary['working_resolution_angstrom']:.1f} "
        f"--particle_diameter {diameter:.0f} --healpix_order 4 --oversampling 1 --sigma_ang 2 --offset_range 2 "
        "--offset_step 1 --offset 30 --fix_sigma_offset --zero_mask --flatten_solvent --dont_check_norm"
    )
    refine += options("--ctf --ctf_corrected_ref") * (particles.ctf is not None)
    refine += ["--ctf_phase_flipped"] * bool(particles.ctf is not None and particles.ctf.phase_flipped.all())
    dark = bool((particles.image_sign < 0).any()) != (summary["contrast"] == "black")
    steps.append(
        (
            f"Refine in {symmetry} with local searches only; a global search would return to any mate. For a "
            "gold-standard map, give the same files and local searches to RELION's 3D auto-refine."
            + " Protein is dark in these images, and RELION needs it white: invert the stacks first."
            * dark,
            [
                line(
                    "relion_refine",
                    "--i",
                    data,
                    "--ref",
                    out / f"{reference}_full.mrc",
                    "--o",
                    work / "refine" / "run",
                    *refine,
                )
            ],
        )
    )
    box = suited_box(pixel, stacks.box)
    optimiser, mask = (
        work / "refine" / f"run_it{_ITERATIONS:03d}_optimiser.star",
        "standard_mask" if standard else "mask",
    )
    subtract = ["--i", optimiser, "--mask", out / f"{mask}_full.mrc", "--o", f"{work / 'subtract'}/", "--ignore_class"]
    steps.append(("Then subtract all but what the mask holds.", [line("relion_particle_subtract", *subtract)]))
    micrograph_pixel = _add_micrographs(result, particles)
    if micrograph_pixel:
        place = summary["site"] if states else (summary.get("sites") or summary["regions"])[0]
        site = np.array(summary["standard_rotation"] if standard else np.eye(3)) @ place["position_angstrom"] / pixel
        size = 2 * round(box * pixel / micrograph_pixel / 2)
        extract = options(
            f"--recenter --recenter_x {site[0]:.2f} --recenter_y {site[1]:.2f} --recenter_z {site[2]:.2f} "
            f"--ref_angpix {pixel:.6g} --extract --extract_size {size} --norm "
            f"--bg_radius {0.45 * size:.0f} --invert_contrast"
        )
        files = ["--i", out / MICROGRAPHS, "--reextract_data_star", data, "--part_dir", f"{work / 'extract'}/"]
        steps.append(
            (
                f"Or extract the site anew from the micrographs, taken to have {micrograph_pixel:g} A pixels and dark "
                "protein.",
                [line("relion_preprocess", *files, "--part_star", work / "extracted.star", *extract)],
            )
        )
    return steps


def _add_micrographs(result: Result, particles: Particles) -> float | None:
    """Add the list that RELION's extraction reads, if the particles have coordinates. Returns the pixel size."""
    table = particles.table
    if not all(label in table for label in (_MICROGRAPH, *labels.COORDINATES)):
        return None
    first = np.sort(np.unique(table.columns[_MICROGRAPH], return_index=True)[1])
    optics = completed_optics(particles)
    if _MICROGRAPH_PIXEL not in optics:
        stated = optics.numbers(_MOVIE_PIXEL if _MOVIE_PIXEL in optics else labels.PIXEL_SIZE)
        measured = _header_pixel(particles, cells.unquote(cells.spell(_MICROGRAPH, table.columns[_MICROGRAPH][:1])[0]))
        optics = optics.with_columns({_MICROGRAPH_PIXEL: np.full(len(optics), measured) if measured else stated})
    kept = {label: own for label, own in optics.columns.items() if label not in (labels.PIXEL_SIZE, labels.BOX)}
    wanted = (_MICROGRAPH, labels.OPTICS_GROUP, labels.DEFOCUS_U, labels.DEFOCUS_V, labels.DEFOCUS_ANGLE)
    micrographs = Table("micrographs", {label: table.columns[label][first] for label in wanted if label in table})
    content = io.BytesIO()
    write_star(content, [Table("optics", kept), micrographs], [])
    result.texts[MICROGRAPHS] = content.getvalue()
    pixel = float(optics.numbers(_MICROGRAPH_PIXEL)[optics_rows(particles.path, table, optics)[0]])
    return pixel if pixel > 0 else None


def _header_pixel(particles: Particles, name: bytes) -> float | None:
    """That of a micrograph, which may have been binned from its movie. Unset headers say 0 or 1."""
    found = find_stack(name, particles.stack_search.roots())
    with suppress(OSError):
        if found is not None:
            with open(found.path, "rb") as file:
                header = mrc_header(file.read(HEADER_BYTES))
            pixel = 0.0 if header is None else float(header["cella"]["x"]) / max(int(header["mx"]), 1)
            return round(pixel, 6) if 0 < pixel < 1000 and pixel != 1 else None
    return None


def _cryosparc_step(result: Result, particles: Particles, out: Path) -> tuple[str, list[str]]:
    name, volume = ("state2", "state2") if "subunits.star" in result.long_tables else ("particles", "asymmetric")
    beside = particles.path.absolute().with_name(f"symstat_{name}.cs")
    return (
        f"For cryoSPARC: give symstat_{name}.csg to Import Result Group, and {volume}_full.mrc and mask_full.mrc to "
        "Import 3D Volumes. Then run Local Refinement in C1. The stacks' paths are those of the input, so first "
        "put the two files beside it.",
        [
            shlex.join(["cp", str(out / f"{name}.cs"), str(beside)]),
            shlex.join(["sed", f"s/>{name}.cs/>{beside.name}/", str(out / f"{name}.csg")])
            + f" > {shlex.quote(f'{beside}g')}",
        ],
    )
