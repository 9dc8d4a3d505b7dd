"""What `subunits` gives the user once it has found states."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import sample_of
from symstat.imaging.grid import Grid
from symstat.jobs.analysis import Analysis
from symstat.jobs.export_subunits import Labelled
from symstat.jobs.patch_passes import Refinement, refine_in_patches
from symstat.models.evidence.scorer import USED_BAND
from symstat.models.final.fit import Final
from symstat.models.final.labels import Task, counted_particles, fit_census, label, labelling_prior, varying
from symstat.models.final.linkage import Trait
from symstat.models.fitting.model import Model
from symstat.models.priors.amounts import Amounts
from symstat.models.priors.census import Census
from symstat.options import SubunitsOptions
from symstat.results.describe_states import describe_states
from symstat.results.folder import Result, Table, difference_name

_COMPARED_PARTICLES = 1000  # of each conformation
_SCALING_SUBUNITS = 6000  # give the maps' strength to about 2%


def export_states(
    analysis: Analysis, result: Result, final: Final, fine: Grid | None, options: SubunitsOptions, site: int
) -> Labelled:
    """Add the states' census and maps to a result that holds the input particles. The first `site` also sorts those."""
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
    few = tasks(images.rows[counted], _SCALING_SUBUNITS // len(copies))
    prior = work.checkpoint("prior", partial(labelling_prior, work, source, final, census, few))
    task, everyone = partial(label, source, final, prior), tasks(images.rows, len(images.rows))
    probabilities = np.concatenate(work.map_with_checkpoints("labels", task, everyone, "Classifying subunits"))
    _add_maps(result, prepared.symmetric_map_of(counted), final.model, prior.amplitude, census, finer)
    result.summary["still_conformations"] = []
    for number in still:
        state = _nearest_state(result, prepared.symmetric_map_of(conformations == number), prior.states)
        probabilities[conformations == number] = np.eye(prior.states)[state, :, None]
        result.summary["still_conformations"].append({"number": int(number), "state": state + 1})
    states, certainty = probabilities.argmax(axis=1).astype(np.int8), probabilities.max(axis=1)
    result.summary.update(describe_states(census, copies, states, certainty))

    if site == 1:
        _add_particles(result, final.model, census, states, probabilities, options)
    shares = census.calibration.shares
    amounts = Amounts(np.eye(len(shares))[:, 1:], shares, copies.neighbours)
    trait = Trait(
        final.model.with_maps(prior.amplitude * final.model.maps), amounts, np.arange(len(shares)).clip(0, 1.0)
    )
    return Labelled({"rlnClassNumber": states + 1, "symstatStateProbability": certainty}, trait)


def _add_particles(
    result: Result,
    model: Model,
    census: Census,
    states: np.ndarray,
    probabilities: np.ndarray,
    options: SubunitsOptions,
) -> None:
    """List each once, under the mate that puts its arrangement in the standard place unless its mate is kept."""
    copies, particles = model.copies, result.tables["particles.star"].particles
    parts = [copies.canonical(own) for own in np.array_split(states, len(states) // 5000 + 1)]
    operators, patterns = (np.concatenate(column) for column in zip(*parts))
    operators = 0 * operators if options.keep_mates else operators
    counts, certainty = (states > 0).sum(axis=1), probabilities.max(axis=1).prod(axis=1, dtype=float)
    columns = {"symstatCount": counts, "symstatArrangementProbability": certainty.round(4)}
    result.arrays.update(operators=operators, counts=counts, arrangement_probability=certainty)
    subsets = {f"count{count}.star": counts == count for count in options.counts or ()}
    if census.arrangements is not None:
        numbers = columns["symstatArrangement"] = census.arrangements.numbers_of(patterns) + 1
        columns["symstatArrangementLabel"] = np.array([own["label"] for own in result.summary["arrangements"]])[
            numbers - 1
        ]
        if not options.keep_mates:  # such a file holds particles that are all turned alike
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
    result.summary["patch_resolution_angstrom"] = None
    if finer is not None:
        pixel = finer.patches.grid.pixel_angstrom
        for number, (volume, fine) in enumerate(zip(volumes, by_state(finer.volumes[1:], finer.volumes[0])), 1):
            result.images[f"site{number}.mrc"] = finer.patches.round_site(volume, grid, fine)
            result.pixel_sizes_angstrom[f"site{number}.mrc"] = pixel
        result.summary["patch_resolution_angstrom"] = round(2 * pixel / USED_BAND, 1)
