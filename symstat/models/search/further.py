"""Adds a further map to a model that has passed the test: another structure, or another state of the subunits."""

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


def with_one_more_map(images: PartImages, model: Model, rng: np.random.Generator) -> Rated:
    """Fit each start of the new map briefly, and the best of them at length."""
    model = commonest_first(model)
    starts = _further_structures if model.prior.exclusive else _further_states
    fitted = [images.fitting.fit(start, 2 * ROUNDS, "Trying a further map") for start in starts(images, model, rng)]
    best = max(map(images.choosing.rate, fitted), key=lambda rated: rated.gain)
    return images.choosing.rate(commonest_first(images.fitting.fit(best.model, 2 * ROUNDS, "Fitting a further map")))


def _new_direction(images: PartImages, model: Model, rng: np.random.Generator, unexplained: bool) -> np.ndarray:
    start = Component.from_noise(model, model.support.at_size(model.size), 2 * ROUNDS, rng, unexplained)
    return images.fitting.component(start)


def _varied(volume: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random change of the map's parts, with the map's own norm."""
    change = volume * ndimage.gaussian_filter(rng.standard_normal(volume.shape), len(volume) / 12)
    return change * np.linalg.norm(volume) / (np.linalg.norm(change) + 1e-30)


def _further_structures(images: PartImages, model: Model, rng: np.random.Generator) -> Iterator[Model]:
    """The new one is among the particles that seemed symmetric, or is a variant of the commonest."""
    copies = len(model.copies)
    fractions = model.prior.mean * copies * min(0.9 / (model.prior.mean.sum() * copies), 1)
    model = model.with_maps(model.maps, OneCopy(fractions, copies, partial=True))
    other, change = _new_direction(images, model, rng, True), _varied(model.maps[0], rng) / 2
    apart = OneCopy(np.append(fractions, (1 - fractions.sum()) / 2), copies, partial=True)
    yield model.with_maps(np.concatenate([model.maps, other[None]]), apart)
    split = OneCopy(np.array([fractions[0] / 2, *fractions[1:], fractions[0] / 2]), copies, partial=True)
    yield model.with_maps(np.array([model.maps[0] + change, *model.maps[1:], model.maps[0] - change]), split)


def _further_states(images: PartImages, model: Model, rng: np.random.Generator) -> Iterator[Model]:
    """The new one is of another kind, a variant of the last, halfway to it, or opposite to it."""
    shares, last, change = model.prior.mean, model.maps[-1], _varied(model.maps[-1], rng) / 4
    blank = model.with_maps(0 * model.maps[:1], OneCopy(np.ones(1), len(model.copies)))
    other = _new_direction(images, blank if len(model.copies) > 1 else blank.tied_to(np.zeros(1, int)), rng, False)
    other = other - last * np.vdot(other, last) / (np.vdot(last, last) + 1e-30)
    other *= np.linalg.norm(last) / (np.linalg.norm(other) + 1e-30)
    for start, from_reference in ((other, 1), (last + other / 2, 0), (last / 2 + change, 0.5), (change - last, 1)):
        kept = np.append(shares[:-1], shares[-1] * (1 + from_reference) / 2)
        added = shares[-1] - kept[-1] + from_reference * (1 - shares.sum()) / 4
        yield model.with_maps(np.array([*model.maps, start]), States.independent(np.append(kept, added), model.copies))


def commonest_first(model: Model) -> Model:
    """Sort the maps by their share. For states, the commonest becomes the reference, which has no map."""
    prior = model.prior
    if isinstance(prior, OneCopy):
        order = np.argsort(-prior.fractions, kind="stable")
        prior = replace(prior, fractions=prior.fractions[order])
        return replace(model, maps=model.maps[order], prior=prior, leverage=model.leverage[order])
    assert isinstance(prior, States)
    shares, fields = np.append(1 - prior.mean.sum(), prior.mean), np.append(0, prior.potts.fields)
    first, *others = np.argsort(-shares, kind="stable")
    maps, leverage = (
        np.concatenate([0 * model.maps[:1], model.maps]),
        np.append(model.leverage[first - 1], model.leverage),
    )
    potts = replace(prior.potts, fields=fields[others] - fields[first], averaged=shares[others])
    return replace(model, maps=maps[others] - maps[first], prior=States(potts), leverage=leverage[others])
