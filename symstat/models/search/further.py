"""Adds further structures to a model that has passed the test, and puts a model's maps in order."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator

import numpy as np
from scipy import ndimage

from symstat.models.fitting.images import ROUNDS, Rated
from symstat.models.fitting.model import Expected, Model
from symstat.models.fitting.spectral import Component
from symstat.models.fitting.supports import Support
from symstat.models.priors.one_copy import OneCopy
from symstat.models.priors.states import States
from symstat.models.search.parts import PartImages
from symstat.models.search.starts import SIZES, Starts
from symstat.models.search.symmetry import Tying
from symstat.models.testing.held_out import HeldOutTest
from symstat.models.testing.probes import SliceProbe
from symstat.options import MAX_STRUCTURES

_LEAST_NATS = 1.0  # for each image; a fainter structure could not be told from a second one
_LEAST_ADDED = 0.08  # of the gain; a second map also takes up errors of pose and contrast
_KEPT_GAIN = 0.4
_MOST_LIKENESS, _LEAST_SHARE = 0.8, 0.03


def with_structures(images: PartImages, best: Rated, count: int | None, starts: Starts) -> Rated:
    """Return the model with `count` structures, or else with as many distinct ones as predict the second part
    better."""
    while len(best.model.maps) < (count or MAX_STRUCTURES) and (count or best.gain > _LEAST_NATS):
        base = best if count else _coarsest(images, best)
        tried = _further_structures(images, commonest_first(base.model), starts)
        fitted = [
            images.choosing.rate(images.fitting.fit(start, ROUNDS, "Trying a further structure")) for start in tried
        ]
        hopeful = [own for own in fitted if own.beats(base, 0) and _are_distinct(images, own.model)]
        if not (hopeful or count):
            break
        finer = (own.model.at_size(best.model.size) for own in hopeful or fitted)
        more = max((images.converged(own, "Fitting a further structure") for own in finer), key=lambda own: own.gain)
        adds = more.beats(best) and more.gain - best.gain > min(_LEAST_ADDED * best.gain, _LEAST_NATS / 2)
        if not (count or (adds and _are_distinct(images, more.model))):
            break
        best = replace(more, model=commonest_first(more.model))
    return best


def _coarsest(images: PartImages, best: Rated) -> Rated:
    """Return the model at the least size that keeps much of its gain. Another structure shows there too, and a trial
    costs a tenth as much."""
    coarser = (images.choosing.rate(best.model.at_size(size)) for size in SIZES if size < best.model.size)
    return next((own for own in coarser if own.gain > max(_KEPT_GAIN * best.gain, _LEAST_NATS)), best)


def _are_distinct(images: PartImages, model: Model) -> bool:
    common = model.prior.mean.min() * len(model.copies) > _LEAST_SHARE
    return bool(common and Tying(images.choosing, model).likeness < _MOST_LIKENESS)


def p_value_of_rarest(test: HeldOutTest, model: Model) -> float:
    """Test the last of several structures as a finding of its own, in images from which the others are taken out."""
    copies = len(model.copies)
    others = model.with_maps(model.maps[:-1], OneCopy(model.prior.mean[:-1] * copies, copies, partial=True))
    rarest = model.with_maps(model.maps[-1:], OneCopy(model.prior.mean[-1:] * copies, copies, partial=True))
    return replace(test, source=test.source.without(Expected(others, test.source))).of(SliceProbe(rarest)).p_value


def _varied(volume: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random change of the map's parts, with the map's own norm."""
    change = volume * ndimage.gaussian_filter(rng.standard_normal(volume.shape), len(volume) / 12)
    return change * np.linalg.norm(volume) / (np.linalg.norm(change) + 1e-30)


def _further_structures(images: PartImages, model: Model, starts: Starts) -> Iterator[Model]:
    """The new one is a component or a blob of the particles that seemed symmetric, or is a variant of the commonest."""
    copies, rng = len(model.copies), starts.rng
    described = model.prior.mean.sum() * copies
    fractions = model.prior.mean * copies * min(0.9 / described, 1)
    model = model.with_maps(model.maps, OneCopy(fractions, copies, partial=True))
    change = _varied(model.maps[0], rng) / 2
    if described < 1 - _LEAST_SHARE:
        start = Component.from_noise(model, model.support.at_size(model.size), 2 * ROUNDS, rng, unexplained=True)
        apart = OneCopy(np.append(fractions, (1 - fractions.sum()) / 2), copies, partial=True)
        yield model.with_maps(np.concatenate([model.maps, images.fitting.component(start)[None]]), apart)
        for blob in starts.blobs_beside(model):
            wider = replace(model, support=Support(np.maximum(model.support.mask, blob.support.mask)))
            yield wider.with_maps(np.concatenate([model.maps, blob.at_size(model.size).maps]), apart)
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
