"""Whether noisy values come from two states, or from a continuum with one peak."""

from __future__ import annotations

import numpy as np

_POINTS, _ROUNDS = 61, 150
_STRAY = 1e-3  # density that is allowed anywhere, so that a few wild values decide nothing


def two_peaks_nats(values: np.ndarray, variances: np.ndarray, ends: np.ndarray) -> float:
    """How much likelier the values are from peaks near the two `ends` than from any distribution with one peak.

    Each value has its own noise. Two states need show no dip in their histogram, as the noise fills it.
    """
    points = np.linspace(-1.5, 2.5, _POINTS)
    places, spreads = (values - ends[0]) / (ends[1] - ends[0]), np.sqrt(variances) / abs(ends[1] - ends[0])
    spreads = np.maximum(spreads, points[1] - points[0])[:, None]
    densities = (np.exp(-(((places[:, None] - points) / spreads) ** 2) / 2) / spreads + _STRAY).astype(np.float32)
    one = max(_nats(densities @ _falling_from(peak)) for peak in range(_POINTS // 4, 3 * _POINTS // 4 + 1, 2))
    return _nats(densities[:, np.abs(np.abs(points - 0.5) - 0.5) < 0.25]) - one


def _falling_from(peak: int) -> np.ndarray:
    """(points, points) uniform distributions from the peak to each point. They mix to any with that one peak."""
    numbers = np.arange(_POINTS)
    within = (numbers[:, None] - peak) * (numbers[:, None] - numbers) <= 0
    return (within / within.sum(axis=0)).astype(np.float32)


def _nats(densities: np.ndarray) -> float:
    """The log likelihood of the best mixture of the columns."""
    weights = np.full(densities.shape[1], 1 / densities.shape[1], np.float32)
    for _ in range(_ROUNDS):
        weights *= (1 / (densities @ weights)) @ densities / len(densities)
        weights += np.float32(1e-12)
    return float(np.log(densities @ weights).sum(dtype=float))
