"""What `subunits` gives the user once it has found states."""

from __future__ import annotations

from functools import partial
from typing import Iterator

import numpy as np

from symstat.batches import sample_of, split
from symstat.imaging.grid import Grid
from symstat.io import Particles, labels
from symstat.jobs.analysis import Analysis
from symstat.jobs.extraction import Subparticles, extract
from symstat.jobs.patch_passes import Refinement, refine_in_patches
from symstat.models.evidence.scorer import USED_BAND
from symstat.models.final.fit import Final
from symstat.models.final.labels import Task, counted_particles, fit_census, label, labelling_prior, varying
from symstat.models.final.regions import region_mask
from symstat.models.fitting.model import Model
from symstat.models.fitting.update import SAMPLED_SUBUNITS
from symstat.models.priors.census import Census
from symstat.options import SubunitsOptions
from symstat.results.describe_states import describe_states
from symstat.results.folder import Result, Table, difference_name
from symstat.symmetry import PointGroup

_ROWS_AT_ONCE = 100_000
_COMPARED_PARTICLES = 1000  # of each conformation


def export_states(
    analysis: Analysis, result: Result, final: Final, fine: Grid | None, options: SubunitsOptions
) -> None:
    """Add the states, their census, the maps and the particle sets to a result that holds the input particles."""
    work, source, prepared = analysis.work, analysis.source, analysis.prepared
    images, copies, seed = prepared.images, final.model.copies, options.seed
    finer = refine_in_patches(analysis, final, fine) if fine else None

    def tasks(rows: np.ndarray, most: int) -> list[Task]:
        return [
            Task(own, images.half_sets[own], finer.evidence.take(np.searchsorted(images.rows, own)) if finer else None)
            for own in images.batches(sample_of(rows, most, seed))
        ]

    # In another conformation the subunits may all be alike. Counting those would make up a coupling.
    conformations = prepared.sorted.labels[prepared.sorted.fit]
    still = np.unique(conformations) if prepared.sorted.distinct else np.zeros(0, int)
    if len(still):
        samples = [tasks(images.rows[conformations == number], _COMPARED_PARTICLES) for number in still]
        still = still[~varying(work, source, final, samples)]
    counted = ~np.isin(conformations, still)
    many = tasks(images.rows[counted], counted_particles(final.model))
    census = work.checkpoint("census", partial(fit_census, work, source, final, many))
    few = tasks(images.rows[counted], SAMPLED_SUBUNITS // len(copies))
    prior = work.checkpoint("prior", partial(labelling_prior, work, source, final, census, few))
    task, everyone = partial(label, source, final, prior), tasks(images.rows, len(images.rows))
    probabilities = np.concatenate(work.map_with_checkpoints("labels", task, everyone, "Classifying subunits"))
    _add_maps(result, prepared.symmetric_map_of(counted), final.model, prior.amplitude, census, finer)
    result.summary["still_conformations"] = []
    for number in still:
        state = _nearest_state(result, prepared.symmetric_map_of(conformations == number), options.states)
        probabilities[conformations == number] = np.eye(options.states)[state, :, None]
        result.summary["still_conformations"].append({"number": int(number), "state": state + 1})
    states, certainty = probabilities.argmax(axis=1).astype(np.int8), probabilities.max(axis=1)
    result.summary.update(describe_states(census, copies, states, certainty))

    half_sets = images.half_sets[images.rows]
    by_mate = states[:, copies.copy_of_mate] + 1, certainty[:, copies.copy_of_mate]
    result.arrays.update(states=by_mate[0], state_probability=by_mate[1], half_sets=half_sets)
    found = prepared.sorted  # the subunits of unfit particles are listed too, with the state 0
    expanded = images.half_sets[found.rows], *map(found.spread, by_mate)
    result.long_tables["subunits.star"] = partial(
        _expanded, analysis.particles.take(found.rows), copies.group, *expanded
    )
    _add_particles(result, final.model, census, states, probabilities, options.counts or ())
    if options.extract:
        wanted = np.isin(states + 1, options.extract_states or range(1, options.states + 1))
        owners, own = np.nonzero(wanted)
        columns = {**_state_columns(states[wanted] + 1, certainty[wanted]), labels.HALF_SET: half_sets[owners]}
        chosen = Subparticles(images.rows[owners], copies.group.matrices, copies.cosets[own, 0], columns)
        extract(analysis, result, chosen, copies.centre_angstrom, options)


def _state_columns(states: np.ndarray, certainty: np.ndarray) -> dict[str, np.ndarray]:
    return {"rlnClassNumber": states.ravel(), "symstatStateProbability": certainty.ravel().astype(float).round(4)}


def _expanded(
    particles: Particles, group: PointGroup, half_sets: np.ndarray, states: np.ndarray, certainty: np.ndarray
) -> Iterator[Table]:
    for rows in split(np.arange(len(particles)), _ROWS_AT_ONCE // group.order):
        columns = {
            **_state_columns(states[rows], certainty[rows]),
            labels.HALF_SET: half_sets[rows].repeat(group.order),
        }
        poses = (particles.poses[rows, None] @ group.matrices).reshape(-1, 3, 3)
        yield Table(particles.take(rows.repeat(group.order)), poses, columns)


def _add_particles(
    result: Result,
    model: Model,
    census: Census,
    states: np.ndarray,
    probabilities: np.ndarray,
    wanted_counts: tuple[int, ...],
) -> None:
    """Each once, under the mate that puts its arrangement in the standard place."""
    copies, particles = model.copies, result.tables["particles.star"].particles
    parts = [copies.canonical(own) for own in np.array_split(states, len(states) // 5000 + 1)]
    operators, patterns = (np.concatenate(column) for column in zip(*parts))
    counts, certainty = (states > 0).sum(axis=1), probabilities.max(axis=1).prod(axis=1, dtype=float)
    columns = {"symstatCount": counts, "symstatArrangementProbability": certainty.round(4)}
    result.arrays.update(operators=operators, counts=counts, arrangement_probability=certainty)
    subsets = {f"count{count}.star": counts == count for count in wanted_counts}
    if census.arrangements is not None:
        numbers = columns["symstatArrangement"] = census.arrangements.numbers_of(patterns) + 1
        subsets.update({f"arrangement{number}.star": numbers == number for number in np.unique(numbers)})
        result.arrays["arrangements"] = numbers
        for entry in result.summary["arrangements"]:
            entry["particles"] = int((numbers == entry["number"]).sum())
    table = Table(particles, particles.poses @ copies.group.matrices[operators], columns)
    result.tables["particles.star"] = table
    for name, chosen in subsets.items():
        if chosen.any():
            result.tables[name] = table.take(np.flatnonzero(chosen))
        else:
            result.warn(f"No particle has that count, so {name} is not written.")


def _nearest_state(result: Result, volume: np.ndarray, states: int) -> int:
    """The state, from 0, whose map is most like this one round the site."""
    gaps = [(volume - result.images[f"state{state + 1}.mrc"]) * result.images["mask.mrc"] for state in range(states)]
    return int(np.argmin([gap.var() for gap in gaps]))


def _add_maps(
    result: Result, symmetric: np.ndarray, model: Model, amplitude: float, census: Census, finer: Refinement | None
) -> None:
    """A state's map is the symmetric one with that state on the site."""
    shares, grid = census.calibration.shares, model.grid

    def by_state(changes: np.ndarray, mean: np.ndarray) -> np.ndarray:
        changes = np.concatenate([0 * changes[:1], np.float32(amplitude) * changes])
        return mean + changes - np.tensordot(shares, changes, 1).astype(np.float32)

    maps = model.at_size(grid.size).maps
    volumes = by_state(maps, symmetric)
    for number, volume in enumerate(volumes, 1):
        result.images[f"state{number}.mrc"] = volume
        if number > 1:
            result.images[difference_name(number)] = volume - volumes[0]
    result.images["mask.mrc"] = region_mask(np.sqrt((maps**2).sum(axis=0)), grid)
    result.summary["patch_resolution_angstrom"] = None
    if finer is not None:
        pixel = finer.patches.grid.pixel_angstrom
        for number, (volume, fine) in enumerate(zip(volumes, by_state(finer.volumes[1:], finer.volumes[0])), 1):
            result.images[f"site{number}.mrc"] = finer.patches.round_site(volume, grid, fine)
            result.pixel_sizes_angstrom[f"site{number}.mrc"] = pixel
        result.summary["patch_resolution_angstrom"] = round(2 * pixel / USED_BAND, 1)
