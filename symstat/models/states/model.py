"""Subunit states as a model: an image holds, on each copy of a site, one of a few local changes or none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterable, Sequence

import numpy as np

from symstat.batches import joined, summed
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import empty_sums, solve_map
from symstat.imaging.spectra import Whitened
from symstat.models.consensus.nuisances import NUISANCES
from symstat.models.interface import Scores
from symstat.models.states import thresholds
from symstat.models.states.calibration import calibrated
from symstat.models.states.copies import Copies
from symstat.models.states.posterior import Evidence, Prior, left_out, posterior, state_probabilities
from symstat.models.whole.filtering import Agreement
from symstat.models.whole.probing import probe_slices
from symstat.models.whole.slices import Batch, Chunk, CoarseMaps, chunks, resized_maps
from symstat.models.whole.thresholds import ADAPTIVE_FREEDOM, PADDING

_SLICES_AT_ONCE = 128


@dataclass(frozen=True)
class StateSums:
    """Back-projection sums of what each change still lacks; the (K - 1, K - 1) sum over the subunits of the products of
    their centred probabilities; the number of subunits; and the evidence of some of the images."""

    volumes: list[np.ndarray]
    products: np.ndarray
    subunits: int
    sample: Evidence


@dataclass(frozen=True)
class StateModel(CoarseMaps):
    """`maps` is (K - 1, size, size, size): what each further state has over state 0, on the site itself.

    The maps may be coarser than the images' `grid`, and live within `support`, which is on that grid. `leverage` is
    what an image that they were fitted to adds to its own correlations, per unit of centred probability.
    """

    maps: np.ndarray
    prior: Prior
    copies: Copies
    support: np.ndarray
    grid: Grid
    leverage: float = 0.0

    @property
    def decoys(self) -> int:
        return int(np.clip(20 // self.copies.group.order, 2, 8))

    def at_size(self, size: int) -> StateModel:
        return self if size == self.size else replace(self, maps=resized_maps(self.maps, self.grid, size))

    def _slices(self, chunk: Chunk) -> np.ndarray:
        return chunk.project(self.projectors, self.copies.cosets)

    def _evidence(self, chunk: Chunk, slices: np.ndarray) -> Evidence:
        """The images of one view share the shape of their overlaps."""
        shells = np.sqrt(chunk.weights_by_view(np.ones((len(chunk.rows), 1))))
        parts = (slices * shells).view(np.float32)
        products = parts @ parts.swapaxes(1, 2)
        own = np.einsum("vff->vf", products)[chunk.views]
        scales = np.sqrt(chunk.norms(slices) / (own + np.float32(1e-30)))
        return Evidence(chunk.correlate(slices), products[chunk.views] * scales[:, None] * scales[:, :, None])

    def exact_evidence(self, batch: Whitened, symmetric: Projector) -> Evidence:
        """Without all that a nuisance could explain. Its fit takes a part of every copy's change at once, which would
        pass for coupling."""
        band, group, cosets, parts = self.band, self.copies.group, self.copies.cosets, []
        residuals, ctfs, size = band.cut(batch.residuals), band.cut(batch.ctfs), len(self.maps) * len(cosets)
        step = max(_SLICES_AT_ONCE // group.order, 1)
        for start in range(0, len(residuals), step):
            rows = slice(start, start + step)
            poses = batch.poses[rows]
            basis = np.empty((len(poses), NUISANCES + size + 1, len(band.kept)), np.complex64)
            symmetric.project_with_derivatives(poses, ctfs[rows], basis, band.kept)
            each = np.arange(len(poses))
            chunk = Chunk(residuals[rows], each, ctfs[rows], each, poses[:, None] @ group.matrices, band)
            np.multiply(self._slices(chunk), ctfs[rows, None], out=basis[:, NUISANCES:-1])
            basis[:, -1] = residuals[rows]
            parts.append(np.stack([2 * (own @ own.T) for own in basis.view(np.float32)]))
        products = np.concatenate(parts)
        nuisances, shared = products[:, :NUISANCES, :NUISANCES].astype(float), products[:, :NUISANCES, NUISANCES:]
        ridge = np.eye(NUISANCES)
        fitted = np.linalg.solve(nuisances * (1 + 1e-4 * ridge) + 1e-20 * ridge, shared).astype(np.float32)
        rest = products[:, NUISANCES:, NUISANCES:] - shared.swapaxes(1, 2) @ fitted
        return Evidence(np.ascontiguousarray(rest[:, :-1, -1]), np.ascontiguousarray(rest[:, :-1, :-1]))

    def assess(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the mean probability of the subunits' likeliest states, and the log likelihoods."""
        evidence = joined(self._evidence(own, self._slices(own)) for own in chunks(batch, self.band, self.copies.group))
        moments = posterior(evidence, self.prior)
        return state_probabilities(moments.means, len(self.copies)).max(axis=1).mean(axis=1), moments.logs

    def log_likelihoods(self, batch: Whitened) -> np.ndarray:
        return self.assess(batch)[1]

    def gather(self, batches: Iterable[Batch], own_set: int) -> StateSums:
        kinds, copies, prior = len(self.maps), len(self.copies), self.prior
        volumes, products = [empty_sums(self.band.inner, PADDING) for _ in self.maps], np.zeros((kinds, kinds))
        averaged, seen = np.repeat(prior.averaged, copies).astype(np.float32), []
        for chunk in (chunk for batch in batches for chunk in chunks(batch, self.band, self.copies.group)):
            slices = self._slices(chunk)
            seen.append(left_out(self._evidence(chunk, slices), prior, self.leverage))
            moments = posterior(seen[-1], prior)
            centred = moments.means - averaged
            by_state = centred.reshape(-1, kinds, copies)
            products += np.einsum("nkm,nlm->kl", by_state, by_state)
            pairs = moments.pairs - moments.means[:, :, None] * averaged - averaged[:, None] * centred[:, None]
            starts = np.flatnonzero(np.diff(chunk.views, prepend=-1))
            pairs = np.add.reduceat(pairs, starts) / np.bincount(chunk.views)[:, None, None].astype(np.float32)
            weights = chunk.weights_by_view(np.ones((len(centred), 1)))
            steps = chunk.sum_by_view(centred) - weights * (pairs @ slices.view(np.float32)).view(np.complex64)
            for sums, own in zip(volumes, np.split(steps, kinds, axis=1)):
                chunk.insert(sums, self.copies.cosets, own, np.broadcast_to(weights, own.shape))
        evidence = joined(seen)
        stride = 2 * len(evidence.scores) * copies // thresholds.CALIBRATION_SUBUNITS + 1
        return StateSums(volumes, products, len(evidence.scores) * copies, evidence.take(np.s_[::stride]))

    def updated(self, sums: Sequence[StateSums]) -> StateModel:
        grid, shares, subunits = self.band.inner, self.prior.averaged, sum(part.subunits for part in sums)
        # Unsure states shorten a step of EM. A regression on their probabilities takes the whole step at once.
        spread = np.diag(shares) - np.outer(shares, shares)
        settled = summed(part.products for part in sums) / subunits
        stretch = np.linalg.inv((1 - thresholds.LEAST_SETTLED) * settled + thresholds.LEAST_SETTLED * spread)
        steps = [
            [solve_map(summed(part.volumes[k] for part in sums[own::2]), grid) for own in (0, 1)]
            for k in range(len(shares))
        ]
        pairs = self.maps[:, None] + np.tensordot(stretch.astype(np.float32), np.array(steps), 1)
        filters = [Agreement(pair, self.own_support, grid) for pair in pairs]
        freedom = np.mean([own.degrees_of_freedom for own in filters] * np.diag(stretch)) / len(self.copies.stabiliser)
        found = calibrated(joined(part.sample for part in sums), self.prior, 2, self.prior.enumerable)
        others = np.clip(found.shares[1:], thresholds.LEAST_SHARE, 1 - thresholds.LEAST_SHARE)
        # The images fix the variance, so other shares mean another scale.
        scales = np.sqrt(shares * (1 - shares) / (others * (1 - others))).astype(np.float32)
        return replace(
            self,
            maps=np.stack([scale * own.mean() for scale, own in zip(scales, filters)]),
            prior=replace(found.prior, averaged=others, amplitude=1.0),
            leverage=float(ADAPTIVE_FREEDOM * freedom * scales.mean() ** 2 / subunits),
        )

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        """For two states."""
        found = probe_slices(self._slices, self.band, self.copies.group, residuals, ctfs, poses, outlines)
        return [own._replace(share=float(self.prior.averaged[0])) for own in found]
