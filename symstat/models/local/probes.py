"""A candidate as the held-out tests first see it: as a blob."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.outline import within_at
from symstat.models.blobs import BLOB_BAND
from symstat.models.interface import Scores
from symstat.models.local import thresholds
from symstat.models.local.search import Candidate
from symstat.models.surroundings import Surroundings, capped
from symstat.symmetry import PointGroup


def projected_copies(poses: np.ndarray, group: PointGroup, position: np.ndarray) -> np.ndarray:
    """(..., G, 2) where each copy of a position lies in the image."""
    return (group.matrices @ position) @ poses[..., :2, :].swapaxes(-1, -2)


@dataclass(frozen=True)
class BlobProbe:
    candidate: Candidate
    group: PointGroup
    surroundings: Surroundings
    decoys: int = thresholds.BLOB_DECOYS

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
        positions = projected_copies(poses, self.group, self.candidate.position)
        x, y = np.moveaxis(np.rint(positions).astype(int) + size // 2, -1, 0)
        at_copies = np.take_along_axis(values.reshape(len(poses), self.decoys, 1, -1), y * size + x, axis=3)
        correlations = height * capped(at_copies)
        norms = (height * spread.reshape(len(poses), self.decoys, 1, 1)) ** 2
        weights = [
            np.ones_like(correlations),
            *([] if outlines is None else [within_at(outlines[:, :, None], positions)]),
        ]
        return [Scores(correlations * weight, norms * weight**2 / 2, at_copies) for weight in weights]
