"""From the winner of the search to the structures that `relax` reports, with the evidence for each claim about them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.final.fit import Final, fit_final
from symstat.models.fitting.images import Binned, Rated
from symstat.models.fitting.model import Model
from symstat.models.priors.one_copy import OneCopy
from symstat.models.scheduling import Scheduler
from symstat.models.search.further import p_value_of_rarest, with_structures
from symstat.models.search.parts import PartImages
from symstat.models.search.request import Request
from symstat.models.search.starts import SIZES, Starts
from symstat.models.search.symmetry import Rung, ladder, most_symmetric
from symstat.models.testing.held_out import HeldOutTest

_SAME_CERTAINTY = 0.02  # detail that adds less to the probability of the best mate has told nothing apart


@dataclass(frozen=True)
class Structures:
    """`subgroup` is the symmetry to keep: the model's, unless the user asked for another. Detail finer than
    `telling_angstrom` made the mates no surer. `several_p_value` is that of the rarest of several structures."""

    final: Final
    subgroup: np.ndarray
    ladder: list[Rung]
    telling_angstrom: float
    several_p_value: float | None

    @property
    def shares(self) -> np.ndarray:
        """The share of the particles that has each structure."""
        return (self.final.model.prior.mean * len(self.final.model.copies)).round(9)


def fit_structures(
    run: Scheduler,
    images: PartImages,
    halves: list[np.ndarray],
    request: Request,
    best: Rated,
    count: int | None,
    targets: list[np.ndarray],
) -> Structures:
    """Fit `count` structures, or as many as the images show. If there are `targets`, the best of those subgroups is
    kept."""
    choosing, starts = images.choosing, Starts(run, images, request)
    more = with_structures(images, replace(best, model=starts.widened(best.model)), count, starts)
    test = HeldOutTest(run, images.source, images.parts.testing, request.significance, request.seed)
    p_value = None
    if len(more.model.maps) > 1:
        p_value = p_value_of_rarest(test, more.model)
        best, p_value = (more, p_value) if count or p_value < request.significance else (best, None)
    free = _in_all_particles(choosing, best)
    best = most_symmetric(choosing, free)
    tied = [choosing.rate(free.model.tied_to(own)) for own in targets]
    subgroup = max(tied or [best], key=lambda rated: rated.gain).model.copies.stabiliser
    rungs, telling = ladder(test, free.model, best.model.copies.stabiliser), _telling(choosing, best)
    return Structures(fit_final(run, images, halves, best), subgroup, rungs, telling, p_value)


def _in_all_particles(images: Binned, best: Rated) -> Rated:
    """Symmetric particles are only claimed if they predict better."""
    model = best.model
    if len(model.maps) > 1 or model.prior.mean[0] * len(model.copies) < 0.9:
        return best
    in_all = images.rate(replace(model, prior=OneCopy(np.ones(1), len(model.copies))))
    return best if best.beats(in_all) else in_all


def _telling(images: Binned, best: Rated) -> float:
    """Return the coarsest resolution at which the mates are as sure as with all of the model's detail."""
    model: Model = best.model
    for size in sorted({16, 24, *SIZES}, reverse=True):
        if size < model.size:
            if images.rate(model.at_size(size)).certainty < best.certainty - _SAME_CERTAINTY:
                break
            model = model.at_size(size)
    return 2 * model.band.inner.pixel_angstrom
