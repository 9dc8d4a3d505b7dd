"""Is a local feature a piece of something larger?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symstat.models.interface import Scheduler
from symstat.models.local.fit import Site
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.search import local_start
from symstat.models.whole.support import hull_support
from symstat.models.whole.training import Binned

_LEAST = 200
_CLEAR_STRENGTH = 0.3  # z-score per root of an image; what lies round a fainter feature takes more images to learn
_CLEAR, _FAINT = (3000, 600, 3), (7000, 1500, 5)  # images to fit and to hold out, and rounds


def whole_particle_gain(run: Scheduler, source: Residuals, halves: list[np.ndarray], site: Site) -> float:
    """How many times better unseen images are predicted once the feature may spread over the whole particle; 1 if
    the gain is small or unsure."""
    if min(map(len, halves)) < _LEAST:
        return 1.0
    grid, one = source.grid, np.zeros(1, int)
    blank = WholeModel(np.zeros((1, 4, 4, 4)), np.ones(1), False, one, hull_support(source), grid, source.group)
    feature = replace(site.feature, template=site.half_templates[0])  # it has not seen the second half
    start = local_start(replace(site, feature=feature), blank).at_size(min(thresholds.SIZES[1], grid.size))
    clear = site.finding.z_score > _CLEAR_STRENGTH * np.sqrt(site.finding.tested)
    fitted, tested, rounds = _CLEAR if clear else _FAINT
    tested = min(tested, max(len(halves[1]) // 2, _LEAST))
    held_out = Binned(run, source, halves[1][:tested])
    training = Binned(run, source, np.concatenate([halves[0], halves[1][tested:]])[:fitted])
    local, whole = held_out.rate(start), held_out.rate(training.fit(start, rounds, "Looking beyond the site"))
    # The start holds one copy, and a map can also learn a few that often come together.
    copies = max(site.copies.mean * thresholds.COPIES_WORTH, 1) if site.copies.several else 1
    needed = copies * (1 + thresholds.LARGER_FRACTION) * max(local.gain, 0)
    larger = whole.beats(local, thresholds.LARGER_Z) and whole.gain > needed
    return whole.gain / max(local.gain, whole.gain / 100) if larger else 1.0
