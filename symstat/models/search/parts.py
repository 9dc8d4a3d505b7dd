"""The three parts of the particles."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting.images import MOST_ROUNDS, Binned, Rated
from symstat.models.fitting.model import Model
from symstat.models.scheduling import Scheduler

# The shares to fit and to choose on. The subtlest receptors need 6,000 particles to be found. Among neighbours, the
# test needs more: a protein planted among those of the experimental apoferritin takes 1,000.
_SHARES, _CROWDED_SHARES = (0.62, 0.13), (0.48, 0.1)
_SETTLED = 0.003  # the growth of a gain in one round
_MOST_FITTED, _MOST_RATED = 8000, 2500  # held in memory; a map from more tells the mates little better


@dataclass(frozen=True)
class Parts:
    """Shuffled rows. Models are fitted on the first part and chosen on the second; the third tests the winner."""

    fitting: np.ndarray
    choosing: np.ndarray
    testing: np.ndarray

    @staticmethod
    def of(halves: list[np.ndarray], crowded: bool = False) -> Parts:
        """Split the shuffled rows of two half sets.

        A refinement may have fitted a half set to its own noise, so the test has as little of the fitted half as it
        can.
        """
        rows = np.concatenate(halves)
        return Parts(
            *np.split(rows, np.rint(len(rows) * np.cumsum(_CROWDED_SHARES if crowded else _SHARES)).astype(int))
        )

    def first(self, count: int) -> Parts:
        """Return the parts of a set of at most `count` particles."""
        whole = (self.fitting, self.choosing, self.testing)
        share = count / sum(map(len, whole))
        return Parts(*(rows[: int(np.ceil(share * len(rows)))] for rows in whole))


class PartImages:
    """The images of the first two parts, as far as they are held in memory. They are binned on first use."""

    def __init__(self, run: Scheduler, source: Residuals, parts: Parts) -> None:
        fitted, rated = parts.fitting[:_MOST_FITTED], parts.choosing[:_MOST_RATED]
        self.source, self.parts, self.both = source, parts, Binned(run, source, np.concatenate([fitted, rated]))
        self.fitting, self.choosing = self.both.part(fitted), self.both.part(rated)

    def among(self, kept: np.ndarray) -> PartImages:
        """Return the same images, but only of the rows that are `kept`."""
        some, parts = copy(self), self.parts
        some.parts = Parts(*(rows[kept[rows]] for rows in (parts.fitting, parts.choosing, parts.testing)))
        some.both, some.fitting, some.choosing = (
            own.part(own.rows[kept[own.rows]]) for own in (self.both, self.fitting, self.choosing)
        )
        return some

    def converged(self, model: Model, label: str) -> Rated:
        """Fit a model for as long as the second part says that it grows. A map that blends neighbouring copies takes
        several rounds to shed them, and until then the spike's two states would pass for a motion."""
        best = self.choosing.rate(self.fitting.fit(model, 2, label))
        for _ in range(MOST_ROUNDS):
            before, best = best, self.choosing.rate(self.fitting.fit(best.model, 1, label))
            if best.gain <= max((1 + _SETTLED) * before.gain, 0):
                break
        return best
