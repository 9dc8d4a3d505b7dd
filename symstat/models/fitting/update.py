"""The one round of expectation-maximisation, for any prior and any support."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterable, Sequence

import numpy as np

from symstat.batches import joined, summed
from symstat.imaging.reconstruction import empty_sums, solve_map
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.projections import PADDING, Chunk
from symstat.models.fitting.model import Model
from symstat.models.fitting.wiener import Agreement

SAMPLED_SUBUNITS = 20000  # with all their overlaps, to which a prior is refitted; they give a share to a few percent
_LEAST_SETTLED = 0.2  # a step is stretched by the inverse of this at most
_ADAPTIVE_FREEDOM = 1.2  # a filter that was itself fitted lets through this much more than its gains say


@dataclass(frozen=True)
class Sums:
    """What a set of images says of a model.

    `volumes` are the back-projection sums of what each map still lacks, and `weights` their (K,) total weights.
    `moments` is (3, F, F), summed over the images: the expected products of the centred amounts; the products of their
    expectations; and the overlaps of the terms.
    """

    volumes: list[np.ndarray]
    weights: np.ndarray
    moments: np.ndarray
    sample: Evidence


def gather(model: Model, chunks: Iterable[Chunk]) -> Sums:
    """Take the expectation step on images that the maps may have seen."""
    volumes, seen = [empty_sums(model.band.inner, PADDING) for _ in model.maps], []
    mean, variance = np.repeat([model.prior.mean, model.prior.variance], len(model.copies), axis=1).astype(np.float32)
    totals, moments = np.zeros(len(mean)), np.zeros((3, len(mean), len(mean)))
    for chunk in chunks:
        slices = model.slices(chunk)
        seen.append(model.binned_evidence(chunk, slices, seen=True))
        posterior = model.prior.posterior(seen[-1])
        means = chunk.mean_by_view(posterior.means)[:, :, None]
        pairs = (
            means * np.eye(len(mean), dtype="f4") if posterior.pairs is None else chunk.mean_by_view(posterior.pairs)
        )
        spread = pairs - means * mean - mean[:, None] * (means.swapaxes(1, 2) - mean)
        weights, centred = chunk.ctf_sums, posterior.means - mean
        steps = chunk.sum_by_view(posterior.means)
        steps -= mean[:, None] * chunk.sum_by_view(np.ones((len(centred), 1)))
        steps -= weights * (spread @ slices.view(np.float32)).view(np.complex64)
        # A view that few images take at this mate still bears on the average of the copies, so it keeps some weight.
        shares = np.maximum(np.einsum("vff->vf", spread), variance)
        weights, counts = weights * shares[:, :, None], np.bincount(chunk.views)
        totals += counts @ shares
        for sums, *own in zip(volumes, *(np.split(values, len(volumes), axis=1) for values in (steps, weights))):
            chunk.insert(sums, model.copies.cosets, *own)
        moments[0] += np.tensordot(counts, spread, 1)
        moments[1] += centred.T @ centred
        moments[2] += chunk.overlaps_by_view(slices, 8).sum(axis=0)
    evidence = joined(seen)
    stride = 1 if model.prior.exclusive else 2 * len(evidence) * len(model.copies) // SAMPLED_SUBUNITS + 1
    return Sums(volumes, totals.reshape(len(volumes), -1).sum(axis=1), moments, evidence.take(np.s_[::stride]))


def updated(model: Model, sums: Sequence[Sums]) -> Model:
    """Take the maximisation step from the sums of two sets of images, whose agreement filters the maps."""
    grid, support = model.band.inner, model.support.at_size(model.size)
    weights = summed(own.weights for own in sums)
    covariance = _inverse_curvature(summed(own.moments for own in sums), weights)
    steps = np.array([[solve_map(own.volumes[k], grid) for own in sums] for k in range(len(model.maps))])
    pairs = model.maps[:, None] + np.tensordot((covariance * weights).astype(np.float32), steps, 1)
    filters = [Agreement(pair, support, grid) for pair in pairs]
    prior = model.prior.refitted(joined(own.sample for own in sums))
    # The images fix the variance that a map causes, so another share of the particles means another scale.
    scales = np.sqrt(model.prior.variance / prior.variance).astype(np.float32)
    freedom = np.array([own.degrees_of_freedom for own in filters]) / len(model.copies.stabiliser)
    return replace(
        model,
        maps=np.stack([scale * own.mean() for scale, own in zip(scales, filters)]),
        prior=prior,
        leverage=_ADAPTIVE_FREEDOM * freedom * np.diag(covariance) * scales**2,
    )


def _inverse_curvature(moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (K, K) matrix that turns the maps' gradients into Newton's step.

    Unsure amounts shorten a plain step, as only the part of their variance that the images settle is information. A
    longer step must not overshoot, so the curvature is the larger of two: for a change of one copy alone, and for one
    that differs between the copies as the maps do.
    """
    maps, copies = len(weights), moments.shape[1] // len(weights)
    spread, settled, overlaps = moments.reshape(3, maps, copies, maps, copies)
    known, centring = (1 - _LEAST_SETTLED) * settled + _LEAST_SETTLED * spread, np.eye(copies) - 1 / copies
    shape = centring @ np.einsum("kmkn->mn", overlaps) @ centring
    both = [np.einsum("kmln,mn->kl", known, own) for own in (np.eye(copies), shape / (np.diag(shape).mean() + 1e-30))]
    curvature = max(both, key=np.trace)
    lacking = np.maximum(_LEAST_SETTLED * weights / 2 - np.diag(curvature), 0)  # of a map that next to no image takes
    return np.linalg.inv(curvature + np.diag(lacking))
