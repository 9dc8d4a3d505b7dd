"""Fit the feature at a confirmed site: its density in each half set, its occupancy and its copies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.asymmetry.blobs import blob_widths_pixels
from symstat.asymmetry.copies import CopyModel, fit_copies
from symstat.asymmetry.estimation import empty_patch_sums, estimate_template
from symstat.asymmetry.feature import Feature
from symstat.asymmetry.judgement import Finding
from symstat.asymmetry.mates import fit_scale_and_occupancy, posteriors
from symstat.asymmetry.surroundings import Surroundings
from symstat.asymmetry.template import Template, turned_to_match
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.jobs.images import batch_size
from symstat.jobs.workspace import Arrays, Records, Workspace, joined, split
from symstat.symmetry import PointGroup

_SMALL_ROUNDS, _LARGE_ROUNDS = 3, 2
_SMALL_ROUND_Z = 12.0  # early rounds take as many particles as would test at this z-score
_CALIBRATION_PARTICLES = 2500  # per half
_MOST_PARTICLES = 10000  # per half and round, unless the search needed more
_COPY_PARTICLES = 1500


@dataclass(frozen=True)
class Residuals:
    """Reads whitened residuals, less the features that are already known, as far as searches and scores read them."""

    file: Records
    grid: Grid
    group: PointGroup
    symmetric: Projector
    surroundings: Surroundings
    known: tuple[Feature, ...] = ()

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residuals, ctfs, poses = self.file.read(rows)
        for feature in self.known:
            feature.remove(residuals, ctfs, poses)
        return residuals, ctfs, poses

    def feature(self, template: Template, occupancy: float) -> Feature:
        return Feature(template, occupancy, self.group, self.surroundings.ring_weights)

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return split(np.sort(rows), batch_size(self.grid))


@dataclass(frozen=True)
class Site:
    """`half_templates` were fitted on one half each, and `feature` is their mean. All three share one box."""

    feature: Feature
    half_templates: list[Template]
    finding: Finding
    copies: CopyModel
    ctf_power: np.ndarray

    @property
    def sign(self) -> int:
        return 1 if self.finding.candidate.height > 0 else -1


def ctf_power(source: Residuals, rows: np.ndarray) -> np.ndarray:
    """The mean whitened one, per shell."""
    return source.grid.shell_means((source.file.read(source.batches(rows[:250])[0])[1] ** 2).mean(axis=0))


def fit_features(
    work: Workspace, source: Residuals, parts: list[np.ndarray], finding: Finding, radius_angstrom: float | None
) -> list[Feature]:
    """One for each part of the particles. Each starts from the bare blob, so they share no noise."""
    grid, candidate = source.grid, finding.candidate
    sigma, sign = blob_widths_pixels(grid)[candidate.width], 1 if candidate.height > 0 else -1
    suited = min(max(3.5 * min(sigma, 2.6), 8, 45 / grid.pixel_angstrom), grid.size / 4)
    blob = Template.blob(candidate.position, sigma, (radius_angstrom or 0) / grid.pixel_angstrom or suited, grid)
    norm = np.sqrt(blob.shell_powers.mean(axis=0) @ ctf_power(source, parts[0]))
    features = [source.feature(blob.with_volume(blob.volume * candidate.height / norm), 0.5).ready()] * len(parts)
    small = max(int(finding.tested * (_SMALL_ROUND_Z / max(finding.z_score, 1)) ** 2), 500)
    most = max(_MOST_PARTICLES, finding.searched // 2)
    counts = [small] * _SMALL_ROUNDS + [2 * small] + [max(4 * small, _CALIBRATION_PARTICLES)] * (_LARGE_ROUNDS - 1)
    for count in work.executor.progress([min(count, most) for count in counts], "Fitting the feature"):
        tasks = [[(feature, rows) for rows in _parts(part[:count])] for feature, part in zip(features, parts)]
        results = iter([*work.executor.map(partial(_weigh_mates, source), [task for own in tasks for task in own])])
        updates = [(feature, [next(results) for _ in own]) for feature, own in zip(features, tasks)]
        features = list(work.executor.map_here(partial(_next_feature, sign), updates))
    return features


def fit_site(
    work: Workspace,
    source: Residuals,
    halves: list[np.ndarray],
    finding: Finding,
    radius_angstrom: float | None,
    seed: int,
) -> Arrays:
    group, power = source.group, ctf_power(source, halves[0])
    features = fit_features(work, source, halves, finding, radius_angstrom)
    first = features[0].template
    templates = [first, turned_to_match(features[1].template, first, group.matrices)]
    mean = first.with_volume((first.volume + templates[1].volume) / 2)
    rough = source.feature(mean, (features[0].occupancy + features[1].occupancy) / 2).ready()

    # A template fits its own images too well, so scale and occupancy come from the other half's.
    count = max(_CALIBRATION_PARTICLES, finding.searched)
    crossed = [(other, batch) for other, rows in zip(templates[::-1], halves) for batch in source.batches(rows[:count])]
    scored = joined([*work.executor.map(partial(_score_batch, source, rough, True), crossed, "Measuring occupancy")])
    scale, occupancy = fit_scale_and_occupancy(scored["scores"], scored["norms"])
    powers = [template.shell_powers.mean(axis=0) @ power for template in (*templates, mean)]
    mean = mean.with_volume(mean.volume * scale * (powers[0] + powers[1]) / 2 / powers[2])

    feature = source.feature(mean, occupancy)
    sample = source.batches(np.concatenate([rows[-_COPY_PARTICLES // 2 :] for rows in halves]))
    plain = joined(
        [*work.executor.map(partial(_score_batch, source, feature, False), [(mean, batch) for batch in sample])]
    )
    by_copy = feature.copy_scores(plain["scores"], plain["norms"], power, plain["poses"])
    copies = fit_copies(by_copy, 1.0, occupancy, seed, work.executor.threads)
    return {
        "volumes": np.stack([mean.volume, *(scale * template.volume for template in templates)]),
        "centre": mean.centre,
        "numbers": np.array([mean.radius, occupancy, copies.scale]),
        "distribution": copies.distribution,
        "ctf_power": power,
    }


def restored_site(fitted: Arrays, finding: Finding, source: Residuals) -> Site:
    radius, occupancy, copy_scale = fitted["numbers"].tolist()
    mean, *halves = (Template(volume, fitted["centre"], radius, source.grid) for volume in fitted["volumes"])
    copies = CopyModel(copy_scale, fitted["distribution"])
    return Site(source.feature(mean, occupancy).ready(), halves, finding, copies, fitted["ctf_power"])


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
            scorer = feature.scorer(residuals[rows], ctfs[rows], poses[rows])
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
    return replace(
        feature, template=estimate_template(feature.template, sign, two_sums), occupancy=max(occupancy, 0.05)
    ).ready()


def _score_batch(source: Residuals, feature: Feature, restored: bool, task: tuple[Template, np.ndarray]) -> Arrays:
    template, rows = task
    residuals, ctfs, poses = source.read(rows)
    if restored:
        feature.restore(residuals, ctfs, poses)
    scores, norms = feature.score_mates(residuals, ctfs, poses, [template])
    return {"scores": scores[0], "norms": norms[0], "poses": poses}
