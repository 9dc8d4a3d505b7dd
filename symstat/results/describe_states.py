"""From what `subunits` found to the entries of summary.json."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from symstat.models.local.thresholds import CONFIDENT
from symstat.models.states import thresholds
from symstat.models.states.copies import Copies
from symstat.models.states.counting import Arrangements, Census
from symstat.models.states.posterior import Prior
from symstat.models.states.search import Found
from symstat.results.summaries import ArrangementSummary, CouplingSummary, StateSearchSummary, StateSummary

_95_PERCENT = 1.96


def describe_search(found: Found | None, significance: float) -> StateSearchSummary:
    """Without a finding, nothing was looked for."""
    return StateSearchSummary(
        detected=found is not None and found.judgement.p_value < significance,
        p_value=found.judgement.p_value if found else 1.0,
        variation_p_value=found.judgement.decoy_p_value if found else 1.0,
        set_aside=(found.judgement.cause or None) if found else None,
        tried_position_angstrom=found.model.copies.centre_angstrom.round(1) if found else None,
        tested_particles=found.tested if found else 0,
        states=[],
        coupling=None,
        detection_limit_kda=None,
    )


def describe_states(census: Census, copies: Copies, states: np.ndarray, certainty: np.ndarray) -> dict[str, Any]:
    """`states` and their `certainty` are (N, M)."""
    found, position, numbers = census.calibration, copies.centre_angstrom, np.arange(len(copies) + 1)
    _, fold, degrees = copies.group.nearest_axis(position)
    ways = special.comb(len(copies), numbers)
    return {
        "site": {
            "position_angstrom": position.round(1),
            "distance_angstrom": np.linalg.norm(position).round(1),
            "feature_radius_angstrom": thresholds.RADIUS_ANGSTROM,
            "nearest_axis": fold,
            "angle_to_axis": round(degrees, 1),
            "on_axis": len(copies.stabiliser) > 1,
            "copies": len(copies),
            "copy_positions_angstrom": copies.positions_angstrom.round(1),
        },
        "states": [
            StateSummary(
                number=number + 1,
                share=round(float(share), 4),
                subunits=int((states == number).sum()),
                counts=counts.round(5),
                binomial=(ways * share**numbers * (1 - share) ** numbers[::-1]).round(5),
            )
            for number, (share, counts) in enumerate(zip(found.shares, census.counts))
        ],
        "coupling": _coupling(census, copies),
        "concerted": _concerted(found.prior),
        "dispersion": round(census.dispersion, 2),
        "particles_differ": census.dispersion > thresholds.OVERDISPERSED,
        "arrangements": _arrangements(census.arrangements, copies) if census.arrangements else [],
        "counted_particles": census.particles,
        "confident_subunits": int((certainty >= CONFIDENT).sum()),
        "expected_right": round(float(certainty.mean(dtype=float)), 3),
    }


def _coupling(census: Census, copies: Copies) -> CouplingSummary | None:
    if len(copies) == 1:
        return None
    value = float(census.calibration.prior.coupling)
    margin = _95_PERCENT * float(np.hypot(census.calibration.coupling_error, thresholds.COUPLING_MODEL_ERROR * value))
    gap = np.linalg.norm(copies.positions_angstrom[copies.neighbours[0].argmax()] - copies.positions_angstrom[0])
    return CouplingSummary(
        log_odds=round(value, 3),
        low=round(value - margin, 3),
        high=round(value + margin, 3),
        neighbours=int(copies.neighbours[0].sum()),
        distance_angstrom=round(float(gap), 1),
    )


def _concerted(prior: Prior) -> dict[str, float] | None:
    share = prior.concerted_share
    return {"state": prior.concerted_state + 1, "share": round(share, 3)} if share else None


def _arrangements(found: Arrangements, copies: Copies) -> list[ArrangementSummary]:
    return [
        ArrangementSummary(
            number=number,
            states=pattern + 1,
            count=int((pattern > 0).sum()),
            adjacent_pairs=int(copies.neighbours[np.ix_(pattern > 0, pattern > 0)].sum()) // 2,
            share=round(float(share), 4),
            independent=round(float(independent), 4),
            particles=0,
        )
        for number, (pattern, share, independent) in enumerate(
            zip(found.patterns, found.fractions, found.independent), 1
        )
    ]


def job_for_pattern(census: Census) -> str | None:
    """`relax`, if nearly all particles have one arrangement that is not symmetric; `locate`, if next to none has the
    change twice where many should."""
    found, share, copies = census.arrangements, 1 - census.calibration.shares[0], census.counts.shape[1] - 1
    if found is not None and found.fractions.max() > thresholds.ONE_ARRANGEMENT:
        return "relax" if np.ptp(found.patterns[found.fractions.argmax()]) > 0 else None
    expected = 1 - (1 - share) ** copies - copies * share * (1 - share) ** (copies - 1)
    alone = expected > thresholds.EXPECTED_PAIRS and census.counts[0, :-2].sum() < thresholds.RARE_PAIRS * expected
    return "locate" if alone else None
