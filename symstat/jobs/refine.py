"""From poses and mates to a map that can be published: a gold-standard refinement of each structure."""

from __future__ import annotations

import logging
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from symstat.batches import joined
from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.imaging.resample import sum_of_copies
from symstat.io import ImageStacks, Particles, labels
from symstat.jobs.export_map import FinishedMap, MapExport
from symstat.jobs.framing import Framed, checked, remedy
from symstat.jobs.refine_images import MapBox, Stored, independent_halves, protein_sign, require_room, store_images
from symstat.jobs.refine_mates import first_mates
from symstat.jobs.refine_poses import refine_poses
from symstat.jobs.structures import Structure, found_structures, given_structure
from symstat.jobs.user_maps import UserMaps
from symstat.models.axes.frame import Frame
from symstat.options import MAX_OPERATORS, RefineOptions
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.half_maps import parts_of
from symstat.results.describe_input import describe_sorting
from symstat.results.describe_map import DOUBTS
from symstat.results.folder import FIT, Result, StoredResult, Table
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PER_HALF, _LEAST_ASYMMETRIC_UNITS = 25, 200


def refine(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    group: PointGroup,
    options: RefineOptions,
    earlier: StoredResult | None = None,
) -> Result:
    """The particles are those of the `earlier` result, if there is one."""
    box, half_sets = (
        MapBox.of(particles, stacks, options.resolution_angstrom),
        independent_halves(particles, options.seed),
    )
    given, largest = given_structure(particles, group, options.relax)
    if largest.order > MAX_OPERATORS:
        raise InputError(
            f"Refining takes a symmetry of up to {MAX_OPERATORS} operators, and {largest} has {largest.order}."
        )
    found = [given] if earlier is None else found_structures(earlier, particles)
    structures = _large_enough(found, half_sets, particles)
    require_room(work, len(particles), box.grid, 2 if options.mask else 1)
    framed = (
        Framed(particles, group) if earlier else _on_axes(work, particles, stacks, box, given, largest, options.seed)
    )
    user_maps = UserMaps.of(framed, stacks, box.grid)
    mask = user_maps.mask(options.mask, "--mask")
    colour = earlier.summary["contrast"] if earlier and options.contrast == "auto" else options.contrast
    sign = {"white": 1, "black": -1}.get(colour) or protein_sign(work, framed.particles, stacks, box.grid, largest)
    poses = framed.particles.poses.copy()
    for structure in structures:
        poses[structure.rows] = poses[structure.rows] @ structure.rotation.T
    wanted, turned = np.sort(np.concatenate([own.rows for own in structures])), replace(framed.particles, poses=poses)
    stored = store_images(work, turned, stacks, box.grid, wanted, sign)

    job = _Job(work, turned, stacks, stored, half_sets, box, options, user_maps, earlier is None)
    maps = []
    for number, structure in enumerate(structures, 1):
        log.info("Refining %s: %d particles, in %s.", structure.label, len(structure.rows), structure.group)
        with work.section(f"map{number}"):
            maps.append(job.refined(structure, None if mask is None else _for_structure(mask, structure, box)))
    left_out = np.setdiff1d(wanted, stored.usable)
    result = _result(framed.particles, half_sets, maps, found, left_out)
    result.summary.update(
        {**framed.summary(), "mates_known": False},
        symmetry=structures[0].group.symbol,
        symmetry_description=structures[0].group.description,
        refined_from=earlier and earlier.job,
        working_size=box.size,
        pixel_size_angstrom=box.grid.pixel_angstrom,
        contrast="white" if sign > 0 else "black",
        aberrations=stored.terms,
        input_half_sets=bool((half_sets == particles.half_sets).all()),
        left_out_rows=left_out + 1,
    )
    return result


def _large_enough(found: list[Structure], half_sets: np.ndarray, particles: Particles) -> list[Structure]:
    def enough(own: Structure) -> bool:
        smaller_half = np.bincount(half_sets[own.rows], minlength=3)[1:].min()
        return smaller_half >= _LEAST_PER_HALF and len(own.rows) * own.group.order >= _LEAST_ASYMMETRIC_UNITS

    if not any(map(enough, found)):
        raise InputError(
            f"{particles.path} has {len(found[0].rows)} particles of one kind, in {found[0].group}. A map needs "
            f"{_LEAST_PER_HALF} in each half set, and {_LEAST_ASYMMETRIC_UNITS} asymmetric units in all."
        )
    return [own for own in found if enough(own)]


def _on_axes(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    box: MapBox,
    given: Structure,
    largest: PointGroup,
    seed: int,
) -> Framed:
    """Once the mates are known, the larger group need not hold at all."""
    framed = checked(work, particles, stacks, box.grid, largest, seed, may_fail=largest != given.group)
    if framed.check.fitting_symbol:
        raise InputError(f"The symmetry {largest} would blur this map. {remedy(framed.check)}")
    return framed


def _for_structure(mask: np.ndarray, structure: Structure, box: MapBox) -> np.ndarray:
    """In the structure's frame, and on every copy of the part."""
    mask, order = Frame(structure.rotation).map(mask, box.grid).clip(0, 1), structure.group.order
    if order > 1:
        mean = sum_of_copies(mask, structure.group.matrices, np.full(order, 1 / order))
        copies = float(np.clip(np.round((mask * mask).sum() / (mean * mean).sum()), 1, order))
        if copies > 1:
            log.warning(
                "The mask does not have the symmetry %s, so all its copies are refined as one part. For one copy "
                "alone, refine the expanded particles in C1.",
                structure.group,
            )
        mask = (copies * mean).clip(0, 1)
    return mask


@dataclass(frozen=True)
class _Map:
    """A structure's `finished` map, and where its usable particles stand."""

    structure: Structure
    finished: FinishedMap
    alignment: Alignment
    poses: np.ndarray
    fit: np.ndarray


@dataclass(frozen=True)
class _Job:
    """The poses of the `particles` are in the frames of their structures. `untested` mates come from no result."""

    work: Workspace
    particles: Particles
    stacks: ImageStacks
    stored: Stored
    half_sets: np.ndarray
    box: MapBox
    options: RefineOptions
    user_maps: UserMaps
    untested: bool

    def refined(self, structure: Structure, mask: np.ndarray | None) -> _Map:
        work, rows, matrices = (
            self.work,
            np.intersect1d(structure.rows, self.stored.usable),
            self.particles.magnification,
        )
        everyone = Alignment.as_given(rows, None if matrices is None else matrices[rows])
        stretch = float(np.linalg.norm(np.unique(everyone.magnifications, axis=0), 2, axis=(1, 2)).max())
        images = Images(self.stored.file, self.box.grid, structure.group.matrices, structure.mates, stretch)
        halves, choosing = [everyone.take(self.half_sets[rows] == number) for number in (1, 2)], True
        if mask is not None and structure.rotation.trace() > 3 - 1e-9:
            self.user_maps.check_masks(parts_of(work, images, [everyone], min(48, images.grid.size))[0].symmetric)
        if self.untested and structure.relaxed_from:
            choose = partial(first_mates, work, self.particles, self.stacks, structure, images, halves, self.options)
            halves, choosing = work.checkpoint("first-mates", choose)
            if not choosing:
                log.warning(
                    "No asymmetry was found under %s, so the mates are drawn at random and not chosen again.",
                    structure.relaxed_from,
                )
        refined = refine_poses(work, replace(images, choosing=choosing), halves, mask)
        export = MapExport(work, images, self.box, self.options.seed, self.options.b_factor_angstrom2)
        finished = export.run(refined, mask)
        if structure.relaxed_from:
            export.add_asymmetric_part(refined)
        for doubt in finished.entry["doubts"]:
            log.warning("No resolution is stated for %s. %s", structure.label, DOUBTS[doubt])
        alignment = joined(refined.state.halves)
        poses = alignment.poses(self.particles.poses[alignment.rows], structure.mates)
        return _Map(structure, finished, alignment, poses, np.concatenate(refined.fit))


def _result(
    particles: Particles, half_sets: np.ndarray, maps: list[_Map], found: list[Structure], left_out: np.ndarray
) -> Result:
    """Particles without a map keep their poses."""
    poses, origins, count = particles.poses.copy(), particles.origins_angstrom.copy(), len(particles)
    numbers, certainty, turns = np.zeros(count, int), np.zeros(count), np.zeros(count, np.float32)
    fit = np.isin(np.arange(count), np.concatenate([own.rows for own in found]))
    for number, own in enumerate(maps, 1):
        rows, moved = own.alignment.rows, own.alignment
        poses[rows], fit[rows], numbers[rows], certainty[rows] = (
            own.poses,
            own.fit,
            number * own.fit,
            moved.mate_probabilities,
        )
        origins[rows] += moved.shifts_angstrom
        turns[rows] = moved.turns_degrees
    columns = {labels.HALF_SET: half_sets, "symstatMap": numbers, "symstatUnfit": (~fit).astype(int)}
    if any(own.structure.relaxed_from for own in maps):
        columns["symstatMateProbability"] = certainty.round(4)
    usable = np.setdiff1d(np.arange(count), left_out)
    table, fit, numbers = Table(particles, poses, columns, origins).take(usable), fit[usable], numbers[usable]
    arrays = {"rows": usable, "maps": numbers, "half_sets": half_sets[usable], "turns_degrees": turns[usable]}
    arrays.update(conformations=fit.astype(np.int8), directions=table.poses[:, 2].astype(np.float32))
    result = Result("refine", {"warnings": []}, {"particles.star": table}, arrays)
    if not fit.all():
        result.tables.update({FIT: table.take(np.flatnonzero(fit)), "unfit.star": table.take(np.flatnonzero(~fit))})
    entries = [_add_map(result, own, number, len(maps) > 1) for number, own in enumerate(maps, 1)]
    small = [
        {"label": own.label, "particles": len(own.rows)} for own in found if not any(own is it.structure for it in maps)
    ]
    result.summary.update(
        maps[0].finished.entry, **describe_sorting(fit.astype(int), False), maps=entries, too_small=small
    )
    return result


def _add_map(result: Result, own: _Map, number: int, in_folder: bool) -> dict[str, Any]:
    """Returns its entry in the summary."""
    structure, folder = own.structure, f"map{number}" if in_folder else None
    result.arrays.update({f"{name}{number}": curve for name, curve in own.finished.curves.items()})
    for name, path in own.finished.files.items():
        if folder:
            result.files[f"{folder}/{name}"] = path
        if number == 1:
            result.files[name] = _twin(path) if folder else path
    if folder:
        chosen = np.flatnonzero(result.arrays["maps"] == number)
        result.tables[f"{folder}/particles.star"] = result.tables["particles.star"].take(chosen)
    return {
        "number": number,
        "label": structure.label,
        "folder": folder,
        "particles": int(own.fit.sum()),
        "symmetry": structure.group.symbol,
        "relaxed_from": structure.relaxed_from,
        "rotation": structure.rotation,
        **own.finished.entry,
    }


def _twin(path: Path) -> Path:
    """A copy, as a link would let a change to one file reach the other."""
    return shutil.copyfile(path, path.with_suffix(".twin"))
