"""Each image's best pose and mate near its input pose.

Candidates go from a coarse band of frequencies to the finest, and those that fall behind are dropped. Gauss-Newton
steps move them. Near candidates are the present pose under each mate. Far ones start round the input pose.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import Enum, auto

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.batches import batch_size, joined, split
from symstat.imaging.grid import Band
from symstat.imaging.resample import spiral_directions
from symstat.imaging.spectra import Raw
from symstat.models.consensus.classes import dots
from symstat.models.consensus.rows import inner_products
from symstat.refinement import thresholds
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.prior import PosePrior
from symstat.refinement.reference import Reference

_STARTS = np.radians(thresholds.START_DEGREES) * spiral_directions(12)
_STARTED_MATES = 2
_CACHED_COEFFICIENTS = 20_000  # of the candidates whose derivatives are held at once


@dataclass(frozen=True)
class Fitted:
    """For N images, in any order: the `curvatures` and `pulls` of `PosePrior.fitted`, the standard error that the
    image alone leaves in the turn about one axis, and whether it moved beyond the reach of one step."""

    curvatures: np.ndarray
    pulls: np.ndarray
    errors_radians: np.ndarray
    jumped: np.ndarray


@dataclass(frozen=True)
class _Candidates:
    """Each belongs to one image of a batch, its owner. A move is a turn and a shift from the input."""

    owners: np.ndarray
    mates: np.ndarray
    moves: np.ndarray
    far: np.ndarray
    nats: np.ndarray
    contrasts: np.ndarray
    curvatures: np.ndarray
    pulls: np.ndarray

    @staticmethod
    def of(owners: np.ndarray, mates: np.ndarray, moves: np.ndarray, far: bool) -> _Candidates:
        count = len(owners)
        unknown = np.zeros(count), np.ones(count), np.zeros((count, 5, 5)), np.zeros((count, 5))
        return _Candidates(owners, mates, moves, np.full(count, far), *unknown)

    def take(self, chosen: np.ndarray) -> _Candidates:
        return _Candidates(*(getattr(self, item.name)[chosen] for item in fields(self)))

    def leading(self, most: int, margin: float = np.inf) -> _Candidates:
        """Each image's best, in order."""
        ranked = self.take(np.lexsort([-self.nats, self.owners]))
        firsts = np.searchsorted(ranked.owners, ranked.owners)
        return ranked.take((np.arange(len(firsts)) - firsts < most) & (ranked.nats[firsts] - ranked.nats <= margin))


class Reach(Enum):
    """What is tried beside a step from an image's present pose."""

    NOTHING = auto()
    MATES = auto()
    FAR = auto()  # starts round the input pose, and the mates


def align(
    images: Images, reference: Reference, prior: PosePrior, reach: Reach, trusting: bool, alignment: Alignment
) -> tuple[Alignment, Fitted]:
    """One round of the search. If it is `trusting`, an image that fits well at a sure mate only takes a step."""
    sure = trusting & (alignment.mate_probabilities > thresholds.SURE) & (alignment.contrasts > thresholds.FITS_WELL)
    batches = [
        (rows, own)
        for chosen, own in ((sure, Reach.NOTHING), (~sure, reach))
        for rows in split(np.flatnonzero(chosen), 2 * batch_size(images.grid.size))
    ]
    moved, fitted = zip(*(_Batch(images, reference, prior, alignment.take(rows)).search(own) for rows, own in batches))
    return joined(moved).take(np.argsort(np.concatenate([rows for rows, _ in batches]))), joined(fitted)


class _Batch:
    def __init__(self, images: Images, reference: Reference, prior: PosePrior, present: Alignment) -> None:
        self._mates, self._reference, self._prior, self._present = images.mates, reference, prior, present
        finest = images.grid.band_of(reference.sizes[-1])
        raw, self._grid = images.read(present, finest), finest.inner
        self._moves, self._relaxed = np.hstack([present.turns, present.shifts_angstrom]), images.relaxed
        self._own_part = reference.own_part(
            raw.ctfs, present.poses(raw.poses, self._mates), present.contrasts, self._grid
        )
        self._images = reference.whitened(raw, self._grid)

    def search(self, reach: Reach) -> tuple[Alignment, Fitted]:
        sizes, owners, mates = self._reference.sizes, np.arange(len(self._present)), self._present.mates
        choosing = self._relaxed and reach != Reach.NOTHING
        if choosing:
            owners, mates = np.indices((len(owners), len(self._mates))).reshape(2, -1)
        near = _Candidates.of(owners, mates, self._moves[owners], False)
        far = self._far_starts(owners, mates, sizes[0]) if reach == Reach.FAR else near.take(owners[:0])
        for size, finer in zip(sizes, sizes[1:]) if choosing or reach == Reach.FAR else ():
            # Coarse detail would only lead a near candidate astray, so it is rated where it is.
            rated = replace(self._stepped(near, size), moves=near.moves)
            both = joined([rated, self._distinct(self._stepped(far, size), size)])
            most = round(thresholds.FINAL_CANDIDATES * (sizes[-1] / finer) ** 2)
            near, far = self._with_stand_ins(both.leading(most, thresholds.MARGIN_NATS))
        near, far = self._with_stand_ins(joined([near, self._stepped(far, sizes[-1])]))
        moved, fitted = self._outcome(joined([self._stepped(near, sizes[-1]), far]))
        if reach == Reach.NOTHING:
            moved = replace(moved, mate_probabilities=self._present.mate_probabilities)
        return moved, fitted

    def _far_starts(self, owners: np.ndarray, mates: np.ndarray, size: int) -> _Candidates:
        """The input pose under each mate, and a ring of turns round it under the best mates."""
        centres = self._stepped(_Candidates.of(owners, mates, np.zeros((len(owners), 5)), True), size)
        best = centres.leading(_STARTED_MATES)
        moves = np.tile(np.pad(_STARTS, [(0, 0), (0, 2)]), (len(best.owners), 1))
        ring = _Candidates.of(best.owners.repeat(len(_STARTS)), best.mates.repeat(len(_STARTS)), moves, True)
        return joined([centres, self._stepped(ring, size)])

    def _travel_angstrom(self, changes: np.ndarray) -> np.ndarray:
        """How far (n, 5) changes of the move take the particle's parts in the image, by their root mean square."""
        turned = (changes[:, :3] ** 2).sum(axis=1) * 4 / 15 * self._reference.radius_angstrom**2
        return np.sqrt(turned + (changes[:, 3:] ** 2).sum(axis=1))

    def _is_near(self, candidates: _Candidates) -> np.ndarray:
        """Whether each is a near one, or at the present mate and within a step of the present pose."""
        travel = self._travel_angstrom(candidates.moves - self._moves[candidates.owners])
        same_mate = candidates.mates == self._present.mates[candidates.owners]
        return ~candidates.far | (same_mate & (travel < self._reference.typical_angstrom / 4))

    def _with_stand_ins(self, both: _Candidates) -> tuple[_Candidates, _Candidates]:
        """The near and the far ones, after each far one that has come near is replaced by that of its mate."""
        close = self._is_near(both)
        owners, mates = np.divmod(np.unique((both.owners * len(self._mates) + both.mates)[close]), len(self._mates))
        return _Candidates.of(owners, mates, self._moves[owners], False), both.take(~close)

    def _distinct(self, candidates: _Candidates, size: int) -> _Candidates:
        """The best of those that have run together."""
        ranked = candidates.take(np.argsort(-candidates.nats, kind="stable"))
        cell_radians = self._grid.field_angstrom / size / self._reference.radius_angstrom
        cells = np.rint(ranked.moves[:, :3] / cell_radians).astype(np.int64) % 256
        keys = (ranked.owners * len(self._mates) + ranked.mates) * 256**3 + cells @ 256 ** np.arange(3)
        return ranked.take(np.unique(keys, return_index=True)[1])

    def _outcome(self, candidates: _Candidates) -> tuple[Alignment, Fitted]:
        # Where nothing tells the mates apart, the choice must not fall on the one that came in.
        rng = np.random.default_rng(self._present.rows[0])
        candidates = replace(candidates, nats=candidates.nats + 1e-2 * rng.random(len(candidates.nats)))
        best = candidates.leading(1)
        odds = np.zeros((len(best.owners), len(self._mates)))
        np.maximum.at(
            odds, (candidates.owners, candidates.mates), np.exp(candidates.nats - best.nats[candidates.owners])
        )
        moved = replace(
            self._present,
            turns=best.moves[:, :3],
            shifts_angstrom=best.moves[:, 3:],
            mates=best.mates,
            mate_probabilities=1 / odds.sum(axis=1),
            contrasts=best.contrasts,
        )
        covariances = np.linalg.inv(best.curvatures + np.diag(PosePrior().precisions(np.zeros((1, 5)))[0]) / 4)
        errors = np.sqrt(np.einsum("nii->ni", covariances)[:, :3].mean(axis=1))
        jumped = self._travel_angstrom(best.moves - self._moves) > self._reference.typical_angstrom / 3
        return moved, Fitted(best.curvatures, best.pulls, errors, jumped)

    def _stepped(self, candidates: _Candidates, size: int) -> _Candidates:
        """After a Gauss-Newton step in the band of that size, with the log posterior that it promises."""
        if not len(candidates.owners):
            return candidates
        cut, band = self._grid.band_of(size), self._reference.projector.grid.band_of(size)
        images = self._images._replace(spectra=cut.cut(self._images.spectra), ctfs=cut.cut(self._images.ctfs))
        owners, moves, prior = candidates.owners, candidates.moves, self._prior
        turns = Rotation.from_rotvec(moves[:, :3])
        poses = turns.as_matrix() @ images.poses[owners] @ self._mates[candidates.mates]
        products = self._products(candidates, images, self._present.take(owners).slices(poses), band)
        # From the projector's derivatives to those by the contrast, and by the move in the image's own frame.
        change = np.zeros((len(owners), 6, 6))
        change[:, 0, 0], change[:, 1:4, 3:6] = 1, -poses
        change[:, 4, 1] = change[:, 5, 2] = -1 / band.grid.pixel_angstrom
        curvatures = change @ products[:, :6, :6] @ change.swapaxes(1, 2)
        gradients = (change @ (products[:, :6, 7:] - products[:, :6, :1]))[:, :, 0]
        precisions = np.column_stack([np.full(len(owners), thresholds.CONTRAST_SPREAD**-2), prior.precisions(moves**2)])
        downhill = gradients - precisions * np.pad(moves, [(0, 0), (1, 0)])
        steps = np.linalg.solve(curvatures + precisions[:, :, None] * np.eye(6), downhill[:, :, None])[:, :, 0]
        gains = ((gradients - (curvatures @ steps[:, :, None])[:, :, 0] / 2) * steps).sum(axis=1)
        moved = np.hstack([(Rotation.from_rotvec(steps[:, 1:4]) * turns).as_rotvec(), moves[:, 3:] + steps[:, 4:]])
        nats = products[:, 0, 7] - products[:, 0, 0] / 2 + gains - self._own_nats(candidates, band)
        nats -= prior.nats(moved) + precisions[:, 0] * steps[:, 0] ** 2 / 2
        pulls = gradients[:, 1:] + (curvatures[:, 1:, 1:] @ moves[:, :, None])[:, :, 0]
        return replace(
            candidates, moves=moved, nats=nats, contrasts=1 + steps[:, 0], curvatures=curvatures[:, 1:, 1:], pulls=pulls
        )

    def _products(self, candidates: _Candidates, images: Raw, slices: np.ndarray, band: Band) -> np.ndarray:
        """(n, 8, 8) inner products of each projection, its six derivatives, and its image."""
        count, products = max(_CACHED_COEFFICIENTS // len(band.kept), 2), []
        basis = np.empty((count, 8, len(band.kept)), np.complex64)
        project = self._reference.projector.derivatives_in(band.kept)
        for start in range(0, len(slices), count):
            part = np.s_[start : start + count]
            owners = candidates.owners[part]
            own = basis[: len(owners)]
            project(slices[part], images.ctfs[owners], own)
            own[:, 7] = band.inner.shifted(images.spectra[owners], candidates.moves[part, 3:])
            products.append(inner_products(own.view(np.float32)))
        return np.concatenate(products)

    def _own_nats(self, candidates: _Candidates, band: Band) -> np.ndarray:
        """What each gains only because its image is in the map. That fades with the distance from the present pose."""
        owners, count = candidates.owners, band.inner.size // 2
        own = self._own_part[owners, (candidates.mates != self._present.mates[owners]).astype(int), :count]
        phases = np.pi * self._travel_angstrom(candidates.moves - self._moves[owners]) / self._grid.field_angstrom
        return (own * np.exp(-(np.outer(phases, np.arange(count)).astype(np.float32) ** 2))).sum(axis=1)


def details(images: Images, reference: Reference, alignment: Alignment) -> np.ndarray:
    """(N, 2) the amplitude at which each image shows what its pose predicts beyond the map's spherical average, and
    the variance that noise gives it. A particle in its true pose has about 1."""
    band, within = images.grid.band_of(reference.sizes[-1]), reference.projector.grid.band_of(reference.sizes[-1])
    grid, found = band.inner, []
    sphere = reference.projector.project(Rotation.random(60, random_state=0).as_matrix(), within.kept).real.mean(axis=0)
    sphere = grid.shell_means(sphere)[grid.shells]
    for batch in alignment.batches(batch_size(images.grid.size)):
        raw = images.aligned(batch, band)
        own = reference.own_part(raw.ctfs, raw.poses, batch.contrasts, grid)[:, 0].sum(axis=1)
        spectra, ctfs, slices = reference.whitened(raw, grid)
        seen = (reference.projector.project(slices, within.kept) - sphere) * ctfs
        power = dots(seen, seen) + 1e-30
        found.append(np.column_stack([(dots(seen, spectra - sphere * ctfs) - own) / power, 1 / power]))
    return np.concatenate(found)
