"""Particles that carry a feature on any number of its copies: subunits with the two states bare and bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting.images import Binned
from symstat.models.fitting.model import Model
from symstat.models.priors.census import fit_counts, with_counts
from symstat.models.priors.potts import FINAL_SWEEPS, Potts, moments_of
from symstat.models.priors.states import States

_SEVERAL_FRACTION = 0.3  # of the carriers; overlaps alone give fewer a second copy


@dataclass(frozen=True)
class CopyCounts:
    """The feature's map on its distinct copies, under a prior by which `distribution[k]` of the particles carry k."""

    model: Model
    potts: Potts
    distribution: np.ndarray


def count_copies(images: Binned, feature: Model, copies: Copies) -> CopyCounts | None:
    """Count from images that the feature has not seen. Return None if most carriers have one copy."""
    occupancy = feature.prior.mean[0] * len(feature.copies)
    distribution = np.append([1 - occupancy, occupancy], 0.1 * 0.7 ** np.arange(len(copies) - 1))
    distribution /= distribution.sum()
    share = distribution @ np.arange(len(distribution)) / len(copies)
    potts = with_counts(Potts(np.zeros(1), 0.0, copies.neighbours, np.array([share])), distribution)
    model = replace(feature, copies=copies).with_maps(feature.maps, States(potts))
    evidence = images.evidence(model)
    for _ in range(3):  # the later fits only serve to reach many copies
        potts, (_, distribution) = fit_counts(evidence, potts, distribution, rescale=True)
        if distribution[2:].sum() <= _SEVERAL_FRACTION * distribution[1:].sum():
            return None
    return CopyCounts(model, potts, distribution)


def copy_probabilities(source: Residuals, counts: CopyCounts, rows: np.ndarray) -> np.ndarray:
    """Return (n, M + 1) probabilities: that each copy is occupied, and then that any is."""
    found = moments_of(counts.model.evidence(source, source.read(rows)), counts.potts, sweeps=FINAL_SWEEPS)
    return np.clip(np.column_stack([found.means, 1 - found.counts[:, 1, 0]]), 0, 1)
