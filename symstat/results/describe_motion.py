"""From the form of the subunits' change, their path and their linkage to the entries of summary.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.final.linkage import Linkage
from symstat.models.final.path import Path
from symstat.models.search.form import Form
from symstat.results.describe_states import Z_95


def describe_form(form: Form) -> dict[str, Any]:
    return {
        "form": form.name,
        "states_over_motion_nats": round(form.nats, 1),
        "compared_particles": form.compared,
        "one_more_nats": None if form.added_nats is None else round(form.added_nats, 4),
    }


def describe_motion(path: Path, copies: Copies, errors: np.ndarray) -> dict[str, Any]:
    """`errors` are the (N, modes, M) standard errors of the subunits' places."""
    motion, correlation = path.motion, dict(zip(("value", "low", "high"), path.correlation.round(3)))
    centred = motion.places - path.shares @ motion.places
    return {
        "modes": motion.modes,
        "bent": motion.bent,
        "places": motion.places.round(3),
        "shares": path.shares.round(4),
        "skewness": round(float(path.shares @ centred**3 / (path.shares @ centred**2) ** 1.5), 2),
        "frame_places": [path.frame_places(mode).round(2) for mode in range(motion.modes)],
        "errors": np.sqrt((errors**2).mean(axis=(0, 2), dtype=float)).round(2),
        "neighbour_correlation": {**correlation, "neighbours": int(copies.neighbours[0].sum())}
        if correlation
        else None,
        "fitted_particles": path.particles,
    }


def describe_linkage(first: int, second: int, found: list[Linkage]) -> dict[str, Any]:
    """The linkage of the two sites as they are listed, and that to the second one's other copies nearby."""

    def entry(own: Linkage) -> dict[str, float]:
        low, high = own.log_odds + Z_95 * own.error * np.array([-1, 1])
        rounded = {"log_odds": round(own.log_odds, 3), "low": round(low, 3), "high": round(high, 3)}
        return {**rounded, "distance_angstrom": round(own.distance_angstrom, 1)}

    (own,) = (link for link in found if link.operator == 0)
    return {"sites": [first, second], **entry(own), "other_copies": [entry(link) for link in found if link is not own]}
