"""The test of a candidate site, on images that the search did not see.

The fit of the symmetric map changes the noise where the particle is, which a true pose would see and a decoy would
not. So each pair of a pose and a decoy is judged on an image from which the nuisances of both are taken out. Without a
feature the two can then be swapped, and their difference has mean zero.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from symstat.asymmetry.search import BLOB_BAND, Candidate, blob_values, decoy_poses
from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.imaging.residuals import without_nuisances
from symstat.symmetry import PointGroup

_DECOYS = 8


def held_out_gains(
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    symmetric: Projector,
    group: PointGroup,
    candidate: Candidate,
    rng: np.random.Generator,
) -> np.ndarray:
    """(N,) each image's log likelihood for the candidate, less that under a decoy, averaged over decoys."""
    grid, gains = symmetric.grid, np.empty(len(poses))
    tried = np.stack([poses, *(decoy_poses(poses, rng) for _ in range(_DECOYS))], axis=1)
    places = np.rint(tried[:, :, :2] @ (group.matrices @ candidate.position).T).astype(int) + grid.size // 2
    pixels = places[:, :, 1] * grid.size + places[:, :, 0]
    band = grid.band(BLOB_BAND)
    residuals, ctfs = band.cut(residuals), band.cut(ctfs)
    for rows in cache_sized(len(poses)):
        cleaned = without_nuisances(symmetric, residuals[rows], ctfs[rows], tried[rows], band.kept)
        values = blob_values(np.concatenate(cleaned), ctfs[rows].repeat(_DECOYS, axis=0), band, candidate.sigma_pixels)
        values = values.reshape(len(cleaned), _DECOYS, -1)
        true, decoy = (
            _log_likelihood(candidate.height * np.take_along_axis(values, chosen, axis=2))
            for chosen in (pixels[rows, :1], pixels[rows, 1:])
        )
        gains[rows] = (true - decoy).mean(axis=1)
    return gains


def _log_likelihood(at_copies: np.ndarray) -> np.ndarray:
    return np.log(np.exp(at_copies).mean(axis=-1, dtype=float)) - at_copies.mean(axis=-1)


def significance(gains: np.ndarray) -> tuple[float, float]:
    """The z-score of the mean gain and its one-sided p-value."""
    z_score = float(gains.mean() / (gains.std(ddof=1) + 1e-12) * np.sqrt(len(gains)))
    return z_score, float(special.stdtr(len(gains) - 1, -z_score))
