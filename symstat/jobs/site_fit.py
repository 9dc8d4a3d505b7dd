"""Fit the feature at a confirmed site: its density in each half set, its occupancy and its copies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.asymmetry import search
from symstat.asymmetry.copies import CopyModel, fit_copies
from symstat.asymmetry.estimation import empty_patch_sums, estimate_template
from symstat.asymmetry.feature import Feature, score_mates
from symstat.asymmetry.mates import fit_scale_and_occupancy, posteriors
from symstat.asymmetry.scorer import MateScorer
from symstat.asymmetry.template import Template, turned_to_match
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.jobs.images import batch_size
from symstat.jobs.workspace import Arrays, RecordFile, Workspace, joined, split
from symstat.options import LocateOptions
from symstat.symmetry import PointGroup

_SMALL_ROUNDS, _LARGE_ROUNDS = 3, 2
_SMALL_ROUND_Z = 12.0  # early rounds take as many particles as would test at this z-score
_CALIBRATION_PARTICLES = 2500  # per half
_MOST_PARTICLES = 10000  # per half and round
_COPY_PARTICLES = 1500


@dataclass(frozen=True)
class Residuals:
    """Reads whitened residuals, less the features that are already known, as far as searches and scores read them."""

    file: RecordFile
    grid: Grid
    group: PointGroup
    symmetric: Projector
    known: tuple[Feature, ...] = ()

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residuals, ctfs, poses = self.file.read(rows)
        for feature in self.known:
            feature.remove(residuals, ctfs, poses)
        return residuals, ctfs, poses

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return split(np.sort(rows), batch_size(self.grid))


@dataclass(frozen=True)
class Site:
    """`half_templates` were fitted on one half each, and `feature` is their mean. All three share one box."""

    feature: Feature
    half_templates: list[Template]
    sign: int
    z_score: float
    p_value: float
    copies: CopyModel
    ctf_power: np.ndarray


def fit_site(
    work: Workspace, source: Residuals, halves: list[np.ndarray], found: Arrays, options: LocateOptions
) -> Arrays:
    grid, group, searched = source.grid, source.group, int(found["searched"])
    sigma, height = search.BLOBS[int(found["blob"])]
    suited = min(max(3.5 * sigma, 8, 45 / grid.pixel_angstrom), grid.size / 4)
    radius = options.feature_radius_angstrom / grid.pixel_angstrom if options.feature_radius_angstrom else suited
    ctf_power = grid.shell_means((source.file.read(source.batches(halves[0][:250])[0])[1] ** 2).mean(axis=0))
    blob = Template.blob(found["position"], sigma, radius, grid)
    blob = blob.with_volume(blob.volume * height / np.sqrt(blob.shell_powers.mean(axis=0) @ ctf_power))

    # Each half starts from the bare blob and sees only its own images, so the halves share no noise.
    features = [Feature(blob, 0.5, group).ready()] * 2
    small = max(int(found["tested"] * (_SMALL_ROUND_Z / max(float(found["z_score"]), 1)) ** 2), 500)
    counts = [small] * _SMALL_ROUNDS + [2 * small] + [max(4 * small, _CALIBRATION_PARTICLES)] * (_LARGE_ROUNDS - 1)
    for count in work.executor.progress([min(count, _MOST_PARTICLES) for count in counts], "Fitting the feature"):
        parts = [(feature, part) for feature, rows in zip(features, halves) for part in _parts(rows[:count])]
        results = list(work.executor.map(partial(_weigh_mates, source), parts))
        middle = len(_parts(halves[0][:count]))
        updates = [(features[0], results[:middle]), (features[1], results[middle:])]
        features = list(work.executor.map_here(partial(_next_feature, 1 if height > 0 else -1), updates))
    first = features[0].template
    templates = [first, turned_to_match(features[1].template, first, group.matrices)]
    mean = first.with_volume((first.volume + templates[1].volume) / 2)
    rough = Feature(mean, (features[0].occupancy + features[1].occupancy) / 2, group).ready()

    # A template fits its own images too well, so scale and occupancy come from the other half's.
    count = max(_CALIBRATION_PARTICLES, searched)
    crossed = [(other, batch) for other, rows in zip(templates[::-1], halves) for batch in source.batches(rows[:count])]
    scored = joined([*work.executor.map(partial(_score_batch, source, rough), crossed, "Measuring occupancy")])
    scale, occupancy = fit_scale_and_occupancy(scored["scores"], scored["norms"])
    powers = [template.shell_powers.mean(axis=0) @ ctf_power for template in (*templates, mean)]
    mean = mean.with_volume(mean.volume * scale * (powers[0] + powers[1]) / 2 / powers[2])

    feature = Feature(mean, occupancy, group)
    sample = source.batches(np.concatenate([rows[-_COPY_PARTICLES // 2 :] for rows in halves]))
    plain = joined([*work.executor.map(partial(_score_batch, source, None), [(mean, batch) for batch in sample])])
    by_copy = feature.copy_scores(plain["scores"], plain["norms"], ctf_power, plain["poses"])
    copies = fit_copies(by_copy, 1.0, occupancy, options.seed, work.executor.threads)
    return {
        "volumes": np.stack([mean.volume, *(scale * template.volume for template in templates)]),
        "centre": mean.centre,
        "numbers": np.array([radius, occupancy, copies.scale]),
        "distribution": copies.distribution,
        "ctf_power": ctf_power,
    }


def restored_site(fitted: Arrays, found: Arrays, source: Residuals) -> Site:
    radius, occupancy, copy_scale = fitted["numbers"].tolist()
    mean, *halves = (Template(volume, fitted["centre"], radius, source.grid) for volume in fitted["volumes"])
    return Site(
        Feature(mean, occupancy, source.group).ready(),
        halves,
        1 if search.BLOBS[int(found["blob"])][1] > 0 else -1,
        float(found["z_score"]),
        float(found["p_value"]),
        CopyModel(copy_scale, fitted["distribution"]),
        fitted["ctf_power"],
    )


def _parts(rows: np.ndarray) -> list[np.ndarray]:
    """An even number of tasks, as alternate ones make the two sets whose agreement filters the template."""
    return [np.sort(part) for part in np.array_split(rows, 2 * min(len(rows) // 1500 + 1, 8))]


def _weigh_mates(source: Residuals, task: tuple[Feature, np.ndarray]) -> Arrays:
    """The expectation step: patches summed with each mate's probability."""
    feature, part = task
    template, parts = feature.template, []
    sums = empty_patch_sums(template)
    for batch in source.batches(part):
        residuals, ctfs, poses = source.read(batch)
        feature.restore(residuals, ctfs, poses)
        for rows in cache_sized(len(batch)):
            scorer = MateScorer(residuals[rows], ctfs[rows], poses[rows, None] @ source.group.matrices, source.grid)
            scores, norms = scorer.correlate(template, template.patches[None], template.shell_powers[None])[:, 0]
            mates, present, _ = posteriors(scores, norms, 1.0, feature.occupancy)
            scorer.gather(template, mates * present[:, None], sums)
            parts.append({"scores": scores, "norms": norms})
    return {**joined(parts), "sums": sums[None]}


def _next_feature(sign: int, update: tuple[Feature, list[Arrays]]) -> Feature:
    """The maximisation step."""
    feature, results = update[0], joined(update[1])
    two_sums = results["sums"].reshape(-1, 2, *results["sums"].shape[1:]).sum(axis=0)
    occupancy = fit_scale_and_occupancy(results["scores"], results["norms"])[1]
    return Feature(estimate_template(feature.template, sign, two_sums), max(occupancy, 0.05), feature.group).ready()


def _score_batch(source: Residuals, averaged: Feature | None, task: tuple[Template, np.ndarray]) -> Arrays:
    template, rows = task
    residuals, ctfs, poses = source.read(rows)
    if averaged is not None:
        averaged.restore(residuals, ctfs, poses)
    scores, norms = score_mates(residuals, ctfs, poses, source.group, [template])
    return {"scores": scores[0], "norms": norms[0], "poses": poses}
