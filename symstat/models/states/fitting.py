"""Fits the states round one place: from the data alone at first, and then with a wider support and more states."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import ball_mask
from symstat.models.source import Residuals
from symstat.models.states import thresholds
from symstat.models.states.copies import Copies
from symstat.models.states.model import StateModel
from symstat.models.states.posterior import Prior
from symstat.models.whole.model import WholeModel
from symstat.models.whole.regions import local_power
from symstat.models.whole.slices import resized_support
from symstat.models.whole.spectral import Component
from symstat.models.whole.support import body_support
from symstat.models.whole.training import Binned, Rated


class Place(NamedTuple):
    """Where to start, at which size of the maps, and whether within the protein alone. That halves the voxels, and a
    faint change rises from the noise only if they are few."""

    centre_angstrom: np.ndarray
    size: int
    in_body: bool


def ball(grid: Grid, centre_angstrom: np.ndarray, radius_angstrom: float) -> np.ndarray:
    radius = max(radius_angstrom, thresholds.LEAST_RADIUS_PIXELS * grid.pixel_angstrom)
    return soft_edge(grid.distances_angstrom(3, centre_angstrom), 1.1 * radius, 0.2 * radius) * ball_mask(grid)


def centre_of(weights: np.ndarray, grid: Grid) -> np.ndarray:
    """(x, y, z) in angstroms."""
    return (np.array(ndimage.center_of_mass(weights + 1e-30))[::-1] - grid.size // 2) * grid.pixel_angstrom


def centre_of_change(model: StateModel) -> np.ndarray:
    grid = model.band.inner
    power = sum(local_power(volume, grid) ** 2 for volume in model.maps)
    return centre_of(np.maximum(power - thresholds.BODY_LEVEL * np.max(power), 0), grid)


class SiteFitter:
    """Fits two states round a place to the `training` images, and rates them on the `held_out` ones.

    With a `mask` the changes live in it alone; with `limits`, in the part of that map round the site.
    """

    def __init__(
        self,
        source: Residuals,
        training: Binned,
        held_out: Binned,
        seed: int,
        mask: np.ndarray | None = None,
        limits: np.ndarray | float = 1.0,
    ) -> None:
        self._grid, self._group, self._training, self._held_out = source.grid, source.group, training, held_out
        self._mask, self._limits, self._rng = mask, limits, np.random.default_rng([seed, 2])
        self._body = body_support(source)

    def _support(self, copies: Copies, radius_angstrom: float) -> np.ndarray:
        around = ball(self._grid, copies.centre_angstrom, radius_angstrom) * np.float32(self._limits)
        return around if self._mask is None else self._mask

    def _component(self, copies: Copies, support: np.ndarray, size: int) -> np.ndarray:
        maps, own = np.zeros((1, size, size, size), np.float32), copies.stabiliser if len(copies) > 1 else [0]
        blank = WholeModel(maps, np.ones(1), False, np.array(own), support, self._grid, self._group)
        start = Component.from_noise(blank, blank.own_support, thresholds.START_ROUNDS, self._rng)
        return self._training.fit(start, thresholds.START_ROUNDS, "Starting at a site").volume

    def _fit(self, model: StateModel, rounds: int) -> Rated[StateModel]:
        return self._held_out.rate(self._training.fit(model, rounds, "Fitting the states"))

    def started(self, place: Place, single: bool = False, guess: np.ndarray | None = None) -> Rated[StateModel]:
        """Near an axis, the better of a site on it and one beside it. One that is its own only copy needs `single`.

        A `guess`, a map of the place's size, spares the spectral start.
        """
        free, size, rated = Copies.free(self._group, place.centre_angstrom), place.size, []
        for copies in (free, free.on_axis()):
            if copies is not None and (single or len(copies) > 1):
                support = self._support(copies, thresholds.RADIUS_ANGSTROM)
                support = support * self._body if place.in_body and (support * self._body).any() else support
                if guess is None:
                    # The component has the scale of one change in the particle; here half of the copies have it.
                    maps = self._component(copies, support, size)[None] * np.float32(2 / np.sqrt(len(copies)))
                else:
                    maps = guess[None] * resized_support(support, self._grid, size)
                prior = Prior.independent(np.array([0.5]), copies.neighbours)
                rated.append(self._fit(StateModel(maps, prior, copies, support, self._grid), thresholds.ROUNDS))
        return rated[0] if len(rated) == 1 or rated[0].beats(rated[1], 2) else rated[1]

    def completed(self, start: Rated[StateModel], size: int, fixed: bool = False) -> Rated[StateModel]:
        """On a wider support, though a faint change stays within the protein and where it began. Unless the site is
        `fixed`, it follows the change."""
        model, faint = start.model, start.gain < thresholds.FAINT_NATS
        for radius, own_size, rounds in (
            (thresholds.RADIUS_ANGSTROM, model.size, thresholds.ROUNDS - 1),
            (thresholds.WIDE_RADIUS_ANGSTROM, size, thresholds.FULL_ROUNDS),
        ):
            model = model if fixed else recentred(model)
            support = self._support(model.copies, radius)
            support = np.maximum(support * self._body, start.model.support) if faint else support
            model = self._training.fit(replace(model.at_size(own_size), support=support), rounds, "Fitting the states")
        return self._held_out.rate(model if fixed else recentred(model))

    def with_one_more_state(self, model: StateModel) -> StateModel:
        """The new one is of another kind, lies halfway to a known one, or lies opposite to it."""
        shares, last = model.prior.averaged, model.maps[-1]
        other = self._component(model.copies, model.support, model.size)
        noise = ndimage.gaussian_filter(self._rng.standard_normal(last.shape, np.float32), 1) * np.abs(last)
        noise *= np.linalg.norm(last) / (np.linalg.norm(noise) + 1e-30)
        other = other - last * np.vdot(other, last) / (np.vdot(last, last) + 1e-30)
        other *= np.linalg.norm(last) / (np.linalg.norm(other) + 1e-30)
        starts = [(other, 1), (last + other / 2, 0), (last / 2 + noise / 4, 0.5), (noise / 4 - last, 1)]
        rated = []
        for start, from_reference in starts:
            kept = np.append(shares[:-1], shares[-1] * (1 + from_reference) / 2)
            added = shares[-1] - kept[-1] + from_reference * (1 - shares.sum()) / 4
            prior = Prior.independent(np.append(kept, added), model.copies.neighbours)
            maps = np.concatenate([model.maps, start[None]]).astype(np.float32)
            rated.append(self._fit(replace(model, maps=maps, prior=prior), thresholds.FULL_ROUNDS))
        return self._fit(max(rated, key=lambda own: own.gain).model, 2 * thresholds.FULL_ROUNDS).model


def recentred(model: StateModel) -> StateModel:
    copies = model.copies.moved_to(centre_of_change(model))
    return replace(model, copies=copies, prior=replace(model.prior, neighbours=copies.neighbours))
