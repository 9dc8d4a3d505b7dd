"""The prior of `subunits`: each copy of a site has one of the maps or none, whatever the other copies have."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.calibration import LEAST_SHARE, calibrated
from symstat.models.priors.interface import Posterior
from symstat.models.priors.potts import Potts, moments_of, state_probabilities


@dataclass(frozen=True)
class States:
    """State 0 has no map, and state k has map k - 1."""

    potts: Potts

    @staticmethod
    def independent(shares: np.ndarray, copies: Copies) -> States:
        """Return the prior without coupling, from the shares of all states but the first."""
        return States(Potts.independent(shares, copies.neighbours))

    @property
    def exclusive(self) -> bool:
        return False

    @property
    def mean(self) -> np.ndarray:
        return self.potts.averaged

    @property
    def variance(self) -> np.ndarray:
        return self.mean * (1 - self.mean)

    def on(self, copies: Copies) -> States:
        return States(replace(self.potts, neighbours=copies.neighbours))

    def posterior(self, evidence: Evidence) -> Posterior:
        found = moments_of(evidence, self.potts)
        certainty = state_probabilities(found.means, self.potts.copies).max(axis=1).mean(axis=1)
        return Posterior(found.means, found.pairs, found.logs, certainty)

    def refitted(self, evidence: Evidence) -> States:
        """Fit the shares, and the coupling where that is cheap. The census does the rest."""
        found = calibrated(evidence, self.potts, 2, self.potts.enumerable)
        shares = np.clip(found.shares[1:], LEAST_SHARE, 1 - LEAST_SHARE)
        return States(replace(found.prior, averaged=shares, amplitude=1.0))
