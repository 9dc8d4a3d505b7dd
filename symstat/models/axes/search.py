"""Which point groups a map has, exactly or roughly, and where their axes lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.resample import spiral_directions
from symstat.imaging.spectra import Raw
from symstat.models.axes.frame import Frame, turn_onto
from symstat.models.axes.self_rotation import SelfRotation
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import subgroups
from symstat.workers import thread_map

EXACT, ROUGH = 0.9, 0.3  # how well a group holds
_ROUGH_TWO_FOLD = 0.5  # any long or flat body has 2-folds that hold to about 0.3
_AS_WELL = 0.85  # of the best group's holding; a larger group that reaches it is the answer
_CLEAR_Z = 5.0
_DIRECTIONS, _SCANNED_ANGLES, _SCANNED_FOLDS = 2000, 60, range(2, 8)
_MOST_FOLD = 60
_POLYHEDRA = {3: "T", 4: "O", 5: "I2"}


@dataclass(frozen=True)
class Candidate:
    """A group, the frame that puts it on its standard axes, and how well it `holds`, with a standard error.

    That is the correlation of the map with its rotated copies, free of noise and of what any turn about the same axis
    would keep. It is taken over the operators that do worst, so 1 means that all are exact.
    """

    group: PointGroup
    frame: Frame
    holds: float
    error: float

    @property
    def shown(self) -> bool:
        """Whether the map clearly has this symmetry, at least roughly."""
        return self.holds >= max(self._least, _CLEAR_Z * self.error)

    @property
    def refuted(self) -> bool:
        return self.holds < min(self._least, 1 - _CLEAR_Z * self.error)

    @property
    def rough(self) -> bool:
        """Whether the map clearly differs from its copies."""
        return self.below(EXACT)

    def below(self, holding: float) -> bool:
        return self.holds + 3 * self.error < holding

    @property
    def _least(self) -> float:
        return _ROUGH_TWO_FOLD if self.group.order == 2 or self.group.family == "D" else ROUGH


class AxisSearch:
    """Works on the images of both half sets, which are held in memory."""

    def __init__(self, halves: Sequence[Raw], grid: Grid, threads: int = 1) -> None:
        self._threads, self._map = threads, SelfRotation.of(halves, grid, np.zeros(3))
        self._centre, self.radius_angstrom = self._map.body()
        if np.linalg.norm(self._centre) > grid.pixel_angstrom / 4:
            self._map = SelfRotation.of(halves, grid, self._centre)
        self._halves, self._grid = halves, grid
        # There the particle's rim turns by a wavelength in about 20 degrees, which a scan of the sphere can follow.
        self._coarse_shell = int(np.clip(2.6 * grid.field_angstrom / max(self.radius_angstrom, 1), 6, grid.size // 2))

    def from_standard_axes(self, group: PointGroup) -> tuple[Frame, float]:
        """The group's best frame next to the input's own, and the chi-square that it gains over that."""
        frame, gain = self._map.fitted(group.matrices, Frame(), self._grid.size)
        return frame.least_move(group), gain

    def rated(self, group: PointGroup, frame: Frame) -> Candidate:
        products, powers = self._by_operator(group, frame, self._grid.size)
        worst = min(_ratio(products[own].sum(axis=0), powers[own].sum(axis=0)) for own in _beyond_subgroups(group))
        return Candidate(group, frame, *worst)

    def candidates(self, wanted: PointGroup | None = None) -> list[Candidate]:
        """All that hold at least a little, the answer first; or only the `wanted` group, however badly it holds."""
        axes = self._nominated_axes()
        if wanted is not None:
            tried = [(wanted, frame) for frame in axes]
        else:
            tried = [(group, frame) for frame in axes for group in self._groups_about(frame)]
        best: dict[str, Candidate] = {}
        for candidate in thread_map(lambda own: self.rated(own[0], self._turned_about_z(*own)), tried, self._threads):
            if candidate.holds > getattr(best.get(candidate.group.symbol), "holds", -np.inf):
                best[candidate.group.symbol] = candidate
        top = max(own.holds for own in best.values())
        promising = [own for own in best.values() if wanted or own.holds > min(0.3 * top, ROUGH / 2)]
        found = thread_map(
            lambda own: self.rated(own.group, self.refined(own.group, own.frame)), promising, self._threads
        )
        found.sort(key=lambda own: -own.holds)
        found.sort(key=lambda own: not own.shown)
        good = [own for own in found if own.shown and own.holds + own.error >= _AS_WELL * min(found[0].holds, 1)]
        good.sort(key=lambda own: -own.group.order)
        return good + [own for own in found if not any(own is other for other in good)]

    def polished(self, candidate: Candidate) -> Candidate:
        """Fitted again on a map that is made round its centre, as interpolation draws a map towards the origin."""
        again = SelfRotation.of(self._halves, self._grid, candidate.frame.centre_angstrom)
        frame = again.fitted(candidate.group.matrices, candidate.frame, self._grid.size)[0]
        return self.rated(candidate.group, frame.least_move(candidate.group))

    def refined(self, group: PointGroup, frame: Frame, from_afar: bool = False) -> Frame:
        """From coarse detail to fine."""
        for shell in (self._coarse_shell // 2 + 1, self._coarse_shell, self._grid.size)[not from_afar :]:
            frame = self._map.fitted(group.matrices, frame, shell)[0]
        return frame.least_move(group)

    def _by_operator(self, group: PointGroup, frame: Frame, last_shell: int) -> tuple[np.ndarray, np.ndarray]:
        """(G, rings) products and powers. Those of the identity are zero."""
        vectors, found = Rotation.from_matrix(group.matrices.copy()).as_rotvec(), {}
        for axis, fold in group.axes:
            steps = -(-64 // fold)
            profile = self._map.profile((axis @ frame.rotation)[None], frame.centre_angstrom, last_shell, fold * steps)
            for number in np.flatnonzero(np.linalg.norm(np.cross(vectors, axis), axis=1) < 1e-6)[1:]:
                angle = steps * round(vectors[number] @ axis * fold / (2 * np.pi))
                found[number] = profile.products[0, :, angle], profile.powers[0, :, angle]
        found[0] = 0 * found[1][0], 0 * found[1][1]
        products, powers = zip(*(found[number] for number in range(group.order)))
        return np.array(products), np.array(powers)

    def _nominated_axes(self) -> list[Frame]:
        """Frames with z on the best axis of each low fold, and on that round which the map is most like a cylinder."""
        directions = spiral_directions(2 * _DIRECTIONS)[:_DIRECTIONS]

        def scan(part: np.ndarray) -> np.ndarray:
            profile = self._map.profile(part, self._centre, self._coarse_shell, _SCANNED_ANGLES)
            products, powers = profile.products.sum(axis=1), profile.powers.sum(axis=1)
            by_fold = [(_at_turns(products, fold), _at_turns(powers, fold)) for fold in _SCANNED_FOLDS]
            return np.array([*by_fold, (profile.cylinder, np.ones(len(part)))])

        products, powers = np.concatenate(
            thread_map(scan, np.array_split(directions, 40), self._threads), axis=2
        ).swapaxes(0, 1)
        scores = products / (np.maximum(powers, 0) + 0.2 * np.median(np.abs(powers), axis=1, keepdims=True) + 1e-30)

        def nominee(task: tuple[int, np.ndarray]) -> Frame:
            fold, own = task
            frame = Frame(turn_onto(directions[own.argmax()], np.eye(3)[2]), self._centre)
            operators = PointGroup.parse(f"C{fold}").matrices
            return self._map.fitted(operators, frame, self._coarse_shell)[0]

        return thread_map(nominee, list(zip([*_SCANNED_FOLDS, 11], scores)), self._threads)

    def _groups_about(self, frame: Frame) -> list[PointGroup]:
        """Those that the folds about the frame's z suggest."""
        profile = self._map.profile(frame.rotation[2:], frame.centre_angstrom, self._grid.size, 240)
        products, powers = profile.products.sum(axis=1), profile.powers.sum(axis=1)
        folds = np.arange(2, _MOST_FOLD + 1)
        scores = np.array([_at_turns(products, fold)[0] / max(_at_turns(powers, fold)[0], 1e-30) for fold in folds])
        chosen = folds[scores >= min(0.5 * scores.max(), scores.max())][-5:]
        symbols = [f"{family}{fold}" for fold in chosen for family in "CD"]
        return [PointGroup.parse(symbol) for symbol in symbols + [_POLYHEDRA[n] for n in chosen if n in _POLYHEDRA]]

    def _turned_about_z(self, group: PointGroup, frame: Frame) -> Frame:
        """The frame that puts the group's main axis on the given one's z, turned to where a 2-fold best fits."""
        (main, fold), (second, _) = group.axes[0], group.axes[-1]
        onto_main = Frame(turn_onto(np.eye(3)[2], main))
        if len(group.axes) == 1:
            return frame.then(onto_main)
        if group.family != "D":  # the 2-fold nearest to the main axis is the one that tells most about it
            second = max((axis for axis, own in group.axes if own == 2), key=lambda axis: abs(axis @ main))
        count = -(-120 // fold)
        turns = Rotation.from_rotvec(np.outer(np.arange(count) / count * 2 * np.pi / fold, main)).as_matrix()
        rotations = turns @ frame.then(onto_main).rotation
        profile = self._map.profile(second @ rotations, frame.centre_angstrom, self._coarse_shell, 32)
        scores = profile.products[:, :, 16].sum(axis=1) / np.maximum(profile.powers[:, :, 16].sum(axis=1), 1e-30)
        turned = Frame(rotations[scores.argmax()], frame.centre_angstrom)
        return self._map.fitted(group.matrices, turned, self._coarse_shell)[0]


def _at_turns(values: np.ndarray, fold: int) -> np.ndarray:
    """The mean of (..., angles) even samples of a periodic function at a fold's turns, the first aside."""
    count = values.shape[-1]
    orders = np.fft.fftfreq(count, 1 / count).round().astype(int)
    weights = (fold * (orders % fold == 0) - 1) / (fold - 1)
    return values @ np.fft.fft(weights).real / count


def _ratio(products: np.ndarray, powers: np.ndarray) -> tuple[float, float]:
    """Of the sums over the rings, with its standard error."""
    total, doubt = powers.sum(), np.sqrt((powers**2).sum())
    if total <= 3 * doubt:  # the half sets share nothing
        return 0.0, 1.0
    ratio = products.sum() / total
    return float(ratio), float(np.sqrt(((products - ratio * powers) ** 2).sum()) / total)


@lru_cache(maxsize=64)
def _beyond_subgroups(group: PointGroup) -> list[np.ndarray]:
    """For each largest subgroup, the operators that it lacks."""
    proper = [set(own.tolist()) for own in subgroups(group) if len(own) < group.order]
    largest = [own for own in proper if not any(own < other for other in proper)]
    return [np.setdiff1d(np.arange(group.order), list(own)) for own in largest]
