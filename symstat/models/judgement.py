"""From held-out z-scores to one p-value, and to the cause where evidence is there but is no feature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Sequence

import numpy as np
from scipy import special

from symstat.models import thresholds
from symstat.models.held_out import HeldOut
from symstat.models.surroundings import Surroundings

FEW_IMAGES, NEIGHBOURS, VARIATION, OUTSIDE = "few_images", "neighbours", "variation", "outside_search"


@dataclass(frozen=True)
class Judgement:
    """`p_value` is that of the weakest test that had to pass. `cause` is empty, unless true poses beat decoys and
    another test failed. `order_shown` is false for a feature that is too faint to be told from flexing."""

    p_value: float
    decoy_p_value: float
    cause: str = ""
    order_shown: bool = False


@dataclass(frozen=True)
class Doubt:
    """Evidence that is not reported as a finding: its likely cause, where it is, and how strong against decoys."""

    cause: str
    position_angstrom: np.ndarray
    p_value: float


def judge(
    looks: Sequence[HeldOut], surroundings: Surroundings, copies: int, tries: int, significance: float
) -> Judgement:
    """`looks` are the blob's results and perhaps the template's. The site has `copies` distinct copies, and was one
    of `tries` candidates, which every p-value pays for."""

    def p_value(z_of: Callable[[HeldOut], float], ways: int = 1) -> float:
        least = min(special.stdtr(look.count - 1, -z_of(look)) for look in looks)
        return float(np.clip(tries * thresholds.LOOKS * ways * least, thresholds.SMALLEST_P_VALUE, 1))

    best, decoys = max(looks, key=lambda look: look.decoys), p_value(lambda look: look.decoys)
    over = p_value(lambda look: look.over_particle) if surroundings.crowded else 0.0
    order = p_value(lambda look: max(look.negative, look.two_peaks), ways=thresholds.ORDER_TESTS)
    excused = surroundings.plain and expected_order_z(best, copies) < thresholds.DECISIVE_ORDER_Z
    few = best.without_few < thresholds.KEPT_WITHOUT_FEW * best.decoys
    without_few = p_value(lambda look: look.without_few) if few else 0.0
    tests = {"": decoys, FEW_IMAGES: without_few, NEIGHBOURS: over, VARIATION: 0.0 if excused else order}
    failed = [cause for cause, value in tests.items() if value >= significance]
    return Judgement(max(tests.values()), decoys, failed[0] if failed else "", not failed and order < significance)


def expected_order_z(held_out: HeldOut, copies: int) -> float:
    """What the tests of order would give, if the variance behind the decoy test came from one copy of a feature.

    The variance grows with the square of the feature's height, the skewness with its cube, and the kurtosis, which is
    all that two copies have, with its fourth power.
    """
    excess = max(held_out.decoys, 0) * np.sqrt(2 / (held_out.count * max(copies - 1, 1)))
    fraction = excess / (1 + excess)
    skewness, kurtosis = (copies - 1) * (copies - 2) * fraction**3 / 6, fraction**4 / 6
    return float(np.sqrt(held_out.count * max(skewness, kurtosis)))
