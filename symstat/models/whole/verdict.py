"""Nothing, variation or one ordered structure: the held-out tests of a whole-particle model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.models.held_out import HeldOut
from symstat.models.interface import Scheduler
from symstat.models.judgement import VARIATION, Judgement, judge
from symstat.models.source import Residuals
from symstat.models.testing import held_out_test
from symstat.models.thresholds import SETTLED
from symstat.models.whole import thresholds
from symstat.models.whole.search import Found, Request, StructureSearch
from symstat.models.whole.training import Binned

NONE, ORDERED = "none", "ordered"


@dataclass(frozen=True)
class Verdict:
    """`kind` is "none", "variation" or "ordered". `p_value` is for an ordered structure, and `variation_p_value` for
    anything that moves with the particle. `cause` names evidence that was set aside as no part of the particle."""

    kind: str
    p_value: float
    variation_p_value: float
    tested: int
    cause: str = ""


def search_and_decide(
    run: Scheduler, source: Residuals, images: Binned, training: np.ndarray, held_out: np.ndarray, request: Request
) -> tuple[Found, Verdict]:
    """`images` holds the training rows and some of the held-out ones."""
    search = StructureSearch(run, source, images, training, request)

    def decided(name: str, found: Found) -> tuple[Found, Verdict]:
        test = partial(decide, run, source, found, held_out, request.significance, request.seed)
        return found, run.checkpoint(name, test)

    found, verdict = decided("verdict", run.checkpoint("structure", search.find))
    if verdict.kind != ORDERED and found.start == "spectral" and (found.site or found.outshone):
        features = run.checkpoint("feature", lambda: [search.feature_alone(found.site)])
        second = decided("feature-verdict", features[0]) if features[0] else (found, verdict)
        return second if second[1].kind == ORDERED else (found, verdict)
    return found, verdict


def decide(
    run: Scheduler, source: Residuals, found: Found, rows: np.ndarray, significance: float, seed: int
) -> Verdict:
    """On the shuffled rows that the model has not seen. A local feature was tested at half the significance."""
    # A map with thousands of free values learns any variation, so order always has to be shown.
    surroundings = replace(source.surroundings, poses_fit_noise=True)

    def judged(look: HeldOut) -> Judgement:
        return judge([look], surroundings, len(found.model.cosets), found.tries, significance)

    def settled(look: HeldOut) -> bool:
        return judged(look).p_value < SETTLED * significance

    test = partial(
        held_out_test, run, source, found.model, rows, thresholds.FIRST_TEST_PARTICLES, growth=thresholds.TEST_GROWTH
    )
    look = test(settled, seed)
    strict = judged(look)
    local = found.site.finding.judgement if found.site and found.start == "feature" else Judgement(1.0, 1.0)
    p_value = min(strict.p_value, 2 * local.p_value if local.order_shown else 1.0)
    if p_value < significance:
        return Verdict(ORDERED, p_value, min(p_value, strict.decoy_p_value), look.count)
    # Those tests were blind to a stretch of the particle, which is variation too.
    loose = strict if strict.cause else judged(test(lambda own: judged(own).cause == VARIATION, seed, stretches=False))
    if loose.cause == VARIATION or loose.p_value < significance:
        return Verdict(VARIATION, p_value, loose.decoy_p_value, look.count)
    return Verdict(NONE, p_value, loose.decoy_p_value, look.count, loose.cause)
