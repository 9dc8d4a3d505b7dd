"""Brings the parts of a structure into step with the mates.

Each irreducible representation of the group holds its own part of the structure, whose phase the covariance leaves
open. A structure that is out of phase lies between the mates, and EM leaves it only very slowly. All choices of phase
and scale are sums of the structure's rotated copies, so their weights are fitted directly.
"""

from __future__ import annotations

from typing import Iterable

import numpy as np
from scipy import optimize

from symstat.imaging.resample import sum_of_copies
from symstat.models.evidence.projections import Chunk
from symstat.models.fitting.model import Model
from symstat.symmetry.representations import multiplication_table

_IN_STEP = 0.85  # a structure that lay between the mates would not reach this certainty
_RANDOM_STARTS = 3


def may_be_out_of_step(model: Model, certainty: float) -> bool:
    """Say whether every particle has one map without symmetry, whose mates are still unsure."""
    in_all = model.prior.exclusive and np.allclose(model.prior.mean * model.group.order, 1) and len(model.maps) == 1
    return in_all and certainty < _IN_STEP


def synchronised(model: Model, chunks: Iterable[Chunk], rng: np.random.Generator | None = None) -> Model:
    """Return the sum of the map's copies that best explains the images to which it was fitted.

    Without `rng`, it only moves to the nearest best choice.
    """
    order, table, parts, products = model.group.order, multiplication_table(model.group), [], []
    for chunk in chunks:
        slices = model.slices(chunk)
        slices -= slices.mean(axis=1, keepdims=True)
        evidence = model.binned_evidence(chunk, slices, seen=True)
        scores = evidence.scores
        scores -= scores.mean(axis=1, keepdims=True)
        products.append(chunk.overlaps_by_view(slices))
        strength = evidence.norms.sum(axis=1) / np.einsum("vgg->v", products[-1])[chunk.views]
        parts.append((scores, strength, chunk.views + sum(map(len, products[:-1]))))
    (scores, strengths, views), grams = map(np.concatenate, zip(*parts)), np.concatenate(products)
    starts, mates = np.flatnonzero(np.diff(views, prepend=-1)), np.arange(order)[:, None]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixing = np.zeros((order, order), np.float32)
        mixing[mates, table] = weights
        mixed = mixing @ grams
        logs = scores @ mixing.T - strengths[:, None] * (mixed * mixing).sum(axis=2)[views] / 2
        largest = logs.max(axis=1, keepdims=True)
        ratios = np.exp(np.maximum(logs - largest, -60))
        totals = ratios.sum(axis=1, keepdims=True)
        posteriors = ratios / totals
        by_view = np.add.reduceat(posteriors * strengths[:, None], starts)
        gradient = posteriors.T @ scores - np.einsum("vg,vgh->gh", by_view, mixed)
        return -float((largest + np.log(totals)).mean(dtype=float)), -gradient[mates, table].sum(
            axis=0, dtype=float
        ) / len(logs)

    own = np.eye(order)[0]
    guesses = [own, *([-own, *rng.normal(0, order**-0.5, (_RANDOM_STARTS, order))] if rng else [])]
    fits = [optimize.minimize(loss, guess, jac=True, method="L-BFGS-B", options={"maxiter": 30}) for guess in guesses]
    weights = min(fits, key=lambda fit: fit.fun).x
    # Keep the frame, and leave out what all copies share, which changes nothing.
    weights = weights - np.median(weights)
    weights = weights[table[:, weights.argmax()]]
    used = np.flatnonzero(np.abs(weights) > 0.03 * np.abs(weights).max())
    volume = sum_of_copies(model.maps[0], model.group.matrices[used], weights[used])
    return model.with_maps(volume[None])
