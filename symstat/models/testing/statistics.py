"""The tests of a proposed feature, on images that took no part in proposing it.

The fit of the symmetric map changes the noise where the particle is, which a true pose would see and a decoy would
not. So each pair of a pose and a decoy is judged on an image from which the nuisances of both are taken out. If the
noise knows nothing of the pose the two can then be swapped, and their difference has mean zero.

A refinement ties the pose to the noise and to the neighbours, so further tests ask for what only a feature does: it
also shows over the particle, and it fits better than its own negative or splits the images into two peaks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.outline import Outline
from symstat.imaging.projection import Projector
from symstat.imaging.resample import cache_sized
from symstat.models.consensus.nuisances import without_nuisances
from symstat.models.evidence.blobs import amplitudes, equalised
from symstat.models.fitting.images import z_score
from symstat.models.testing.probes import Probe, Scores

_FEW_IMAGES = 0.015  # enough to cover 1% of the images and the noise that ranks among them
_PEAK_MATES = 12  # more add little to the test for two peaks, as they overlap
_PEAK_FREQUENCY = 1.6  # per standard deviation; near the best for faint and for clear peaks alike


@dataclass(frozen=True)
class Gains:
    """`differences` is (N, decoys, regions, 4), true pose less decoy: the log likelihood; its lead over the negated
    image's, if all particles carry the feature and if half do; and the mean correlation.

    `peaks` is (N, 2, decoys, mates): correlations about their mean, at the true pose and the decoy. `contrasts` is
    each image's CTF power at low frequency.
    """

    differences: np.ndarray
    peaks: np.ndarray
    contrasts: np.ndarray


def decoy_poses(poses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N, 3, 3) poses, each rotated at random in the image plane."""
    angles = rng.uniform(0, 2 * np.pi, (len(poses), 1))
    first, second, cosine, sine = poses[:, 0], poses[:, 1], np.cos(angles), np.sin(angles)
    return np.stack([cosine * first + sine * second, cosine * second - sine * first, poses[:, 2]], axis=1)


def held_out_gains(
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    symmetric: Projector,
    probe: Probe,
    outline: Outline | None,
    rng: np.random.Generator,
    stretches: bool = True,
) -> Gains:
    """Score (N, M) whitened residuals at (N, 3, 3) poses and at decoys. With an outline, also score its inside."""
    band, gains, peaks = probe.band, [], []
    tried = np.stack([poses, *(decoy_poses(poses, rng) for _ in range(probe.decoys))], axis=1)
    pairs = np.stack(np.broadcast_arrays(tried[:, :1], tried[:, 1:]), axis=2)
    residuals, ctfs = band.cut(residuals), band.cut(ctfs)
    residuals, scales = equalised(residuals), amplitudes(residuals)
    for rows in cache_sized(len(poses)):
        cleaned = without_nuisances(symmetric, residuals[rows], ctfs[rows], tried[rows], band.kept, stretches)
        radii = outline.radii(tried[rows]) if outline else None
        shared = None if radii is None else np.minimum(radii[:, :1], radii[:, 1:])
        regions = probe.score(cleaned, ctfs[rows], pairs[rows], shared)
        measures = np.stack([_measures(scores) for scores in regions], axis=3)
        gains.append(measures[:, :, 0] - measures[:, :, 1])
        # Capping or equalising would trim the tails of a strong Gaussian variation, which then passes for two peaks.
        whole = regions[0].correlations if regions[0].uncapped is None else regions[0].uncapped
        centred = whole - whole.mean(axis=3, keepdims=True) if regions[0].share is None else whole
        centred = centred * scales[rows, None, None, None]
        peaks.append(centred[..., :: -(-whole.shape[3] // _PEAK_MATES)].swapaxes(1, 2))
    low = band.inner.gaussian(2 * band.grid.pixel_angstrom)
    return Gains(np.concatenate(gains).astype(np.float32), np.concatenate(peaks).astype(np.float32), ctfs**2 @ low**2)


def _measures(scores: Scores) -> np.ndarray:
    linear = scores.correlations.mean(axis=-1)
    if scores.share is not None:
        # Particles that differ as a whole move all copies alike, so the evidence against decoys leaves that out.
        plain, centred = scores.correlations, scores.correlations - linear[..., None] * (scores.penalties.shape[-1] > 1)
        logs = [_independent_logs(own, scores.penalties, scores.share) for own in (centred, plain, -plain, -centred)]
        return np.stack([logs[0], logs[1] - logs[2], logs[0] - logs[3], linear], axis=-1)
    own, negated = (_log_mean_exp(sign * scores.correlations - scores.penalties) for sign in (1, -1))
    # Allowing for particles without the feature gives a lead also where the negative is a mate.
    partial_lead = np.logaddexp(own, 0) - np.logaddexp(negated, 0)
    return np.stack([own - linear, own - negated - 2 * linear, partial_lead, linear], axis=-1)


def _independent_logs(correlations: np.ndarray, penalties: np.ndarray, share: float) -> np.ndarray:
    without, held = (offset * correlations - offset**2 * penalties for offset in (-share, 1 - share))
    return np.logaddexp(np.log1p(-share) + without, np.log(share) + held).sum(axis=-1)


def _log_mean_exp(logs: np.ndarray) -> np.ndarray:
    largest = logs.max(axis=-1)
    return largest + np.log(np.exp(np.maximum(logs - largest[..., None], -60)).mean(axis=-1))


@dataclass(frozen=True)
class HeldOut:
    """z-scores from `count` images.

    `decoys`: true poses fit better than decoys. `without_few`: the same without the 1.5% of images that weigh most.
    `over_particle`: the same within the particle's outline. `negative`: the feature fits better than its negative.
    `two_peaks`: its correlations fall into two peaks, which no Gaussian variation does.
    """

    count: int
    decoys: float
    without_few: float
    over_particle: float
    negative: float
    two_peaks: float


def weigh_gains(found: Gains) -> HeldOut:
    """Return the z-scores of all the images that were tested."""
    gains, peaks, contrasts = found.differences, found.peaks, found.contrasts
    whole, over = gains[:, :, 0].astype(float), gains[:, :, -1].astype(float)
    likelihood = whole[..., 0]
    usual = np.abs(likelihood) <= np.quantile(np.abs(likelihood), 1 - _FEW_IMAGES)
    alike = np.array_split(np.argsort(contrasts, kind="stable"), np.clip(len(peaks) // 100, 1, 8))
    true, decoy = (np.concatenate([_lack_of_tails(peaks[rows, tried]) for rows in alike]) for tried in (0, 1))
    return HeldOut(
        len(gains),
        z_score(likelihood.mean(axis=1)),
        z_score((likelihood * usual).mean(axis=1)),
        _guarded_z(over[..., 0], over[..., 3]),
        max(_guarded_z(whole[..., lead], whole[..., 3]) for lead in (1, 2)),
        min(z_score(true), z_score(true - decoy)),
    )


def _guarded_z(gains: np.ndarray, linear: np.ndarray) -> float:
    """Without the part that a faulty symmetric map could give, which is linear, and with the extremes capped."""
    gains = gains - linear * (gains * linear).sum() / ((linear**2).sum() + 1e-30)
    cap = np.quantile(np.abs(gains), 1 - _FEW_IMAGES)
    return z_score(np.clip(gains, -cap, cap).mean(axis=1))


def _lack_of_tails(values: np.ndarray) -> np.ndarray:
    """(N,) from (N, decoys, mates) values. Its mean is at most 0 for a mixture of Gaussians about one centre."""
    values = values - values.mean()
    standard = values / (np.sqrt(np.mean(np.square(values, dtype=float))) + 1e-30)
    gaussian = np.exp(-(_PEAK_FREQUENCY**2) / 2) * (1 - _PEAK_FREQUENCY**2 * (standard**2 - 1) / 2)
    return (gaussian - np.cos(_PEAK_FREQUENCY * standard)).mean(axis=(1, 2))
