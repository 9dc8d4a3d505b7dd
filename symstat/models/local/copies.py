"""Particles that carry the feature on any number of the site's copies: subunits with the two states bare and bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from symstat.models.local import thresholds
from symstat.models.states.counting import fit_counts, with_counts
from symstat.models.states.posterior import Evidence, Prior, posterior
from symstat.models.states.thresholds import FINAL_SWEEPS

_STEPS_PER_PIXEL = 4


@dataclass(frozen=True)
class CopyModel:
    """The feature is `scale` times the template, and `distribution[k]` of the particles carry k copies."""

    scale: float
    distribution: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.distribution @ np.arange(len(self.distribution)))

    @property
    def several(self) -> bool:
        return bool(self.distribution[2:].sum() > thresholds.SEVERAL_FRACTION * self.distribution[1:].sum())


def overlap_profile(shell_power: np.ndarray) -> np.ndarray:
    """The autocorrelation, by distance, of a projection with this whitened power per shell."""
    size = 2 * len(shell_power)
    distances = np.arange(size * _STEPS_PER_PIXEL // 3) / _STEPS_PER_PIXEL
    return (
        special.j0(2 * np.pi * np.outer(distances, np.arange(len(shell_power))) / size)
        @ shell_power
        / shell_power.sum()
    )


def copy_evidence(scores: np.ndarray, norms: np.ndarray, positions: np.ndarray, profile: np.ndarray) -> Evidence:
    """From (N, M) correlations of the plain residuals and squared norms, the (N, M, 2) positions in the image, and the
    `overlap_profile`."""
    x, y = np.moveaxis(positions * _STEPS_PER_PIXEL, 2, 0).astype(np.float32)
    steps = np.sqrt((x[:, None] - x[:, :, None]) ** 2 + (y[:, None] - y[:, :, None]) ** 2) + np.float32(0.5)
    overlaps, roots = np.append(profile, 0).astype(np.float32).take(steps.astype(int), mode="clip"), np.sqrt(norms)
    return Evidence(scores.astype(np.float32), (overlaps * roots[:, None] * roots[:, :, None]).astype(np.float32))


def _prior(model: CopyModel) -> Prior:
    copies = len(model.distribution) - 1
    alone = Prior(np.zeros(1), 0.0, np.zeros((copies, copies), bool), np.array([model.mean / copies]), model.scale)
    return with_counts(alone, model.distribution)


def fit_copies(evidence: Evidence, occupancy: float, seed: int) -> CopyModel:
    """From nearly the one-copy model."""
    start = np.append([1 - occupancy, occupancy], 0.1 * 0.7 ** np.arange(evidence.scores.shape[1] - 1))
    model = CopyModel(1.0, start / start.sum())
    for _ in range(thresholds.COPY_FITS):
        prior, counts = fit_counts(evidence, _prior(model), model.distribution, seed, rescale=True)
        model = CopyModel(float(prior.amplitude), counts[1])
        if not model.several:  # more rounds only serve to reach many copies
            break
    return model


def copy_probabilities(evidence: Evidence, model: CopyModel, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(N, M) probabilities that each copy is occupied, and (N,) that any is."""
    found = posterior(evidence, _prior(model), seed, FINAL_SWEEPS)
    return np.clip(found.means, 0, 1), np.clip(1 - found.counts[:, 1, 0], 0, 1)
