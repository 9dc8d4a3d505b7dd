"""The whole particle as a model: each image holds one of a few structures at one of its mates, or is symmetric."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Iterable, Sequence

import numpy as np
from scipy import special

from symstat.batches import summed
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import empty_sums, solve_map
from symstat.imaging.spectra import Whitened
from symstat.models.interface import Scores
from symstat.models.whole import thresholds
from symstat.models.whole.filtering import Agreement
from symstat.models.whole.probing import probe_slices
from symstat.models.whole.single import single_log_likelihoods
from symstat.models.whole.slices import Batch, Chunk, CoarseMaps, chunks, less_average, resized_maps
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import multiplication_table
from symstat.symmetry.subgroups import cosets_of


@dataclass(frozen=True)
class MapSums:
    """Back-projection sums of what each map still lacks, and the sum of the outer products of their
    posteriors."""

    volumes: list[np.ndarray]
    confusion: np.ndarray


@dataclass(frozen=True)
class WholeModel(CoarseMaps):
    """`maps` is (K, size, size, size): what each of K structures has over a symmetric particle.

    The maps may be coarser than the images' `grid`. They live within `support`, which is on that grid, and have the
    symmetry of the operators `subgroup`. `fractions` of the particles have each structure, and the rest none; they are
    fitted if `mixed`. `leverage` is the (K,) nats by which an image that the maps were fitted to favours its own mate.
    """

    maps: np.ndarray
    fractions: np.ndarray
    mixed: bool
    subgroup: np.ndarray
    support: np.ndarray
    grid: Grid
    group: PointGroup
    leverage: np.ndarray | None = None

    @property
    def decoys(self) -> int:
        """Each costs a projection for every mate."""
        return int(np.clip(20 // self.group.order, 2, 8))

    @cached_property
    def cosets(self) -> np.ndarray:
        """(C, H) the operators, in rows of those that the structures cannot tell apart."""
        return cosets_of(self.group, self.subgroup)

    @property
    def _priors(self) -> np.ndarray:
        """(K * C,) of each structure at each coset."""
        return np.repeat(self.fractions / len(self.cosets), len(self.cosets))

    def at_size(self, size: int) -> WholeModel:
        return self if size == self.size else replace(self, maps=resized_maps(self.maps, self.grid, size))

    def explanations(self, chunk: Chunk) -> np.ndarray:
        """(views, K * C + 1, B) residuals of each structure at each coset, and then of a symmetric particle.

        All lack the particles' average, which the symmetric map holds.
        """
        priors = self._priors.astype(np.float32)
        return less_average(chunk.project(self.projectors, self.cosets).view(np.float32), priors).view(np.complex64)

    def posteriors(
        self, chunk: Chunk, explanations: np.ndarray, seen: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """(n, K * C + 1) probabilities, and (n,) log likelihoods. The maps were fitted to the images `seen`."""
        return self._weighed(chunk.log_likelihoods(explanations), seen)

    def _weighed(self, logs: np.ndarray, seen: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        priors = np.append(self._priors, 1 - self.fractions.sum())
        logs = logs + np.log(np.maximum(priors, 1e-300))
        logs[:, -1] = logs[:, -1] if self.mixed else -1e30
        if np.any(seen) and self.leverage is not None:
            leverage = np.append(np.repeat(self.leverage, len(self.cosets)), 0)
            logs = _left_out(logs, np.reshape(seen, (-1, 1)) * leverage)
        largest = logs.max(axis=1, keepdims=True)
        ratios = np.exp(np.maximum(logs - largest, -600))
        totals = ratios.sum(axis=1, keepdims=True)
        return ratios / totals, (largest + np.log(totals))[:, 0]

    def weigh(self, batch: Batch, seen: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The posteriors of a whole batch."""
        if isinstance(batch, Chunk):
            return self.posteriors(batch, self.explanations(batch), seen)
        operators = self.group.matrices[self.cosets]
        return self._weighed(single_log_likelihoods(batch, self.band, self.projectors, operators, self._priors), seen)

    def by_mate(self, batch: Batch, seen: np.ndarray | bool = False) -> np.ndarray:
        """(n, K, G) the probability of each structure at each mate."""
        by_coset = self.weigh(batch, seen)[0][:, :-1].reshape(-1, len(self.maps), len(self.cosets))
        by_mate = np.empty((*by_coset.shape[:2], self.group.order))
        by_mate[:, :, self.cosets] = by_coset[..., None] / len(self.subgroup)
        return by_mate

    def assess(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the probability of the likeliest explanation, and the log likelihoods."""
        posteriors, logs = self.weigh(batch)
        return posteriors.max(axis=1), logs

    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Subtract in place what each image is expected to hold."""
        expected = []
        for chunk in chunks(Whitened(residuals, ctfs, poses), self.band, self.group):
            explanations = self.explanations(chunk)
            weights = self.posteriors(chunk, explanations, False)[0].astype(np.float32)
            expected.append((weights[:, None] @ explanations[chunk.views])[:, 0])
        residuals[:, self.band.kept] -= np.concatenate(expected) * self.band.cut(ctfs)

    def similarities(self, batch: Whitened) -> np.ndarray:
        """(G,) the correlation of the structures' projections with those of the structures rotated by each operator."""
        order, table = self.group.order, multiplication_table(self.group)
        free, products = replace(self, subgroup=np.zeros(1, int)), np.zeros((order, order))
        for chunk in chunks(batch, self.band, self.group):
            slices = chunk.project(self.projectors, free.cosets).reshape(
                len(chunk.mates), -1, order, chunk.data.shape[1]
            )
            slices = slices * np.sqrt(chunk.ctf_powers[0, self.band.inner.shells])
            parts = (slices - slices.mean(axis=2, keepdims=True)).view(np.float32)
            products += (parts @ parts.swapaxes(2, 3)).sum(axis=(0, 1))
        return np.take_along_axis(products, table, axis=1).sum(axis=0) / (np.trace(products) + 1e-300)

    def log_likelihoods(self, batch: Whitened) -> np.ndarray:
        return self.weigh(batch)[1]

    def gather(self, batches: Iterable[Batch], own_set: int) -> MapSums:
        structures, count = len(self.fractions), len(self.fractions) * len(self.cosets)
        volumes = [empty_sums(self.band.inner, thresholds.PADDING) for _ in range(structures)]
        confusion = np.zeros((count + 1, count + 1))
        for chunk in (chunk for batch in batches for chunk in chunks(batch, self.band, self.group)):
            explanations = self.explanations(chunk)
            weights = self.posteriors(chunk, explanations, True)[0]
            confusion += weights.T @ weights
            totals = chunk.weights_by_view(weights[:, :-1])
            steps = chunk.sum_by_view(weights[:, :-1]) - totals * explanations[:, :-1]
            for sums, *own in zip(volumes, np.split(steps, structures, axis=1), np.split(totals, structures, axis=1)):
                chunk.insert(sums, self.cosets, *own)
        return MapSums(volumes, confusion)

    def updated(self, sums: Sequence[MapSums]) -> WholeModel:
        grid, maps, confusion = self.band.inner, np.empty_like(self.maps), summed(part.confusion for part in sums)
        present = confusion.sum(axis=1)
        fractions = present[:-1].reshape(len(maps), -1).sum(axis=1) / present.sum()
        # Unsure mates shorten a step of EM. It is stretched until it would settle the best known part at once.
        roots = np.sqrt(present + 1)
        stretch = 1 / max(np.linalg.eigvalsh(confusion / roots / roots[:, None])[-2], thresholds.LEAST_SETTLED)
        freedom = np.empty(len(maps))
        for k in range(len(maps)):
            steps = np.stack([solve_map(summed(part.volumes[k] for part in sums[own::2]), grid) for own in (0, 1)])
            agreement = Agreement(self.maps[k] + np.float32(stretch) * steps, self.own_support, grid)
            maps[k], freedom[k] = agreement.mean(), agreement.degrees_of_freedom / len(self.subgroup)
        leverage = thresholds.ADAPTIVE_FREEDOM * stretch * freedom / (fractions * present.sum() + 1)
        return replace(self, maps=maps, leverage=leverage, fractions=fractions if self.mixed else self.fractions)

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        def slices_of(chunk: Chunk) -> np.ndarray:
            slices = self.explanations(chunk)
            return slices[:, :-1] - slices[:, -1:] * self.mixed

        return probe_slices(slices_of, self.band, self.group, residuals, ctfs, poses, outlines)


def _left_out(logs: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """(N, S) log posteriors without what each image has itself put into the maps, which follows from its posteriors."""
    own, step = np.zeros_like(logs), 1 / (1 + np.abs(leverage).max() / 2)
    for _ in range(4):
        own += step * (special.softmax(logs - own, axis=1) * leverage - own)
    return logs - own
