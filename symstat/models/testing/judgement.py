"""From held-out z-scores to one p-value, and to the cause where evidence is there but is no finding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from symstat.models.evidence.surroundings import Surroundings
from symstat.models.testing.statistics import HeldOut

FEW_IMAGES, NEIGHBOURS, VARIATION, OUTSIDE = "few_images", "neighbours", "variation", "outside_search"

ORDER_TESTS = 3  # the lead over the negative at two occupancies, and two peaks
_KEPT_WITHOUT_FEW = 0.6  # of its z-score; a faint feature in all particles keeps 0.8 or more
_DECISIVE_ORDER_Z = 5.5  # a feature that should reach this fails the tests of order once in a thousand times


@dataclass(frozen=True)
class Judgement:
    """`p_value` is that of the weakest test that had to pass, on `tested` images; `z_score` is against decoys.

    `cause` is empty, unless true poses beat decoys and another test failed. `order_shown` is false for a feature that
    is too faint to be told from flexing. `guarded_p_value` leaves out the tests of order. The default is that of
    something that was not tested.
    """

    p_value: float = 1.0
    decoy_p_value: float = 1.0
    z_score: float = 0.0
    tested: int = 0
    cause: str = ""
    order_shown: bool = False
    guarded_p_value: float = 1.0


def p_value_of(z_score: float, count: int, ways: int = 1) -> float:
    """Return the one-sided p-value of the best of so many t-tests on `count` images."""
    return float(np.clip(ways * special.stdtr(count - 1, -z_score), 1e-300, 1))


def judge(found: HeldOut, surroundings: Surroundings, significance: float, faint_copies: int = 0) -> Judgement:
    """Judge the z-scores of one model.

    A map with many free values learns any variation, so it has to show order. Only a compact feature, which has
    `faint_copies`, is spared that in plain images if it is too faint to show it.
    """
    decoys = p_value_of(found.decoys, found.count)
    few = found.without_few < _KEPT_WITHOUT_FEW * found.decoys
    order = p_value_of(max(found.negative, found.two_peaks), found.count, ORDER_TESTS)
    spared = faint_copies and surroundings.plain and expected_order_z(found, faint_copies) < _DECISIVE_ORDER_Z
    tests = {
        "": decoys,
        FEW_IMAGES: p_value_of(found.without_few, found.count) if few else 0.0,
        NEIGHBOURS: p_value_of(found.over_particle, found.count) if surroundings.crowded else 0.0,
        VARIATION: 0.0 if spared else order,
    }
    failed = [cause for cause, value in tests.items() if value >= significance]
    cause, order_shown = failed[0] if failed else "", not failed and order < significance
    guarded = max(value for cause, value in tests.items() if cause != VARIATION)
    return Judgement(max(tests.values()), decoys, found.decoys, found.count, cause, order_shown, guarded)


def expected_order_z(held_out: HeldOut, copies: int) -> float:
    """Return what the tests of order would give, if the variance behind the decoy test came from one copy of a feature.

    The variance grows with the square of the feature's height, the skewness with its cube, and the kurtosis, which is
    all that two copies have, with its fourth power.
    """
    excess = max(held_out.decoys, 0) * np.sqrt(2 / (held_out.count * max(copies - 1, 1)))
    fraction = excess / (1 + excess)
    skewness, kurtosis = (copies - 1) * (copies - 2) * fraction**3 / 6, fraction**4 / 6
    return float(np.sqrt(held_out.count * max(skewness, kurtosis)))
