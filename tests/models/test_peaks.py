"""Two states against a continuum, from noisy values."""

import numpy as np
import pytest

from symstat.models.consensus.peaks import two_peaks_nats
from symstat.models.consensus.thresholds import TWO_PEAKS_NATS

DRAWS = {
    "two states": lambda rng: rng.random(3000) < 0.3,
    "uniform": lambda rng: rng.uniform(-0.5, 1.5, 3000),
    "one-sided": lambda rng: np.abs(rng.normal(0, 0.8, 3000)) - 0.3,
    "gaussian": lambda rng: rng.normal(0.5, 0.6, 3000),
}


@pytest.mark.parametrize("noise", [0.1, 0.3])
@pytest.mark.parametrize("kind", DRAWS)
def test_only_two_states_have_two_peaks(kind, noise):
    rng = np.random.default_rng(0)
    values = 5 + 3 * (DRAWS[kind](rng) + rng.normal(0, noise, 3000))
    nats = two_peaks_nats(values, np.full(3000, (3 * noise) ** 2), np.array([5.0, 8.0]))
    assert (nats > TWO_PEAKS_NATS) == (kind == "two states")
