"""Each particle's likeliest mate under a fitted site."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.models.local.copies import copy_probabilities
from symstat.models.local.fit import Site
from symstat.models.local.mates import choose_mates, posteriors
from symstat.models.source import Residuals


@dataclass(frozen=True)
class Mates:
    """(N,) for each particle. `half_operators` were chosen by the particle's own half set alone.

    `copy_probabilities` is (N, M), where particles carry several of the M copies.
    """

    operators: np.ndarray
    half_operators: np.ndarray
    feature_probability: np.ndarray
    site_probability: np.ndarray
    mate_probability: np.ndarray
    copy_probabilities: np.ndarray | None


def assign_mates(source: Residuals, site: Site, seed: int, task: tuple[np.ndarray, np.ndarray]) -> Mates:
    """For a batch of rows, and their half sets, 1 or 2."""
    (rows, half_sets), feature = task, site.feature
    residuals, ctfs, poses = source.read(rows)
    if not site.copies.several:
        feature.restore(residuals, ctfs, poses)
    scores, norms = feature.score_mates(residuals, ctfs, poses, [feature.template, *site.half_templates])
    everyone = np.arange(len(rows))
    own_half = posteriors(scores[half_sets, everyone], norms[half_sets, everyone], 1.0, feature.occupancy)[0]
    mates, present, _ = posteriors(scores[0], norms[0], 1.0, feature.occupancy)
    operators, site_probability = choose_mates(mates, feature.site_of_mate)
    mate_probability, by_copy = mates[everyone, operators], None
    if site.copies.several:
        data = feature.copy_scores(scores[0], norms[0], site.ctf_power, poses)
        occupied, present = copy_probabilities(data, site.copies, seed + int(rows[0]))
        # Column m is the copy that the output pose shows at copy m's position.
        rotated = feature.copy_positions @ source.group.matrices.transpose(0, 2, 1)
        seen_at = np.stack(
            [
                np.linalg.norm(copies[:, None] - feature.copy_positions, axis=2).argmin(axis=1)
                for copies in rotated[operators]
            ]
        )
        occupied = np.take_along_axis(occupied, seen_at, axis=1)
        among_own = mate_probability / site_probability
        site_probability = np.minimum(occupied[:, 0] / np.maximum(present, 1e-9), 1)
        mate_probability, by_copy = site_probability * among_own, occupied.astype(np.float32)
    return Mates(
        operators, choose_mates(own_half, feature.site_of_mate)[0], present, site_probability, mate_probability, by_copy
    )
