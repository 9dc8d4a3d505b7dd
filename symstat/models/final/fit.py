"""The one final fit: to all particles, and to each half set by itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.imaging.reconstruction import filter_map
from symstat.models.fitting.images import ROUNDS, Rated
from symstat.models.fitting.model import Model
from symstat.models.fitting.synchronise import may_be_out_of_step, synchronised
from symstat.models.priors.states import States
from symstat.models.scheduling import Scheduler
from symstat.models.search.further import commonest_first
from symstat.models.search.improve import SURE
from symstat.models.search.parts import PartImages

MOST_PARTICLES = 20000
_SURE_PARTICLES, _LEAST_PARTICLES = 4000, 8000  # where the mates are sure already, and where they are not
_SHARED_SHELLS = 0.4  # of the model's; the half sets' own fits start from these, and no finer
_NEGLIGIBLE_LEVERAGE = 0.15  # nats; what is left of it after its correction cannot move a census


@dataclass(frozen=True)
class Final:
    """The `model` was fitted to the sorted `rows`. The `halves` were each fitted to one half set, from a common start
    at `shared_angstrom`; states have them only where an image's own part in the model could bias their census.

    Under an exclusive prior, `by_half` is the (rows, K, G) probability of each mate by the row's own half set.
    """

    model: Model
    halves: list[Model]
    rows: np.ndarray
    by_half: np.ndarray
    shared_angstrom: float


def fit_final(run: Scheduler, searched: PartImages, halves: list[np.ndarray], best: Rated) -> Final:
    """Fit to the shuffled rows of both half sets. The images that were searched serve again if they are enough."""
    model, exclusive = best.model, best.model.prior.exclusive
    sure = exclusive and best.certainty >= SURE
    images = searched.both.balanced(run, searched.source, halves, _SURE_PARTICLES if sure else _wanted(searched, best))
    if exclusive and not sure:  # a small second part stops the search early, as with a ball in apoferritin's cavity
        model = images.settled(model, "Fitting all particles")
    elif not sure or not np.isclose(model.prior.mean.sum() * len(model.copies), 1):
        model = images.fit(model, ROUNDS - 1, "Fitting all particles")
    if may_be_out_of_step(model, best.certainty):
        model = synchronised(model, images.chunks(model.band))
    model, order = commonest_first(model), np.argsort(images.rows)
    if not exclusive and (model.leverage.max() < _NEGLIGIBLE_LEVERAGE or not isinstance(model.prior, States)):
        return Final(model, [], images.rows[order], np.zeros(0), 0.0)
    shells = max(int(_SHARED_SHELLS * model.size / 2), 4)
    start = model.with_maps(np.stack([filter_map(volume, np.ones(shells + 1)) for volume in model.maps]))
    own, by_half = [], []
    for part in map(images.part, np.split(images.rows, 2)):
        own.append(_on_scale_of(part.fit(start, ROUNDS - exclusive, "Fitting a half set"), model))
        by_half.append(part.by_mate(own[-1]) if exclusive else np.zeros((len(part.rows), 0)))
    return Final(model, own, images.rows[order], np.concatenate(by_half)[order], model.grid.field_angstrom / shells)


def _wanted(searched: PartImages, best: Rated) -> int:
    """Ask for so many particles that the noise in the maps costs a hundredth of the gain."""
    model = best.model
    lost_nats = float(model.leverage @ model.prior.variance) * len(model.copies) * best.certainty / 2
    wanted = len(searched.fitting.rows) * 100 * lost_nats / best.gain if min(best.gain, lost_nats) > 0 else np.inf
    return int(np.clip(wanted, _LEAST_PARTICLES, MOST_PARTICLES))


def _on_scale_of(half: Model, whole: Model) -> Model:
    """Both halves' evidence is weighed under one prior, so their maps take the scale that goes with it."""
    scales = np.sqrt(half.prior.variance / whole.prior.variance).astype(np.float32)
    return replace(half, maps=half.maps * scales[:, None, None, None], prior=whole.prior)
