"""The evidence for one compact map, from a small patch of the image round each mate.

Under icosahedral symmetry that takes a third of the time of 60 whole projections, which decides the time of a large
set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.imaging.spectra import Whitened
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.scorer import MateScorer
from symstat.models.evidence.template import Template, stored_views
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class PatchedMap:
    """A compact map as a template. `powers` is (2, views, shells): its power, and its overlap with the average of its
    copies."""

    template: Template
    powers: np.ndarray
    band: Band
    group: PointGroup

    @staticmethod
    def of(template: Template, own: Projector, average: Projector, band: Band, group: PointGroup) -> PatchedMap:
        """Combine the template with the projectors of the map and of its average, which are on the band's grid."""
        spectra = np.stack([projector.project(stored_views()[0]) for projector in (own, average)])
        powers = np.zeros((*spectra.shape[:2], band.grid.size // 2), np.float32)
        powers[..., : band.inner.size // 2] = 2 * (spectra * spectra[0].conj()).real @ band.inner.shell_members
        _ = template.patches  # before threads race to make them
        return PatchedMap(template, powers, band, group)

    def correlate(self, scorer: MateScorer) -> np.ndarray:
        """Return the (3, N, mates) scores, squared norms and overlaps with the average."""
        return scorer.correlate(self.template, self.template.patches[None], self.powers)

    def evidence(self, batch: Whitened, ring_weights: np.ndarray | None) -> Evidence:
        """Return the evidence of each image at its own pose. The weights are those of `MateScorer`."""
        residuals, ctfs, parts = self.band.cut(batch.residuals), self.band.cut(batch.ctfs), []
        for rows in cache_sized(len(ctfs)):
            mates = batch.poses[rows, None] @ self.group.matrices
            parts.append(self.correlate(MateScorer(residuals[rows], ctfs[rows], mates, self.band, ring_weights)))
        scores, norms, shared = np.concatenate(parts, axis=1)
        return Evidence.of_single_terms(scores, norms, shared[..., None])
