"""RELION's command that cuts a result's site from the micrographs, and the two files that it reads."""

from __future__ import annotations

import io
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Iterator, NamedTuple

import numpy as np

from symstat.imaging.cropping import suited_box
from symstat.io import Particles, cells, labels, star
from symstat.io.image_headers import HEADER_BYTES, mrc_header
from symstat.io.optics import optics_rows
from symstat.io.writing import completed_optics
from symstat.results.folder import Table
from symstat.results.relion_project import RelionProject, Step

MICROGRAPHS, SITES = "micrographs.star", "reextract.star"
_NAME, _PIXEL, _MOVIE_PIXEL = "rlnMicrographName", "rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize"
_CTF_STATES = (labels.PREMULTIPLIED, labels.PHASE_FLIPPED, labels.CTF_CORRECTED)
_OF_OLD_IMAGES = (*_CTF_STATES, labels.IMAGE_SIGN, *labels.ORIGIN_PRIORS_ANGSTROM, *labels.ORIGIN_PRIORS_PIXELS)


class _Micrographs(NamedTuple):
    """In the order of their sorted `names`, each with the row of its first particle."""

    names: np.ndarray
    first_rows: np.ndarray
    found: np.ndarray
    sizes: np.ndarray  # (n, 2) columns and rows, infinite where unknown
    pixel_angstrom: np.ndarray  # by the header, NaN where unknown


def add_reextraction(project: RelionProject) -> list[Step]:
    """Add the files to the result, and return the step. There is none for particles without coordinates."""
    particles, result, box = project.particles, project.result, project.result.particle_box
    assert box is not None
    if not all(label in particles.table for label in (_NAME, *labels.COORDINATES)):
        return []
    micrographs = _read_micrographs(project)
    optics = _with_micrograph_pixels(particles, micrographs)
    pixels = np.unique(optics.numbers(_PIXEL)[optics_rows(particles.path, particles.table, optics)])
    if not (pixels > 0).all():
        return []
    inside = np.concatenate([_inside(_on_site(project, part), micrographs, optics) for part in project.data_parts()])
    if not inside.any():
        return []

    # One box serves all groups, so the finest pixel decides it.
    size, whole_size = (
        2 * round(own * box.pixel_angstrom / pixels[0] / 2)
        for own in (suited_box(box.pixel_angstrom, box.size), box.size)
    )
    options = f"--recenter --ref_angpix {box.pixel_angstrom:.6g} --extract --extract_size {size} --norm"
    options += f" --bg_radius {0.45 * size:.0f} --invert_contrast"
    states, ctf_options = _ctf_treatment(particles, whole_size)
    kept = {label: own for label, own in optics.columns.items() if label not in _CTF_STATES}
    optics = star.Table("optics", kept)
    result.texts[MICROGRAPHS] = _micrograph_list(particles, micrographs, optics)
    stated = optics.with_columns({label: np.ones(len(optics), int) for label in states})
    result.long_tables[SITES] = partial(_sites, project, micrographs, stated)

    words = (
        f"Or extract the site anew from the micrographs, taken to have {' and '.join(f'{own:g}' for own in pixels)} A "
        "pixels and dark protein."
    )
    if not inside.all():
        words += f" {SITES} leaves out the sites that lie outside them: {(~inside).sum():,} of {len(inside):,}."
    if not micrographs.found.all():
        words += (
            f" {(~micrographs.found).sum():,} of the {len(micrographs.found):,} micrographs are not at their paths. "
            "Put them there and run symstat again, as one site outside its micrograph stops RELION."
        )
    command = project.command(
        "relion_preprocess",
        options,
        ctf_options,
        i=project.out / MICROGRAPHS,
        reextract_data_star=project.out / SITES,
        part_dir=f"{project.work / 'extract'}/",
        part_star=project.work / "extracted.star",
    )
    return [Step(words, [command])]


def _ctf_treatment(particles: Particles, whole_size: int) -> tuple[list[str], str]:
    """The optics labels that will hold of the new images, and the options that make them so.

    The new images are like the old ones where those all agree, and otherwise as the microscope gave them.
    """
    ctf, padded = particles.ctf, f"--premultiply_extract_size {whole_size}"  # the CTF spreads signal past a small box
    if ctf is not None and ctf.premultiplied.all():
        return [labels.PREMULTIPLIED], f"--premultiply_ctf {padded}"
    if ctf is not None and ctf.phase_flipped.all():
        return [labels.PHASE_FLIPPED], f"--phase_flip {padded}"
    return [], ""


def _read_micrographs(project: RelionProject) -> _Micrographs:
    """Only where RELION will look for them. Unset headers give a pixel size of 0 or 1."""
    names, first_rows = np.unique(project.particles.table.columns[_NAME], return_index=True)
    found, sizes, pixels = np.zeros(len(names), bool), np.full((len(names), 2), np.inf), np.full(len(names), np.nan)
    for number, name in enumerate(cells.spell(_NAME, names)):
        with suppress(OSError, ValueError):
            path = project.root / os.fsdecode(cells.unquote(name))
            if not path.is_file():
                continue
            found[number] = True
            with open(path, "rb") as file:
                header = mrc_header(file.read(HEADER_BYTES))
            if header is not None:
                sizes[number] = header["nx"], header["ny"]
                pixel = round(float(header["cella"]["x"]) / max(int(header["mx"]), 1), 6)
                pixels[number] = pixel if 0 < pixel < 1000 and pixel != 1 else np.nan
    return _Micrographs(names, first_rows, found, sizes, pixels)


def _with_micrograph_pixels(particles: Particles, micrographs: _Micrographs) -> star.Table:
    """The optics table. A micrograph may have been binned from its movie, so its header comes before the movie's."""
    optics = completed_optics(particles)
    if _PIXEL in optics:
        return optics
    pixels = np.array(optics.numbers(_MOVIE_PIXEL if _MOVIE_PIXEL in optics else labels.PIXEL_SIZE))
    measured = micrographs.pixel_angstrom[np.searchsorted(micrographs.names, particles.table.columns[_NAME])]
    known = np.isfinite(measured)
    groups, firsts = np.unique(optics_rows(particles.path, particles.table, optics)[known], return_index=True)
    pixels[groups] = measured[known][firsts]
    return optics.with_columns({_PIXEL: pixels})


def _micrograph_list(particles: Particles, micrographs: _Micrographs, optics: star.Table) -> bytes:
    # RELION skips a missing micrograph, unless it is the first.
    rows = micrographs.first_rows[np.lexsort((micrographs.first_rows, ~micrographs.found))]
    wanted = (_NAME, labels.OPTICS_GROUP, labels.DEFOCUS_U, labels.DEFOCUS_V, labels.DEFOCUS_ANGLE)
    columns = {label: particles.table.columns[label][rows] for label in wanted if label in particles.table}
    kept = {label: own for label, own in optics.columns.items() if label not in (labels.PIXEL_SIZE, labels.BOX)}
    content = io.BytesIO()
    star.write_star(content, [star.Table("optics", kept), star.Table("micrographs", columns)], [])
    return content.getvalue()


def _on_site(project: RelionProject, part: Table) -> Table:
    """With the origins on the site. RELION's own recentring on a point ignores anisotropic magnification."""
    offsets = part.particles.magnified((part.poses @ project.site_angstrom)[:, :2])
    return replace(part, origins_angstrom=part.particles.origins_angstrom - offsets)


def _inside(part: Table, micrographs: _Micrographs, optics: star.Table) -> np.ndarray:
    """Whether each origin lies in its micrograph. One box outside would abort the whole extraction."""
    table = part.particles.table
    pixels = optics.numbers(_PIXEL)[optics_rows(part.particles.path, table, optics)]
    places = np.column_stack([table.numbers(label) for label in labels.COORDINATES])
    places -= np.rint(part.origins_angstrom / pixels[:, None])
    sizes = micrographs.sizes[np.searchsorted(micrographs.names, table.columns[_NAME])]
    return ((places >= 0) & (places < sizes)).all(axis=1)


def _sites(project: RelionProject, micrographs: _Micrographs, optics: star.Table) -> Iterator[Table]:
    for part in map(partial(_on_site, project), project.data_parts()):
        part = part.take(np.flatnonzero(_inside(part, micrographs, optics)))
        if len(part.poses):
            yield replace(part, particles=replace(part.particles.without(_OF_OLD_IMAGES), optics=optics))
