"""Binned images in memory, to which models are fitted and on which they are compared."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain

import numpy as np

from symstat.batches import joined
from symstat.imaging.grid import Band
from symstat.models.evidence.binned import BandReader, BinnedImages
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.projections import Chunk
from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting import update
from symstat.models.fitting.model import Model
from symstat.models.fitting.spectral import Component
from symstat.models.priors.interface import left_out
from symstat.models.scheduling import Scheduler, Unrecorded
from symstat.symmetry.representations import multiplication_table

ROUNDS, MOST_ROUNDS = 3, 20  # of expectation-maximisation, from a fair start and from a poor one
_SETTLED = 0.015  # the growth of a gain in one round
CLEAR_Z = 3.0  # by which a model with more freedom has to predict better


def z_score(values: np.ndarray) -> float:
    """Return the z-score of the mean of independent values."""
    return float(values.mean() / (values.std(ddof=1) + 1e-12) * np.sqrt(len(values)))


@dataclass(frozen=True)
class Rated:
    """A model, its (n,) log likelihoods on images that it has not seen, and their mean certainty."""

    model: Model
    logs: np.ndarray
    certainty: float

    @property
    def gain(self) -> float:
        """The mean log likelihood over that of a symmetric particle, in nats."""
        return float(self.logs.mean())

    @property
    def z_score(self) -> float:
        return z_score(self.logs)

    def beats(self, other: Rated, z: float = CLEAR_Z) -> bool:
        return z_score(self.logs - other.logs) > z


class Binned:
    """Some rows of the source. They are binned on first use, and shared with every `part`."""

    def __init__(self, run: Scheduler, source: Residuals, rows: np.ndarray, known: BinnedImages | None = None) -> None:
        self.rows, self._positions = rows, np.argsort(np.argsort(rows))
        self._load = lru_cache(maxsize=1)(partial(BinnedImages.of, run, source, rows, known))
        self._run = Unrecorded(run, here=True)  # the images are too large to travel
        self._latest: BandReader | None = None

    def part(self, rows: np.ndarray) -> Binned:
        """Return the images of some of the rows."""
        part, order = copy(self), np.argsort(self.rows)
        part.rows, part._latest = rows, None
        part._positions = self._positions[order[np.searchsorted(self.rows[order], rows)]]
        return part

    def balanced(self, run: Scheduler, source: Residuals, halves: list[np.ndarray], most: int) -> Binned:
        """Return as many rows of the first half set, and then of the second. Those at hand come first."""
        count = min(*map(len, halves), most // 2)
        rows = np.concatenate([own[np.argsort(~np.isin(own, self.rows), kind="stable")][:count] for own in halves])
        return Binned(run, source, rows, self._load())

    @property
    def _in_view_order(self) -> np.ndarray:
        return self._load().in_two_sets(self._positions)

    def _two_sets(self, band: Band) -> list[list[Chunk]]:
        if self._latest is None or self._latest.band.inner != band.inner:
            self._latest = BandReader(self._load(), band)
        return list(self._run.map_here(self._latest.read_batches, np.array_split(self._in_view_order, 2)))

    def chunks(self, band: Band) -> list[Chunk]:
        """Return the images cut to a band, in order of view."""
        return list(chain(*self._two_sets(band)))

    def fit(self, model: Model, rounds: int = ROUNDS, label: str = "") -> Model:
        """Return the model after so many rounds of expectation-maximisation."""
        sets = self._two_sets(model.band)
        for _ in self._run.progress(range(rounds), label):
            model = update.updated(model, list(self._run.map(partial(update.gather, model), sets)))
        return model

    def settled(self, model: Model, label: str) -> Model:
        """Fit an exclusive prior's model for as long as it grows on these images, each without its own part."""
        sets, gain = self._two_sets(model.band), -np.inf
        for _ in self._run.progress(range(MOST_ROUNDS), label):
            sums = list(self._run.map(partial(update.gather, model), sets))
            before, gain = gain, float(model.prior.posterior(joined(own.sample for own in sums)).logs.mean())
            model = update.updated(model, sums)
            if gain - before < _SETTLED * abs(gain):
                break
        return model

    def component(self, start: Component) -> np.ndarray:
        """Return the leading component of the residuals, as a map."""
        sets = list(self._run.map(lambda chunks: [*map(start.prepared, chunks)], self._two_sets(start.band)))
        for _ in self._run.progress(range(start.steps_left + 1), "Spectral start"):
            start = start.updated(list(self._run.map(start.gather, sets)))
        return start.volume

    def evidence(self, model: Model, pairs: bool = False, seen: bool = False) -> Evidence:
        """Return the evidence in order of view, with the copies as they lie in that view. With `pairs` it has all
        overlaps, whatever the prior needs. If the maps have `seen` the images, their own part is left out."""

        def of(chunk: Chunk) -> Evidence:
            return chunk.evidence(model.slices(chunk), len(model.maps), pairs or not model.prior.exclusive)

        evidence = joined(self._run.map(of, self.chunks(model.band)))
        return left_out(evidence, model.prior, model.leverage) if seen else evidence

    def rate(self, model: Model) -> Rated:
        """Rate a model that has not seen these images."""

        def assess(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
            posterior = model.prior.posterior(model.binned_evidence(chunk))
            return posterior.logs, posterior.certainty

        logs, certainty = map(np.concatenate, zip(*self._run.map(assess, self.chunks(model.band))))
        return Rated(model, logs, float(certainty.mean()))

    def by_mate(self, model: Model) -> np.ndarray:
        """Return for each of the rows the (K, G) probability of each map at each mate of its own pose."""
        images, found = self._load(), model.by_mate(model.prior.posterior(self.evidence(model)).means)
        place_in_chunks = np.empty(len(images.views), int)
        place_in_chunks[self._in_view_order] = np.arange(len(found))
        of_binned = np.argsort(multiplication_table(model.group)[images.operators[self._positions]], axis=1)
        return np.take_along_axis(found[place_in_chunks[self._positions]], of_binned[:, None], axis=2)
