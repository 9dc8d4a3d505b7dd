"""Fits whole-particle models to binned images in memory, and compares them on others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.em import Fitted, fit_models
from symstat.models.held_out import z_score
from symstat.models.interface import Scheduler, Unrecorded
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.binned import binned
from symstat.models.whole.model import WholeModel
from symstat.models.whole.synchronise import synchronised


@dataclass(frozen=True)
class Rated:
    """A model, its (n,) log likelihoods on held-out images, and their mean probability of the best explanation."""

    model: WholeModel
    logs: np.ndarray
    confidence: float

    @property
    def gain(self) -> float:
        return float(self.logs.mean())

    def beats(self, other: Rated, z: float = thresholds.BETTER_Z) -> bool:
        return z_score(self.logs - other.logs) > z


class Binned:
    """Some rows of the source, of which the first and the second half are the two sets of the EM loop."""

    def __init__(self, run: Scheduler, source: Residuals, rows: np.ndarray) -> None:
        images, positions = binned(run, source, rows)
        # They are too large to travel.
        self._run, self._source = Unrecorded(run, here=True), replace(source, images=images, known=())
        self._rows = positions[np.argsort(np.argsort(rows))]

    def fit(self, model: Fitted, rounds: int, label: str = "") -> Fitted:
        count = len(self._rows)
        return fit_models(self._run, self._source, [model], [self._rows], [count] * rounds, label, count + 1)[0]

    def halves(self, model: WholeModel, rounds: int, label: str = "") -> list[WholeModel]:
        """The model fitted to each of the two sets alone."""
        count, parts = len(self._rows), np.array_split(self._rows, 2)
        return fit_models(self._run, self._source, [model] * 2, parts, [count] * rounds, label, count + 1)

    def synchronise(self, model: WholeModel, rng: np.random.Generator) -> WholeModel:
        return synchronised(model, self._source.read_batches(self._rows), rng)

    def rate(self, model: WholeModel) -> Rated:
        """For images that the model has not seen."""
        found = list(self._run.map(lambda rows: model.weigh(self._source.read(rows)), self._source.batches(self._rows)))
        best = np.concatenate([posteriors.max(axis=1) for posteriors, _ in found])
        return Rated(model, np.concatenate([logs for _, logs in found]), float(best.mean()))
