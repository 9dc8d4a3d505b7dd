"""What the tests look for in each image, at its true pose and at decoys: a fitted model, or a bare blob."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.outline import within, within_at
from symstat.models.evidence.blobs import BLOB_BAND, Blob
from symstat.models.evidence.patches import PatchedMap
from symstat.models.evidence.projections import Chunk
from symstat.models.evidence.scorer import MateScorer
from symstat.models.evidence.surroundings import Surroundings, capped
from symstat.models.fitting.model import Model
from symstat.symmetry import PointGroup


class Scores(NamedTuple):
    """(N, decoys, 2, F) values for the true pose and then the decoy. A term's log likelihood ratio is its correlation
    less its penalty. A probe that caps its correlations also gives them `uncapped`.

    With a `share`, each term is present with that probability, whatever the others are. Without, exactly one is.
    """

    correlations: np.ndarray
    penalties: np.ndarray
    uncapped: np.ndarray | None = None
    share: float | None = None


class Probe(Protocol):
    @property
    def band(self) -> Band:
        """The frequencies that it reads."""

    @property
    def decoys(self) -> int:
        """How many each image is worth."""

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        """Score (N, decoys, B) residuals with (N, B) CTFs at (N, decoys, 2, 3, 3) poses: first the whole images, and
        then, if (N, decoys, angles) outlines are given, what lies within them."""


def probe_of(model: Model, surroundings: Surroundings) -> Probe:
    """Return the cheapest probe for a model."""
    if model.patched:
        return PatchProbe(model, surroundings.ring_weights)
    return SliceProbe(model)


def _projected_copies(poses: np.ndarray, group: PointGroup, position: np.ndarray) -> np.ndarray:
    return (group.matrices @ position) @ poses[..., :2, :].swapaxes(-1, -2)


@dataclass(frozen=True)
class SliceProbe:
    """Any model, by its whole projections."""

    model: Model

    @property
    def band(self) -> Band:
        return self.model.band

    @property
    def decoys(self) -> int:
        return int(np.clip(20 // self.model.group.order, 2, 8))  # each costs a projection for every mate

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        model, grid, versions, correlations, penalties = self.model, self.band.inner, [residuals], [], []
        if outlines is not None:
            masks = within(np.concatenate(outlines), grid.size, grid.size / model.grid.size)
            versions.append(grid.to_spectra(grid.to_images(np.concatenate(residuals)) * masks).reshape(residuals.shape))
        data, powers = (np.stack(versions) * ctfs[:, None]).view(np.float32), grid.shell_means(ctfs**2)
        first, mean = np.zeros(1, int), np.repeat(model.prior.mean, len(model.copies)).astype(np.float32)
        for row in range(len(residuals)):
            tried = np.concatenate([poses[row, :1, 0], poses[row, :, 1]])
            chunk = Chunk(residuals[row], first, powers[[row]], first, tried[:, None] @ model.group.matrices, self.band)
            slices = model.slices(chunk)
            real = slices.view(np.float32)
            penalties.append(chunk.norms(slices[:1])[0] / 2)
            if model.prior.exclusive:  # the residuals lack the average, whose overlaps are the same under a decoy
                penalties[-1] -= chunk.norms(slices[:1], (mean @ slices[0])[None, None])[0]
            both = [data[:, row] @ real[0].T, np.einsum("vdm,dkm->vdk", data[:, row], real[1:])]
            correlations.append(2 * np.stack(both, axis=2))
        found, share = np.stack(correlations, axis=1), None if model.prior.exclusive else float(mean[0])
        return [
            Scores(own, np.broadcast_to(np.array(penalties)[:, None, None], own.shape), None, share) for own in found
        ]


@dataclass(frozen=True)
class PatchProbe:
    """A compact map on one copy, by its patches."""

    model: Model
    ring_weights: np.ndarray | None
    decoys: int = 4

    @property
    def band(self) -> Band:
        return self.model.band

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        patched, group, shape = self.model.patched, self.model.group, (*poses.shape[:3], -1)
        assert isinstance(patched, PatchedMap)
        mates = (poses[..., None, :, :] @ group.matrices).reshape(-1, 2 * group.order, 3, 3)
        ctfs = ctfs.repeat(self.decoys, axis=0)
        scorer = MateScorer(np.concatenate(residuals), ctfs, mates, self.band, self.ring_weights)
        scores, norms, shared = (own.reshape(shape) for own in patched.correlate(scorer))
        penalties = norms / 2 - np.float32(self.model.prior.mean[0] * group.order) * shared
        if outlines is None:
            return [Scores(scores, penalties)]
        scorer.keep_within(np.concatenate(outlines))
        weights = within_at(outlines[:, :, None], _projected_copies(poses, group, patched.template.centre))
        inside = Scores(patched.correlate(scorer)[0].reshape(shape) * weights, penalties * weights)
        return [Scores(scores, penalties), inside]


@dataclass(frozen=True)
class BlobProbe:
    """A Gaussian blob on one copy, by one filtered pixel of each mate. It is cheap enough for a million images."""

    blob: Blob
    group: PointGroup
    surroundings: Surroundings
    decoys: int = 8

    @property
    def band(self) -> Band:
        return self.surroundings.grid.band(BLOB_BAND)

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        size, height = self.surroundings.grid.size, np.float32(self.blob.height)
        ctfs = ctfs.repeat(self.decoys, axis=0)
        values, spread = self.surroundings.blob_scores(np.concatenate(residuals), ctfs, self.blob.width)
        positions = _projected_copies(poses, self.group, self.blob.position)
        x, y = np.moveaxis(np.rint(positions).astype(int) + size // 2, -1, 0)
        at_copies = np.take_along_axis(values.reshape(len(poses), self.decoys, 1, -1), y * size + x, axis=3)
        correlations = height * capped(at_copies)
        norms = (height * spread.reshape(len(poses), self.decoys, 1, 1)) ** 2
        weights = [np.ones_like(correlations)]
        if outlines is not None:
            weights.append(within_at(outlines[:, :, None], positions))
        return [Scores(correlations * weight, norms * weight**2 / 2, at_copies) for weight in weights]
