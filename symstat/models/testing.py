"""Runs the held-out tests of a probe over as many images as it takes."""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np

from symstat.batches import joined
from symstat.models import thresholds
from symstat.models.held_out import Gains, HeldOut, held_out_gains, weigh_gains
from symstat.models.interface import Probe, Scheduler
from symstat.models.source import Residuals


def held_out_test(
    run: Scheduler,
    source: Residuals,
    probe: Probe,
    rows: np.ndarray,
    first: int,
    settled: Callable[[HeldOut], bool],
    seed: int,
    stretches: bool = True,
    growth: float = 3.0,
) -> HeldOut:
    """On the `first` rows, and on `growth` times as many each time that the answer is not `settled`.

    With `stretches`, any linear strain of the particle is projected out.
    """
    parts: list[Gains] = []
    start, stop = 0, first
    while True:
        parts += run.map(
            partial(_test_batch, source, probe, seed, stretches), source.batches(rows[start:stop]), "Testing it"
        )
        found = weigh_gains(joined(parts))
        hopeless = found.decoys > thresholds.HOPELESS_Z and stop >= thresholds.HOPELESS_IMAGES
        if settled(found) or hopeless or stop >= len(rows):
            return found
        start, stop = stop, round(growth * stop)


def _test_batch(source: Residuals, probe: Probe, seed: int, stretches: bool, rows: np.ndarray) -> Gains:
    rng = np.random.default_rng([seed, rows[0]])
    return held_out_gains(
        *source.read(rows), source.symmetric, probe, source.surroundings.guarding_outline, rng, stretches
    )
