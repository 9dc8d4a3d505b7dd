"""Runs the tests of a probe over as many images as it takes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.models.evidence.residuals import Residuals
from symstat.models.scheduling import Scheduler
from symstat.models.testing.judgement import Judgement, judge
from symstat.models.testing.probes import Probe
from symstat.models.testing.statistics import Gains, held_out_gains, weigh_gains

_FIRST_IMAGES = 300  # enough for a clear structure; then they double
_SETTLED = 1e-3  # of the significance; stopping early at less than this leaves the p-value as it is
_HOPELESS_Z, _HOPELESS_IMAGES = 30.0, 5000  # more images will not clear what is still in doubt by then


@dataclass(frozen=True)
class HeldOutTest:
    """A test on shuffled `rows` that the probe has not seen. With `stretches`, any linear strain is projected out."""

    run: Scheduler
    source: Residuals
    rows: np.ndarray
    significance: float
    seed: int
    stretches: bool = True

    def of(self, probe: Probe, faint_copies: int = 0, enough: float | None = None, order: bool = True) -> Judgement:
        """Test on more and more images, until order is shown with a p-value under `enough`, or beyond doubt.

        Without `order`, the other tests are enough. `faint_copies` is that of `judge`.
        """
        parts: list[Gains] = []
        start, stop, task = 0, _FIRST_IMAGES, partial(_test_batch, self.source, probe, self.seed, self.stretches)
        while True:
            parts += self.run.map(task, self.source.batches(self.rows[start:stop]), "Testing it")
            found = judge(weigh_gains(joined(parts)), self.source.surroundings, self.significance, faint_copies)
            p_value = found.guarded_p_value if not order else found.p_value if found.order_shown else 1.0
            settled = p_value < (enough or _SETTLED * self.significance)
            if settled or stop >= len(self.rows) or (found.z_score > _HOPELESS_Z and stop >= _HOPELESS_IMAGES):
                return found
            start, stop = stop, 2 * stop


def _test_batch(source: Residuals, probe: Probe, seed: int, stretches: bool, rows: np.ndarray) -> Gains:
    rng, outline = np.random.default_rng([seed, rows[0]]), source.surroundings.guarding_outline
    return held_out_gains(*source.read(rows), source.symmetric, probe, outline, rng, stretches)
