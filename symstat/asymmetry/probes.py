"""A local feature as the held-out tests see it: first as a blob, then with its fitted shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.asymmetry.blobs import BLOB_BAND
from symstat.asymmetry.feature import Feature
from symstat.asymmetry.held_out import Scores
from symstat.asymmetry.scorer import USED_BAND, MateScorer
from symstat.asymmetry.search import Candidate
from symstat.asymmetry.surroundings import Surroundings
from symstat.imaging.grid import Band
from symstat.imaging.outline import within_at
from symstat.symmetry import PointGroup


def _places(poses: np.ndarray, group: PointGroup, position: np.ndarray) -> np.ndarray:
    """(..., G, 2) where each copy of a position lies in the image."""
    return (group.matrices @ position) @ poses[..., :2, :].swapaxes(-1, -2)


@dataclass(frozen=True)
class BlobProbe:
    candidate: Candidate
    group: PointGroup
    surroundings: Surroundings
    decoys: int = 8

    @property
    def band(self) -> Band:
        return self.surroundings.grid.band(BLOB_BAND)

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        size, height = self.surroundings.grid.size, np.float32(self.candidate.height)
        values, spread = self.surroundings.blob_scores(
            np.concatenate(residuals), ctfs.repeat(self.decoys, axis=0), self.candidate.width
        )
        places = _places(poses, self.group, self.candidate.position)
        x, y = np.moveaxis(np.rint(places).astype(int) + size // 2, -1, 0)
        correlations = height * np.take_along_axis(values.reshape(len(poses), self.decoys, 1, -1), y * size + x, axis=3)
        norms = (height * spread.reshape(len(poses), self.decoys, 1, 1)) ** 2
        weights = [np.ones_like(correlations), *([] if outlines is None else [within_at(outlines[:, :, None], places)])]
        return [Scores(correlations * weight, norms * weight**2 / 2) for weight in weights]


@dataclass(frozen=True)
class TemplateProbe:
    feature: Feature
    decoys: int = 4

    @property
    def band(self) -> Band:
        return self.feature.template.grid.band(USED_BAND)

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
            weights = within_at(outlines[:, :, None], _places(poses, group, template.centre))
            regions.append(Scores(scorer.correlate(*looked_for)[0, 0].reshape(shape) * weights, penalties * weights))
        return regions
