"""The kinds of asymmetry. Each is the one model with another prior and another support."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.scorer import USED_BAND
from symstat.models.priors.interface import Prior
from symstat.models.priors.one_copy import OneCopy
from symstat.models.priors.states import States

SITE_RADIUS_ANGSTROM = 46.0  # holds a protein of 100 kDa
WIDE_RADIUS_ANGSTROM = 58.0  # holds both places of a domain that moves


@dataclass(frozen=True)
class Kind:
    """`job` is the one that reports it, and `prior` makes the prior from which a fit starts.

    Its map ends in a ball of `radius_angstrom`, or without one fills the particle. It holds that `band` of the working
    frequencies.
    """

    name: str
    job: str
    prior: Callable[[Copies], Prior]
    radius_angstrom: float | None
    band: float = 1.0


def _on_some_particles(copies: Copies) -> Prior:
    return OneCopy(np.array([0.6]), len(copies), partial=True)


def _on_all_particles(copies: Copies) -> Prior:
    return OneCopy(np.ones(1), len(copies))


def _on_half_of_the_subunits(copies: Copies) -> Prior:
    return States.independent(np.array([0.5]), copies)


FEATURE = Kind("feature", "locate", _on_some_particles, SITE_RADIUS_ANGSTROM, USED_BAND)
STRUCTURE = Kind("structure", "relax", _on_all_particles, None)
STATES = Kind("states", "subunits", _on_half_of_the_subunits, WIDE_RADIUS_ANGSTROM)

KINDS = [FEATURE, STRUCTURE, STATES]  # from the simplest
