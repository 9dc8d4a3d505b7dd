"""Particles that carry the feature on any number of the site's copies, by Gibbs sampling.

Copies overlap in projection, so one blob raises the scores of its neighbours. The sampler accounts for that, and for
the symmetric map holding the feature's average.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from symstat.compiled import kernel
from symstat.models.local import thresholds
from symstat.workers import over_ranges, useful_threads

_STEPS_PER_PIXEL = 4


@dataclass(frozen=True)
class CopyScores:
    """For N particles and M copies: (N, M) correlations of the plain residuals and squared norms, the (N, M, 2)
    positions in the image, and the normalised overlap of two copies by distance."""

    scores: np.ndarray
    norms: np.ndarray
    positions: np.ndarray
    overlap: np.ndarray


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


@kernel
def _add_overlaps(
    positions: np.ndarray, roots: np.ndarray, overlap: np.ndarray, copy: int, amount: float, out: np.ndarray
) -> None:
    for other in range(len(out)):
        dx, dy = positions[other, 0] - positions[copy, 0], positions[other, 1] - positions[copy, 1]
        step = int(np.sqrt(dx * dx + dy * dy) * _STEPS_PER_PIXEL + 0.5)
        if step < len(overlap):
            out[other] += amount * roots[other] * roots[copy] * overlap[step]


@kernel
def _overlap_sums(positions: np.ndarray, roots: np.ndarray, overlap: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    sums = np.zeros(roots.shape)
    for n in range(len(roots)):
        for copy in np.flatnonzero(occupied[n]):
            _add_overlaps(positions[n], roots[n], overlap, copy, 1.0, sums[n])
    return sums


@kernel
def _sweep(
    scores: np.ndarray,
    positions: np.ndarray,
    roots: np.ndarray,
    overlap: np.ndarray,
    scale: float,
    log_prior: np.ndarray,
    chances: np.ndarray,
    occupied: np.ndarray,
    explained: np.ndarray,
) -> None:
    """Redraw each copy, then move one occupied copy anywhere, which lets a single feature jump."""
    copies = scores.shape[1]
    logs = np.empty(copies)
    for n in range(len(scores)):
        state, root, seen = occupied[n], roots[n], explained[n]
        count = state.sum()
        for m in range(copies):
            others = count - state[m]
            gain = scale * scores[n, m] - scale**2 * (seen[m] + (0.5 - state[m]) * root[m] ** 2)
            wanted = chances[n, m] * (1 + np.exp(min(log_prior[others] - log_prior[others + 1] - gain, 50.0))) < 1
            if wanted != state[m]:
                state[m], count = wanted, others + wanted
                _add_overlaps(positions[n], root, overlap, m, 1.0 if wanted else -1.0, seen)
        if count > 0:
            m = np.flatnonzero(state)[int(chances[n, copies] * count)]
            state[m] = False
            _add_overlaps(positions[n], root, overlap, m, -1.0, seen)
            for k in range(copies):
                logs[k] = -np.inf if state[k] else scale * scores[n, k] - scale**2 * (seen[k] + root[k] ** 2 / 2)
            running = np.cumsum(np.exp(logs - logs.max()))
            m = min(np.searchsorted(running, chances[n, copies + 1] * running[-1], side="right"), copies - 1)
            state[m] = True
            _add_overlaps(positions[n], root, overlap, m, 1.0, seen)


class _Sampler:
    def __init__(self, data: CopyScores, seed: int) -> None:
        self.data, self.rng, self.roots = data, np.random.default_rng(seed), np.sqrt(data.norms.astype(float))
        self.occupied = data.scores == data.scores.max(axis=1, keepdims=True)
        self.explained = _overlap_sums(data.positions, self.roots, data.overlap, self.occupied)
        self.everywhere = _overlap_sums(data.positions, self.roots, data.overlap, np.ones_like(self.occupied))

    def sweep(self, model: CopyModel, threads: int = 1) -> None:
        count, copies = self.occupied.shape
        numbers = np.arange(copies + 1)
        ways = special.gammaln(copies + 1) - special.gammaln(numbers + 1) - special.gammaln(copies - numbers + 1)
        restored = self.data.scores + model.scale * model.mean / copies * self.everywhere
        log_prior, chances = np.log(model.distribution + 1e-4) - ways, self.rng.random((count, copies + 2))

        def sweep_range(start: int, stop: int) -> None:
            rows = slice(start, stop)
            _sweep(
                restored[rows],
                self.data.positions[rows],
                self.roots[rows],
                self.data.overlap,
                model.scale,
                log_prior,
                chances[rows],
                self.occupied[rows],
                self.explained[rows],
            )

        over_ranges(sweep_range, count, useful_threads(threads, count * copies))


def fit_copies(data: CopyScores, scale: float, occupancy: float, seed: int, threads: int = 1) -> CopyModel:
    """Stochastic expectation-maximisation, from nearly the one-copy model."""
    sampler, copies = _Sampler(data, seed), data.scores.shape[1]
    start = np.append([1 - occupancy, occupancy], 0.1 * 0.7 ** np.arange(copies - 1))
    models = [CopyModel(scale, start / start.sum())]
    for _ in range(thresholds.COPY_ROUNDS):
        sampler.sweep(models[-1], threads)
        fraction = sampler.occupied.mean()
        centred = sampler.occupied - fraction
        power = (centred * (sampler.explained - fraction * sampler.everywhere)).sum()
        scale = max(float((centred * data.scores).sum() / max(power, 1e-12)), 0.05)
        counts = np.bincount(sampler.occupied.sum(axis=1), minlength=copies + 1)
        models.append(CopyModel(scale, counts / counts.sum()))
    late = models[-thresholds.COPY_ROUNDS // 3 :]
    return CopyModel(float(np.mean([m.scale for m in late])), np.mean([m.distribution for m in late], axis=0))


def copy_probabilities(data: CopyScores, model: CopyModel, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(N, M) probabilities that each copy is occupied, and (N,) that any is."""
    sampler = _Sampler(data, seed)
    each, some = np.zeros(data.scores.shape), np.zeros(len(data.scores))
    for sweep in range(-thresholds.COPY_SWEEPS // 3, thresholds.COPY_SWEEPS):
        sampler.sweep(model)
        if sweep >= 0:
            each += sampler.occupied
            some += sampler.occupied.any(axis=1)
    return each / thresholds.COPY_SWEEPS, some / thresholds.COPY_SWEEPS
