"""Fit the feature at a confirmed site: its density in each half set, its occupancy and its copies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.models.blobs import blob_widths_pixels
from symstat.models.em import fit_models
from symstat.models.interface import Scheduler
from symstat.models.judgement import Judgement
from symstat.models.local import thresholds
from symstat.models.local.copies import CopyModel, fit_copies
from symstat.models.local.feature import Feature
from symstat.models.local.mates import fit_scale_and_occupancy
from symstat.models.local.model import LocalModel
from symstat.models.local.search import Candidate, search_spacing_pixels
from symstat.models.local.template import Template, rotated_to_match
from symstat.models.source import Residuals
from symstat.models.testing import held_out_test


@dataclass(frozen=True)
class Finding:
    """A candidate, how many images found and tested it, its z-score against decoys, and what that came to."""

    candidate: Candidate
    searched: int
    tested: int
    z_score: float
    judgement: Judgement


@dataclass(frozen=True)
class Site:
    """`half_templates` were fitted on one half each, and `feature` is their mean. All three share one box.

    `ctf_power` is the mean squared whitened CTF of each shell.
    """

    feature: Feature
    half_templates: list[Template]
    finding: Finding
    copies: CopyModel
    ctf_power: np.ndarray

    @property
    def sign(self) -> int:
        return self.finding.candidate.sign


@dataclass(frozen=True)
class _Scored:
    scores: np.ndarray
    norms: np.ndarray
    poses: np.ndarray


def fit_from_blob(
    run: Scheduler, source: Residuals, parts: list[np.ndarray], finding: Finding, radius_angstrom: float | None
) -> list[LocalModel]:
    """One model for each part of the shuffled rows. Each starts from the bare blob, so they share no noise."""
    grid, candidate = source.grid, finding.candidate
    sigma = blob_widths_pixels(grid)[candidate.width]
    least = max(thresholds.LEAST_RADIUS, thresholds.LEAST_RADIUS_ANGSTROM / grid.pixel_angstrom)
    suited = min(max(thresholds.RADIUS_PER_SIGMA * min(sigma, thresholds.WIDEST_SIGMA), least), grid.size / 4)
    blob = Template.blob(candidate.position, sigma, (radius_angstrom or 0) / grid.pixel_angstrom or suited, grid)
    norm = np.sqrt(blob.shell_powers.mean(axis=0) @ source.ctf_power(parts[0]))
    feature = _feature(source, blob.with_volume(blob.volume * candidate.height / norm), 0.5).ready()
    enough = int(finding.tested * (thresholds.SMALL_ROUND_Z / max(finding.z_score, 1)) ** 2)
    small, most = max(enough, thresholds.LEAST_ROUND_PARTICLES), max(thresholds.MOST_PARTICLES, finding.searched // 2)
    counts = [small] * thresholds.SMALL_ROUNDS + [2 * small, max(4 * small, thresholds.CALIBRATION_PARTICLES)]
    models = [LocalModel(feature, candidate.sign)] * len(parts)
    return fit_models(run, source, models, parts, [min(count, most) for count in counts], "Fitting the feature")


def _fit_among_neighbours(
    run: Scheduler,
    source: Residuals,
    halves: list[np.ndarray],
    finding: Finding,
    radius_angstrom: float | None,
    seed: int,
) -> list[LocalModel]:
    """Neighbours draw the search outwards, and a template that starts too far out learns them.

    So the fit also starts further in. Likelihood would reward the neighbours, so each half's decoys judge the other's.
    """
    candidate, spacing = finding.candidate, search_spacing_pixels(source.grid)
    distance = float(np.linalg.norm(candidate.position))

    def fitted(steps: int) -> list[LocalModel]:
        start = replace(candidate, position=candidate.position * (1 - steps * spacing / distance))
        return fit_from_blob(run, source, halves, replace(finding, candidate=start), radius_angstrom)

    def evidence(models: list[LocalModel]) -> float:
        crossed = zip((replace(model, decoys=thresholds.START_DECOYS) for model in models), halves[::-1])
        return sum(held_out_test(run, source, *pair, finding.tested, lambda _: True, seed).decoys for pair in crossed)

    return max(map(fitted, range(min(thresholds.INWARD_STARTS, int(distance / spacing)) + 1)), key=evidence)


def fit_site(
    run: Scheduler,
    source: Residuals,
    halves: list[np.ndarray],
    finding: Finding,
    radius_angstrom: float | None,
    seed: int,
) -> Site:
    """From the shuffled rows of both half sets. Without a radius, one is chosen that suits the blob."""
    ctf_power = source.ctf_power(halves[0])
    fit = partial(_fit_among_neighbours, seed=seed) if source.surroundings.crowded else fit_from_blob
    features = [model.feature for model in fit(run, source, halves, finding, radius_angstrom)]
    first = features[0].template
    templates = [first, rotated_to_match(features[1].template, first, source.group.matrices)]
    mean = first.with_volume((first.volume + templates[1].volume) / 2)
    rough = _feature(source, mean, (features[0].occupancy + features[1].occupancy) / 2).ready()

    # A template fits its own images too well, so scale and occupancy come from the other half's.
    count = max(thresholds.CALIBRATION_PARTICLES, finding.searched)
    crossed = [(other, batch) for other, rows in zip(templates[::-1], halves) for batch in source.batches(rows[:count])]
    scored = joined(run.map(partial(_score_batch, source, rough, True), crossed, "Measuring occupancy"))
    scale, occupancy = fit_scale_and_occupancy(scored.scores, scored.norms)
    powers = [template.shell_powers.mean(axis=0) @ ctf_power for template in (*templates, mean)]
    mean = mean.with_volume(mean.volume * scale * (powers[0] + powers[1]) / 2 / powers[2])

    feature = _feature(source, mean, occupancy)
    sample = source.batches(np.concatenate([rows[-thresholds.COPY_PARTICLES // 2 :] for rows in halves]))
    plain = joined(run.map(partial(_score_batch, source, feature, False), [(mean, batch) for batch in sample]))
    copies = fit_copies(feature.copy_scores(plain.scores, plain.norms, ctf_power, plain.poses), occupancy, seed)
    return Site(
        feature, [mean.with_volume(scale * template.volume) for template in templates], finding, copies, ctf_power
    )


def _feature(source: Residuals, template: Template, occupancy: float) -> Feature:
    return Feature(template, occupancy, source.group, source.surroundings.ring_weights)


def _score_batch(source: Residuals, feature: Feature, restored: bool, task: tuple[Template, np.ndarray]) -> _Scored:
    template, batch = task[0], source.read(task[1])
    if restored:
        feature.restore(*batch)
    scores, norms = feature.score_mates(*batch, [template])
    return _Scored(scores[0], norms[0], batch.poses)
