"""Likelihoods of images that each have their own pose, in one loop whose projections never leave the cache."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Band
from symstat.imaging.projection import Projector, fill_slices, fourier_indices, reach_of
from symstat.imaging.spectra import Whitened


def single_log_likelihoods(
    batch: Whitened, band: Band, maps: Sequence[Projector], cosets: np.ndarray, priors: np.ndarray
) -> np.ndarray:
    """(n, K * C + 1) of each map, averaged over each row of the (C, H, 3, 3) operators, and then of a blank one.

    All lack their sum with the (K * C,) priors.
    """
    reach, mates = reach_of(band.inner.size, maps[0].padding), batch.poses[:, None] @ cosets.reshape(-1, 3, 3)
    return _log_likelihoods(
        tuple(own.fourier_volume(False) for own in maps),
        reach,
        fourier_indices(band.inner, reach),
        mates.astype(np.float32),
        priors.astype(np.float32),
        batch.residuals.astype(np.complex64, copy=False),
        batch.ctfs.astype(np.float32, copy=False),
        band.kept,
    )


@fast_kernel
def _log_likelihoods(
    volumes: tuple,
    reach: int,
    indices: np.ndarray,
    mates: np.ndarray,
    priors: np.ndarray,
    residuals: np.ndarray,
    ctfs: np.ndarray,
    kept: np.ndarray,
) -> np.ndarray:
    order, parts, alike = mates.shape[1], 2 * len(kept), len(volumes) * mates.shape[1] // len(priors)
    logs, slices = (
        np.empty((len(mates), len(priors) + 1), np.float32),
        np.empty((len(volumes) * order, parts), np.float32),
    )
    data, powers, average = np.empty(parts, np.float32), np.empty(parts, np.float32), np.empty(parts, np.float32)
    share = np.float32(1 / alike)
    for n in range(len(mates)):
        for m in range(len(kept)):
            ctf, value = ctfs[n, np.uint64(kept[m])], residuals[n, np.uint64(kept[m])]
            data[2 * m], data[2 * m + 1] = 2 * ctf * value.real, 2 * ctf * value.imag
            powers[2 * m] = powers[2 * m + 1] = ctf * ctf
        for k in range(len(volumes)):
            fill_slices(volumes[k], reach, mates[n], indices, slices[k * order : (k + 1) * order])
        average[:] = 0
        for k in range(len(priors)):
            own, weight = slices[k * alike], priors[k] * share
            for other in slices[k * alike + 1 : (k + 1) * alike]:
                own += other
            for m in range(parts):
                average[m] += weight * own[m]
        for k in range(len(priors) + 1):
            own, weight = slices[k % len(priors) * alike], share * np.float32(k < len(priors))
            total = np.float32(0)
            for m in range(parts):
                expected = weight * own[m] - average[m]
                total += expected * (data[m] - powers[m] * expected)
            logs[n, k] = total
    return logs
