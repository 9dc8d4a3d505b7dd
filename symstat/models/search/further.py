"""Adds further structures to a model that has passed the test, and puts a model's maps in order."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator

import numpy as np
from scipy import ndimage

from symstat.models.fitting.images import ROUNDS, Rated
from symstat.models.fitting.model import Model
from symstat.models.fitting.spectral import Component
from symstat.models.priors.one_copy import OneCopy
from symstat.models.priors.states import States
from symstat.models.search.parts import PartImages
from symstat.models.search.symmetry import Tying

_LEAST_NATS = 1.0  # for each image; a fainter structure could not be told from a second one
_LEAST_ADDED = 0.08  # of the gain; a second map also takes up errors of pose and contrast
_MOST_LIKENESS, _LEAST_SHARE = 0.8, 0.03


def with_structures(images: PartImages, best: Rated, count: int | None, most: int, rng: np.random.Generator) -> Rated:
    """Return the model with `count` structures, or else with as many distinct ones as predict the second part
    better."""
    while len(best.model.maps) < (count or most) and (count or best.gain > _LEAST_NATS):
        starts = _further_structures(images, commonest_first(best.model), rng)
        fitted = [
            images.fitting.fit(start, ROUNDS * (2 if count else 1), "Trying a further structure") for start in starts
        ]
        more = max(map(images.choosing.rate, fitted), key=lambda rated: rated.gain)
        if not count and more.gain < (1 + _LEAST_ADDED / 2) * best.gain:
            break
        more = images.converged(more.model, "Fitting a further structure")
        adds = more.beats(best) and more.gain > (1 + _LEAST_ADDED) * best.gain
        common = more.model.prior.mean.min() * len(more.model.copies) > _LEAST_SHARE
        if not count and not (adds and common and Tying(images.choosing, more.model).likeness < _MOST_LIKENESS):
            break
        best = more
    return best


def _varied(volume: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random change of the map's parts, with the map's own norm."""
    change = volume * ndimage.gaussian_filter(rng.standard_normal(volume.shape), len(volume) / 12)
    return change * np.linalg.norm(volume) / (np.linalg.norm(change) + 1e-30)


def _further_structures(images: PartImages, model: Model, rng: np.random.Generator) -> Iterator[Model]:
    """The new one is among the particles that seemed symmetric, or is a variant of the commonest."""
    copies = len(model.copies)
    fractions = model.prior.mean * copies * min(0.9 / (model.prior.mean.sum() * copies), 1)
    model = model.with_maps(model.maps, OneCopy(fractions, copies, partial=True))
    start = Component.from_noise(model, model.support.at_size(model.size), ROUNDS + 1, rng, unexplained=True)
    other, change = images.fitting.component(start), _varied(model.maps[0], rng) / 2
    apart = OneCopy(np.append(fractions, (1 - fractions.sum()) / 2), copies, partial=True)
    yield model.with_maps(np.concatenate([model.maps, other[None]]), apart)
    split = OneCopy(np.array([fractions[0] / 2, *fractions[1:], fractions[0] / 2]), copies, partial=True)
    yield model.with_maps(np.array([model.maps[0] + change, *model.maps[1:], model.maps[0] - change]), split)


def commonest_first(model: Model) -> Model:
    """Sort the maps by their share. For states, the commonest becomes the reference, which has no map."""
    prior = model.prior
    if isinstance(prior, OneCopy):
        order = np.argsort(-prior.fractions, kind="stable")
        prior = replace(prior, fractions=prior.fractions[order])
        return replace(model, maps=model.maps[order], prior=prior, leverage=model.leverage[order])
    if not isinstance(prior, States):
        return model
    shares, fields = np.append(1 - prior.mean.sum(), prior.mean), np.append(0, prior.potts.fields)
    first, *others = np.argsort(-shares, kind="stable")
    maps, leverage = (
        np.concatenate([0 * model.maps[:1], model.maps]),
        np.append(model.leverage[first - 1], model.leverage),
    )
    potts = replace(prior.potts, fields=fields[others] - fields[first], averaged=shares[others])
    return replace(model, maps=maps[others] - maps[first], prior=States(potts), leverage=leverage[others])
