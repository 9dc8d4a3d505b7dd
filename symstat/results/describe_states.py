"""From what `subunits` found to the entries of summary.json."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from symstat.models.evidence.copies import Copies
from symstat.models.final.mates import CONFIDENT
from symstat.models.priors.census import Arrangements, Census
from symstat.models.priors.potts import Potts
from symstat.models.search.form import UNDECIDED
from symstat.models.search.kinds import SITE_RADIUS_ANGSTROM
from symstat.models.search.search import Outcome
from symstat.models.testing.judgement import VARIATION
from symstat.results.populations import label_of
from symstat.results.summaries import ArrangementSummary, CouplingSummary, StateSearchSummary, StateSummary

Z_95 = 1.96
_COUPLING_MODEL_ERROR = 0.04  # of its value; errors of pose and contrast blur the states, and so weaken it
_SHARE_MODEL_ERROR = 0.02  # in the log odds of a share, likewise
_OVERDISPERSED = 1.5  # variance of the counts over that which the coupling explains, from which particles differ


def kind_of(outcome: Outcome) -> str:
    """Return the kind of the finding. Subunits that may have states or may move are only known to vary."""
    if outcome.finding is None:
        return VARIATION if outcome.doubt and outcome.doubt.judgement.cause == VARIATION else "none"
    form = outcome.finding.form
    return outcome.finding.entry.kind if form is None else VARIATION if form.name == UNDECIDED else form.name


def describe_search(outcome: Outcome) -> StateSearchSummary:
    shown = outcome.doubt or outcome.winner
    return StateSearchSummary(
        kind=kind_of(outcome),
        detected=outcome.found,
        p_value=outcome.judgement.p_value,
        variation_p_value=shown.judgement.decoy_p_value if shown else 1.0,
        set_aside=outcome.doubt.judgement.cause if outcome.doubt else None,
        tried_position_angstrom=shown.position_angstrom.round(1) if shown else None,
        tested_particles=shown.judgement.tested if shown else 0,
        states=[],
        coupling=None,
        detection_limit_kda=None,
    )


def describe_site(copies: Copies) -> dict[str, Any]:
    position = copies.centre_angstrom
    _, fold, degrees = copies.group.nearest_axis(position)
    return {
        "position_angstrom": position.round(1),
        "distance_angstrom": np.linalg.norm(position).round(1),
        "feature_radius_angstrom": SITE_RADIUS_ANGSTROM,
        "nearest_axis": fold,
        "angle_to_axis": round(degrees, 1),
        "on_axis": len(copies.stabiliser) > 1,
        "copies": len(copies),
        "copy_positions_angstrom": copies.positions_angstrom.round(1),
    }


def _intervals(shares: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the (..., 2) ends of 95% intervals."""
    margins = Z_95 * np.hypot(errors, _SHARE_MODEL_ERROR * shares * (1 - shares))
    return np.stack([shares - margins, shares + margins], axis=-1).clip(0, 1).round(4)


def describe_states(census: Census, copies: Copies, states: np.ndarray, certainty: np.ndarray) -> dict[str, Any]:
    """`states` and their `certainty` are (N, M)."""
    found, numbers = census.calibration, np.arange(len(copies) + 1)
    ways = special.comb(len(copies), numbers)
    return {
        "states": [
            StateSummary(
                number=number + 1,
                share=round(float(share), 4),
                subunits=int((states == number).sum()),
                share_interval=_intervals(share, census.share_errors[number]),
                counts=counts.round(5),
                count_intervals=_intervals(counts, census.count_errors[number]),
                binomial=(ways * share**numbers * (1 - share) ** numbers[::-1]).round(5),
            )
            for number, (share, counts) in enumerate(zip(found.shares, census.counts))
        ],
        "coupling": _coupling(census, copies),
        "concerted": _concerted(found.prior),
        "dispersion": round(census.dispersion, 2),
        "particles_differ": census.dispersion > _OVERDISPERSED,
        "arrangements": _arrangements(census.arrangements, copies) if census.arrangements else [],
        "counted_particles": census.particles,
        "confident_subunits": int((certainty >= CONFIDENT).sum()),
        "expected_right": round(float(certainty.mean(dtype=float)), 3),
    }


def _coupling(census: Census, copies: Copies) -> CouplingSummary | None:
    if len(copies) == 1:
        return None
    value = float(census.calibration.prior.coupling)
    margin = Z_95 * float(np.hypot(census.calibration.coupling_error, _COUPLING_MODEL_ERROR * value))
    gap = np.linalg.norm(copies.positions_angstrom[copies.neighbours[0].argmax()] - copies.positions_angstrom[0])
    return CouplingSummary(
        log_odds=round(value, 3),
        low=round(value - margin, 3),
        high=round(value + margin, 3),
        neighbours=int(copies.neighbours[0].sum()),
        distance_angstrom=round(float(gap), 1),
    )


def _concerted(prior: Potts) -> dict[str, float] | None:
    share = prior.concerted_share
    return {"state": prior.concerted_state + 1, "share": round(share, 3)} if share else None


def _arrangements(found: Arrangements, copies: Copies) -> list[ArrangementSummary]:
    return [
        ArrangementSummary(
            number=number,
            states=pattern + 1,
            label=label_of({"states": pattern + 1}),
            low=low,
            high=high,
            count=int((pattern > 0).sum()),
            adjacent_pairs=int(copies.neighbours[np.ix_(pattern > 0, pattern > 0)].sum()) // 2,
            share=round(float(share), 4),
            independent=round(float(independent), 4),
            particles=0,
        )
        for number, (pattern, share, independent, (low, high)) in enumerate(
            zip(found.patterns, found.fractions, found.independent, _intervals(found.fractions, found.errors)), 1
        )
    ]
