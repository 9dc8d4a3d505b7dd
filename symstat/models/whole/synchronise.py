"""Brings the parts of a structure into step with the mates.

Each irreducible representation of the group holds its own part of the structure, whose phase the covariance leaves
open. A structure that is out of phase lies between the mates, and EM leaves it only very slowly. All choices of phase
and scale are sums of the structure's rotated copies, so their weights are fitted directly.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Iterable

import numpy as np
from scipy import optimize

from symstat.imaging.resample import sum_of_copies
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.slices import Batch, chunks
from symstat.symmetry.representations import multiplication_table

_RANDOM_STARTS = 3
_LEAST_COPY_WEIGHT = 0.03  # of the largest


def may_be_out_of_step(model: WholeModel, confidence: float) -> bool:
    return len(model.subgroup) == len(model.maps) == 1 and not model.mixed and confidence < thresholds.IN_STEP


def synchronised(model: WholeModel, batches: Iterable[Batch], rng: np.random.Generator | None = None) -> WholeModel:
    """For one structure without symmetry, and the images that it was fitted to. Without `rng`, it only moves to
    the nearest best choice."""
    order, table, parts, products = model.group.order, multiplication_table(model.group), [], []
    for chunk in (chunk for batch in batches for chunk in chunks(batch, model.band, model.group)):
        explanations = model.explanations(chunk)
        scores = chunk.correlate(explanations)[:, :-1]
        if model.leverage is not None:
            scores -= model.leverage[0] * model.posteriors(chunk, explanations, True)[0][:, :-1]
        scores -= scores.mean(axis=1, keepdims=True)
        shells = np.sqrt(chunk.ctf_powers.mean(axis=0)[model.band.inner.shells])
        slices = (explanations[:, :-1] * shells).view(np.float32)
        products.append(2 * slices @ slices.swapaxes(1, 2))
        strength = chunk.norms(explanations)[:, :-1].sum(axis=1) / np.einsum("vgg->v", products[-1])[chunk.views]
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
    used = np.flatnonzero(np.abs(weights) > _LEAST_COPY_WEIGHT * np.abs(weights).max())
    volume = sum_of_copies(model.maps[0], model.group.matrices[used], weights[used])
    return replace(model, maps=np.array([volume]), leverage=None)
