"""The one model: residual = CTF x sum over maps k and copies m of (z[k, m] - its mean) x projection + noise."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from symstat.imaging.grid import Band, Grid
from symstat.imaging.projection import Projector
from symstat.imaging.resample import rotated_map, sum_of_copies
from symstat.imaging.spectra import Whitened
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.patches import PatchedMap
from symstat.models.evidence.projections import PADDING, Chunk, chunks, resized_maps
from symstat.models.evidence.residuals import Residuals
from symstat.models.evidence.scorer import USED_BAND
from symstat.models.evidence.single import pair_evidence, single_term_evidence
from symstat.models.evidence.template import Template
from symstat.models.fitting.supports import Support
from symstat.models.priors.interface import Prior, left_out
from symstat.symmetry import PointGroup


@dataclass(frozen=True)
class Model:
    """K `maps` of shape (size, size, size), which may be coarser than the images' `grid`, and the `prior` on their
    amounts at each of the `copies`.

    `leverage` is the (K,) nats, per unit of amount, by which an image that the maps were fitted to favours itself.
    """

    maps: np.ndarray
    prior: Prior
    copies: Copies
    support: Support
    grid: Grid
    leverage: np.ndarray

    @staticmethod
    def of(maps: np.ndarray, prior: Prior, copies: Copies, support: Support, grid: Grid) -> Model:
        """Return a model whose maps were not fitted to any image."""
        return Model(maps.astype(np.float32), prior, copies, support, grid, np.zeros(len(maps)))

    def __getstate__(self) -> dict[str, object]:
        return {item.name: self.__dict__[item.name] for item in fields(self)}  # leaves the cached volumes behind

    @property
    def size(self) -> int:
        return self.maps.shape[-1]

    @property
    def band(self) -> Band:
        return self.grid.band_of(self.size)

    @property
    def group(self) -> PointGroup:
        return self.copies.group

    @cached_property
    def projectors(self) -> list[Projector]:
        return [Projector(volume, self.band.inner, PADDING) for volume in self.maps]

    @cached_property
    def average(self) -> Projector:
        """The mean of the first map's copies."""
        weights = np.full(self.group.order, 1 / self.group.order)
        return Projector(sum_of_copies(self.maps[0], self.group.matrices, weights), self.band.inner)

    @cached_property
    def patched(self) -> PatchedMap | None:
        """The map as patches, if it is one compact map on one copy, and has no detail too fine for them."""
        centre, pixel = self.support.centre_angstrom, self.grid.pixel_angstrom
        single = self.prior.exclusive and len(self.maps) == len(self.copies.stabiliser) == 1
        if centre is None or not single or self.size > self.grid.band(USED_BAND).inner.size:
            return None
        volume, radius = self.at_size(self.grid.size).maps[0], self.support.radius_angstrom / pixel
        template = Template.cut_from(volume, centre / pixel, radius, self.grid)
        return PatchedMap.of(template, self.projectors[0], self.average, self.band, self.group)

    def at_size(self, size: int) -> Model:
        return self if size == self.size else replace(self, maps=resized_maps(self.maps, self.grid, size))

    def with_maps(self, maps: np.ndarray, prior: Prior | None = None) -> Model:
        """Return the model with other maps, which count as not fitted."""
        return Model.of(maps, prior or self.prior, self.copies, self.support, self.grid)

    def on(self, copies: Copies) -> Model:
        return replace(self, copies=copies, prior=self.prior.on(copies))

    def tied_to(self, subgroup: np.ndarray) -> Model:
        """Return the model whose maps are averaged under those operators of the group."""
        return self.on(replace(self.copies, stabiliser=subgroup)).with_maps(self.maps)

    def rotated(self, operator: np.ndarray) -> Model:
        """Return the same model by the copy of its maps that an operator of the group gives."""
        centre, mask = self.support.centre_angstrom, np.clip(rotated_map(self.support.mask, operator), 0, 1)
        support = replace(self.support, mask=mask, centre_angstrom=None if centre is None else operator @ centre)
        copies = replace(self.copies, centre_angstrom=operator @ self.copies.centre_angstrom)
        return replace(
            self.on(copies), maps=np.stack([rotated_map(own, operator) for own in self.maps]), support=support
        )

    def slices(self, chunk: Chunk) -> np.ndarray:
        """Return the (views, F, B) projections of all terms."""
        return chunk.project(self.projectors, self.copies.cosets)

    def binned_evidence(self, chunk: Chunk, slices: np.ndarray | None = None, seen: bool = False) -> Evidence:
        """Return the evidence of images that share views. If the maps have `seen` them, their own part is left out."""
        slices = self.slices(chunk) if slices is None else slices
        evidence = chunk.evidence(slices, len(self.maps), pairs=not self.prior.exclusive)
        return left_out(evidence, self.prior, self.leverage) if seen else evidence

    def evidence(self, source: Residuals, batch: Whitened, seen: np.ndarray | bool = False) -> Evidence:
        """Return the evidence of images at their own poses, of which the maps have `seen` some."""
        if self.patched:
            evidence = self.patched.evidence(batch, source.surroundings.ring_weights)
        elif self.prior.exclusive:
            evidence = single_term_evidence(batch, self.band, self.projectors, self.copies)
        else:
            evidence = pair_evidence(batch, self.band, self.projectors, self.copies, source.symmetric)
        return left_out(evidence, self.prior, np.multiply.outer(seen, self.leverage))

    def by_mate(self, means: np.ndarray) -> np.ndarray:
        """Spread the (n, F) probabilities of the terms over the mates, as (n, K, G)."""
        by_copy = means.reshape(len(means), len(self.maps), -1)
        return by_copy[:, :, self.copies.copy_of_mate] / len(self.copies.stabiliser)


@dataclass(frozen=True)
class Expected:
    """What a model expects each image of a source to hold. `Residuals.without` takes it."""

    model: Model
    source: Residuals

    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Subtract it in place."""
        self.remove_and_weigh(Whitened(residuals, ctfs, poses))

    def remove_and_weigh(self, batch: Whitened) -> np.ndarray:
        """Subtract it in place, and return the (n, F) expected amounts."""
        means, expected = self._by_patches(batch) if self.model.patched else self._by_slices(batch)
        batch.residuals[:, self.model.band.kept] -= expected * self.model.band.cut(batch.ctfs)
        return means

    def _by_slices(self, batch: Whitened) -> tuple[np.ndarray, np.ndarray]:
        model, means, expected = self.model, [], []
        for chunk in chunks(batch, model.band, model.group):
            slices = model.slices(chunk)
            means.append(model.prior.posterior(model.binned_evidence(chunk, slices)).means)
            centred = (means[-1] - np.repeat(model.prior.mean, len(model.copies))).astype(np.float32)
            expected.append((centred[:, None] @ slices.view(np.float32)[chunk.views])[:, 0].view(np.complex64))
        return np.concatenate(means), np.concatenate(expected)

    def _by_patches(self, batch: Whitened) -> tuple[np.ndarray, np.ndarray]:
        """Only the mates of over 2% probability are projected."""
        model, poses = self.model, batch.poses
        means = model.prior.posterior(model.evidence(self.source, batch)).means
        expected = -np.float32(model.prior.mean[0] * model.group.order) * model.average.project(poses)
        for operator, amounts in zip(model.group.matrices, means.T):
            rows = np.flatnonzero(amounts > 0.02)
            expected[rows] += amounts[rows, None] * model.projectors[0].project(poses[rows] @ operator)
        return means, expected
