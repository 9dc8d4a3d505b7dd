"""What a job asks of the search."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from symstat.models.search.kinds import KINDS, Kind
from symstat.models.search.region import Region


@dataclass(frozen=True)
class Request:
    """The winner is one of the `kinds`, and is compared with the `rivals`. With `faint_allowed`, a feature may be too
    faint to show order.

    The user may fix the `finest` size of the maps; a `mask` on the working grid that holds them; the `region` of a
    feature's centre and its radius; the site and the number of `states`; and the asymmetric map to `start` from.

    The scan for a blob reads at most `scanned` images, and a blob under `least_z` there is not worth a fit. `taken` is
    a mask of known sites, where no map may lie.
    """

    kinds: list[Kind]
    significance: float = 0.01
    seed: int = 0
    rivals: list[Kind] = field(default_factory=lambda: list(KINDS))
    faint_allowed: bool = False
    finest: int | None = None
    mask: np.ndarray | None = None
    region: Region | None = None
    feature_radius_angstrom: float | None = None
    site_angstrom: np.ndarray | None = None
    start: np.ndarray | None = None
    scanned: int | None = None
    least_z: float = 0.0
    states: int | None = None
    taken: np.ndarray | None = None
