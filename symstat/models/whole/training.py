"""Fits whole-particle models to binned images in memory, and compares them on others."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain
from typing import Generic, Protocol, TypeVar

import numpy as np

from symstat.imaging.grid import Band
from symstat.models.em import fit_models
from symstat.models.held_out import z_score
from symstat.models.interface import Learner, Scheduler, Unrecorded
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.binned import BandReader, BinnedImages
from symstat.models.whole.model import WholeModel
from symstat.models.whole.slices import Chunk
from symstat.models.whole.synchronise import synchronised
from symstat.symmetry.representations import multiplication_table


class Banded(Learner, Protocol):
    @property
    def band(self) -> Band:
        """The frequencies that it reads."""


class Assessed(Banded, Protocol):
    def assess(self, batch: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """(n,) how sure it is of each image, and their log likelihoods."""


Fitted = TypeVar("Fitted", bound=Banded)
Kind = TypeVar("Kind", bound=Assessed)


@dataclass(frozen=True)
class Rated(Generic[Kind]):
    """A model, its (n,) log likelihoods on held-out images, and their mean probability of the best explanation."""

    model: Kind
    logs: np.ndarray
    confidence: float

    @property
    def gain(self) -> float:
        return float(self.logs.mean())

    @property
    def strength(self) -> float:
        """The z-score of the gain, per root of the number of images."""
        return z_score(self.logs) / float(np.sqrt(len(self.logs)))

    def clear(self, z: float) -> bool:
        """Whether it beats a symmetric particle."""
        return z_score(self.logs) > z

    def beats(self, other: Rated, z: float = thresholds.BETTER_Z) -> bool:
        return z_score(self.logs - other.logs) > z


class Binned:
    """Some rows of the source. They are binned on first use, and shared with every `part`."""

    def __init__(self, run: Scheduler, source: Residuals, rows: np.ndarray) -> None:
        self.rows, self._positions = rows, np.argsort(np.argsort(rows))
        self._load = lru_cache(maxsize=1)(partial(BinnedImages.of, run, source, rows))
        self._run = Unrecorded(run, here=True)  # the images are too large to travel
        self._latest: BandReader | None = None

    def part(self, rows: np.ndarray) -> Binned:
        """For some of the rows."""
        part, order = copy(self), np.argsort(self.rows)
        part.rows, part._latest = rows, None
        part._positions = self._positions[order[np.searchsorted(self.rows[order], rows)]]
        return part

    def split(self, training: np.ndarray) -> tuple[Binned, Binned]:
        """Those rows, and all others."""
        return self.part(training), self.part(np.setdiff1d(self.rows, training))

    def balanced(self, run: Scheduler, source: Residuals, halves: list[np.ndarray], most: int) -> Binned:
        """As many rows of the first half set, and then of the second; from these images, if they are enough."""
        count, at_hand = min(*map(len, halves), most // 2), [half[np.isin(half, self.rows)] for half in halves]
        if count <= min(map(len, at_hand)):
            return self.part(np.concatenate([half[:count] for half in at_hand]))
        self._load.cache_clear()
        return Binned(run, source, np.concatenate([half[:count] for half in halves]))

    @property
    def _images(self) -> BinnedImages:
        return self._load()

    @property
    def _rows(self) -> np.ndarray:
        return self._images.in_two_sets(self._positions)

    def _reader(self, band: Band) -> BandReader:
        if self._latest is None or self._latest.band.inner != band.inner:
            self._latest = BandReader(self._images, band)
        return self._latest

    def _chunks(self, band: Band) -> list[Chunk]:
        return list(chain(*self._run.map_here(self._reader(band).read_batches, np.array_split(self._rows, 2))))

    def fit(self, model: Fitted, rounds: int, label: str = "") -> Fitted:
        count, reader = len(self._rows), self._reader(model.band)
        return fit_models(self._run, reader, [model], [self._rows], [count] * rounds, label, count + 1)[0]

    def settle(self, model: WholeModel, label: str = "") -> WholeModel:
        """Fitted until its shares hold still. A map and its share follow each other slowly."""
        for _ in range(thresholds.MOST_SETTLING_STEPS):
            before, model = model.fractions, self.fit(model, 2, label)
            if np.abs(model.fractions - before).max() < thresholds.SETTLED_SHARE:
                break
        return model

    def halves(self, model: Fitted, rounds: int, label: str = "") -> list[Fitted]:
        """The model fitted to the first half of the rows alone, and to the second."""
        count, self._latest = len(self._rows), None
        parts = [self._images.in_two_sets(half) for half in np.array_split(self._positions, 2)]
        return fit_models(self._run, self._reader(model.band), [model] * 2, parts, [count] * rounds, label, count + 1)

    def synchronise(self, model: WholeModel, rng: np.random.Generator | None = None) -> WholeModel:
        return synchronised(model, self._chunks(model.band), rng)

    def by_mate(self, model: WholeModel) -> np.ndarray:
        """(n, K, G) for each of the rows, the probability of each structure at each mate of its own pose."""
        found = np.concatenate([*self._run.map(model.by_mate, self._chunks(model.band))])
        place_in_chunks = np.empty(len(self._images.views), int)
        place_in_chunks[self._rows] = np.arange(len(found))
        found = found[place_in_chunks[self._positions]]
        of_binned = np.argsort(multiplication_table(model.group)[self._images.operators[self._positions]], axis=1)
        return np.take_along_axis(found, of_binned[:, None], axis=2)

    def rate(self, model: Kind) -> Rated[Kind]:
        """For images that the model has not seen."""
        confidences, logs = map(np.concatenate, zip(*self._run.map(model.assess, self._chunks(model.band))))
        return Rated(model, logs, float(confidences.mean()))
