"""The local feature as a model: what the EM loop fits and the held-out tests try."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterable, Sequence

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.outline import within_at
from symstat.imaging.resample import cache_sized
from symstat.imaging.spectra import Whitened
from symstat.models.interface import Scores
from symstat.models.local import thresholds
from symstat.models.local.estimation import empty_patch_sums, estimate_template
from symstat.models.local.feature import Feature
from symstat.models.local.mates import fit_scale_and_occupancy, posteriors
from symstat.models.local.probes import projected_copies
from symstat.models.local.scorer import USED_BAND, MateScorer


@dataclass(frozen=True)
class PatchSums:
    """Image patches summed by view with each mate's probability, and the (N, G) correlations and squared norms."""

    patches: np.ndarray
    scores: np.ndarray
    norms: np.ndarray


@dataclass(frozen=True)
class LocalModel:
    """`sign` is 1 for added density and -1 for missing."""

    feature: Feature
    sign: int
    decoys: int = thresholds.TEMPLATE_DECOYS

    @property
    def band(self) -> Band:
        return self.feature.template.grid.band(USED_BAND)

    def log_likelihoods(self, batch: Whitened) -> np.ndarray:
        feature, band = self.feature, self.band
        # Unlike the symmetric particle, both a bare one and a carrier lack the feature's average.
        average = feature.average.project(batch.poses, band.kept) * band.cut(batch.ctfs)
        lacking = (2 * band.cut(batch.residuals).conj() * average + np.abs(average) ** 2).real.sum(axis=1)
        feature.restore(*batch)
        scores, norms = feature.score_mates(*batch, [feature.template], tempered=False)
        return posteriors(scores[0], norms[0], 1.0, feature.occupancy)[2] - lacking

    def gather(self, batches: Iterable[Whitened], own_set: int) -> PatchSums:
        feature, template, found = self.feature, self.feature.template, []
        sums = empty_patch_sums(template)
        for residuals, ctfs, poses in batches:
            feature.restore(residuals, ctfs, poses)
            for rows in cache_sized(len(poses)):
                scorer = feature.scorer(residuals[rows], ctfs[rows], poses[rows])
                found.append(scorer.correlate(template, template.patches[None], template.shell_powers[None])[:, 0])
                mates, present, _ = posteriors(found[-1][0], found[-1][1], 1.0, feature.occupancy)
                scorer.gather(template, mates * present[:, None], sums)
        return PatchSums(sums, *np.concatenate(found, axis=1))

    def updated(self, sums: Sequence[PatchSums]) -> LocalModel:
        two_sums = np.stack([part.patches for part in sums]).reshape(-1, 2, *sums[0].patches.shape).sum(axis=0)
        scores, norms = np.concatenate([part.scores for part in sums]), np.concatenate([part.norms for part in sums])
        occupancy = max(fit_scale_and_occupancy(scores, norms)[1], thresholds.LEAST_OCCUPANCY)
        template = estimate_template(self.feature.template, self.sign, two_sums)
        return replace(self, feature=replace(self.feature, template=template, occupancy=occupancy).ready())

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        template, group, shape = self.feature.template, self.feature.group, (*poses.shape[:3], -1)
        looked_for = template, template.patches[None], template.shell_powers[None]
        true, mates = poses[:, 0, 0], (poses[..., None, :, :] @ group.matrices).reshape(-1, 2 * group.order, 3, 3)
        # The residuals lack the feature's average, whose overlap with each mate is the same under a decoy.
        average = self.feature.average.project(true, self.band.kept) * ctfs
        overlaps, norms = MateScorer(
            average, ctfs, true[:, None] @ group.matrices, self.band, self.feature.ring_weights
        ).correlate(*looked_for)
        penalties = np.broadcast_to((norms[0] / 2 - overlaps[0])[:, None, None], (*shape[:3], group.order))
        scorer = MateScorer(
            np.concatenate(residuals), ctfs.repeat(self.decoys, axis=0), mates, self.band, self.feature.ring_weights
        )
        regions = [Scores(scorer.correlate(*looked_for)[0, 0].reshape(shape), penalties)]
        if outlines is not None:
            scorer.keep_within(np.concatenate(outlines))
            weights = within_at(outlines[:, :, None], projected_copies(poses, group, template.centre))
            regions.append(Scores(scorer.correlate(*looked_for)[0, 0].reshape(shape) * weights, penalties * weights))
        return regions
