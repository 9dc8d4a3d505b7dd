"""A fitted feature: its site among the symmetry axes, and what it says about a batch of residual images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.models.local import thresholds
from symstat.models.local.copies import copy_evidence, overlap_profile
from symstat.models.local.mates import posteriors
from symstat.models.local.scorer import USED_BAND, MateScorer
from symstat.models.local.template import Template
from symstat.models.states.posterior import Evidence
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Feature:
    """A template on its true scale, carried by a fraction of the particles. `ring_weights` are those of
    `MateScorer`."""

    template: Template
    occupancy: float
    group: PointGroup
    ring_weights: np.ndarray | None = None

    @cached_property
    def average(self) -> Projector:
        return Projector(self.occupancy * self.template.in_particle(self.group.matrices), self.template.grid)

    @cached_property
    def _single(self) -> Projector:
        return Projector(self.template.in_particle(self.group.matrices[:1]), self.template.grid)

    def ready(self) -> Feature:
        """Fill the caches once, before threads race to do it."""
        _ = self.average.fourier_volume(False), self.template.shell_powers
        return self

    @cached_property
    def stabiliser(self) -> np.ndarray:
        """The operators that leave the site in place: more than one if it is on an axis."""
        centre = self.template.centre
        if np.linalg.norm(centre) <= thresholds.ON_AXIS:
            return np.arange(self.group.order)
        axis = self.group.nearest_axis(centre)[0]
        on_axis = np.linalg.norm(np.cross(axis, centre)) <= thresholds.ON_AXIS
        return self.group.stabiliser(axis, 1e-6) if on_axis else np.zeros(1, int)

    @cached_property
    def site_of_mate(self) -> np.ndarray:
        """(G,) which of the site's distinct copies each operator leads to; the identity leads to copy 0."""
        matrices = self.group.matrices
        cosets = matrices @ matrices[self.stabiliser].sum(axis=0)
        same = np.abs(cosets[:, None] - cosets).max(axis=(2, 3)) < 1e-6
        return np.unique(same.argmax(axis=1), return_inverse=True)[1]

    @property
    def _members(self) -> np.ndarray:
        return np.eye(self.site_of_mate.max() + 1)[self.site_of_mate] / len(self.stabiliser)

    @property
    def copy_positions(self) -> np.ndarray:
        """(M, 3) in working pixels."""
        return self._members.T @ (self.group.matrices @ self.template.centre)

    def scorer(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, tempered: bool = True) -> MateScorer:
        """For the mates of a few whole spectra. Untempered scores ignore the ring weights."""
        band, mates = self.template.grid.band(USED_BAND), poses[:, None] @ self.group.matrices
        return MateScorer(band.cut(residuals), band.cut(ctfs), mates, band, self.ring_weights if tempered else None)

    def score_mates(
        self,
        residuals: np.ndarray,
        ctfs: np.ndarray,
        poses: np.ndarray,
        templates: list[Template],
        tempered: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(T, N, G) correlations and squared norms for templates in this feature's box."""
        patches = np.stack([template.patches for template in templates])
        powers = np.stack([template.shell_powers for template in templates])
        scores, norms = np.empty((2, len(templates), len(poses), self.group.order), np.float32)
        for rows in cache_sized(len(poses)):
            scorer = self.scorer(residuals[rows], ctfs[rows], poses[rows], tempered)
            scores[:, rows], norms[:, rows] = scorer.correlate(templates[0], patches, powers)
        return scores, norms

    def restore(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Put the feature's average back, which the symmetric map had taken out, in the band that scores use."""
        self.average.add_to(residuals, poses, ctfs, self.template.grid.band(USED_BAND).kept)

    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Take out the feature that each image is expected to hold, in the same band."""
        self.restore(residuals, ctfs, poses)
        scores, norms = self.score_mates(residuals, ctfs, poses, [self.template])
        mates, present, _ = posteriors(scores[0], norms[0], 1.0, self.occupancy)
        band = self.template.grid.band(USED_BAND).kept
        for best in np.argsort(-mates, axis=1).T[: thresholds.SUBTRACTED_MATES + len(self.stabiliser) - 1]:
            weights = (mates[np.arange(len(best)), best] * present).astype(np.float32)
            self._single.add_to(residuals, poses @ self.group.matrices[best], -weights[:, None] * ctfs, band)

    def copy_scores(self, scores: np.ndarray, norms: np.ndarray, ctf_power: np.ndarray, poses: np.ndarray) -> Evidence:
        """(N, G) scores of plain residuals, gathered by copy. `ctf_power` is the mean whitened one, per shell."""
        positions = np.ascontiguousarray((poses[:, :2] @ self.copy_positions.T).transpose(0, 2, 1))
        overlap = overlap_profile(self.template.shell_powers.mean(axis=0) * ctf_power)
        if len(self.stabiliser) == 1:
            return copy_evidence(scores, norms, positions, overlap)
        # The mean over a copy's mates is the score of the template averaged about the axis, which is weaker.
        rotated = [self.template.moved(g, self.template.centre).volume for g in self.group.matrices[self.stabiliser]]
        rounded = self.template.with_volume(np.mean(rotated, axis=0)).shell_powers.mean(axis=0) * ctf_power
        weaker = rounded.sum() / (self.template.shell_powers.mean(axis=0) @ ctf_power)
        return copy_evidence(
            scores @ self._members, weaker * norms @ self._members, positions, overlap_profile(rounded)
        )
