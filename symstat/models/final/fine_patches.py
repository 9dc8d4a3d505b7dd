"""The frequencies beyond the working resolution, from a small patch of the image round each copy of the site.

No map of the whole particle is made at that resolution, so a box of any size will do. The rest of the particle acts
as noise there. The coarse frequencies give the states, whose noise the fine ones do not share; a regression on those
gives the fine part of each change.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Iterable, Iterator

import numpy as np
from scipy import fft, ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.resample import cache_sized, crop_map
from symstat.imaging.spectra import Raw
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.scorer import USED_BAND, MateScorer
from symstat.models.evidence.template import VIEWS, Template, stored_views
from symstat.models.fitting.wiener import Agreement

_RESOLUTION_ANGSTROM = 8.0  # shows helices; one image says next to nothing about finer detail
_LEAST_REFINEMENT = 1.5  # of the working resolution, for patches to be worth reading the images again
_RADIUS_ANGSTROM, _MOST_RADIUS_PIXELS = 60.0, 20


@dataclass(frozen=True)
class PatchEvidence:
    """(n, K - 1, M) correlations, and the (n, K - 1, K - 1, M) overlaps of each copy's changes. Different copies are
    taken not to overlap, as fine detail does not on average."""

    scores: np.ndarray
    overlaps: np.ndarray

    def take(self, rows: np.ndarray) -> PatchEvidence:
        return PatchEvidence(self.scores[rows], self.overlaps[rows])

    def added_to(self, coarse: Evidence) -> Evidence:
        own = np.einsum("nklm,mj->nkmlj", self.overlaps, np.eye(self.scores.shape[2], dtype=np.float32))
        scores = coarse.scores + self.scores.reshape(coarse.scores.shape)
        return Evidence.of_pairs(scores, coarse.overlaps + own.reshape(coarse.overlaps.shape))


def patch_grid(working: Grid, box: int, pixel_angstrom: float) -> Grid | None:
    """Return the grid from which patches are cut, if the images have enough detail beyond the working resolution."""
    wanted = 2 * round(working.field_angstrom / (USED_BAND * _RESOLUTION_ANGSTROM))
    size = min(wanted, min(box, int(working.field_angstrom / pixel_angstrom + 1e-6)) // 2 * 2)
    return Grid(size, working.field_angstrom) if USED_BAND * size >= _LEAST_REFINEMENT * working.size else None


@dataclass(frozen=True)
class Patches:
    """`whitening` is (M,) on the fine `grid`, and zero below the shell `first_shell`. It also makes protein white."""

    grid: Grid
    first_shell: int
    whitening: np.ndarray
    copies: Copies

    @staticmethod
    def measured(grid: Grid, working: Grid, sample: Raw, sign: int, copies: Copies) -> Patches:
        power = grid.shell_means((np.abs(sample.spectra) ** 2).mean(axis=0))
        whitening = (
            sign * (grid.shells >= working.size // 2) / np.sqrt(np.maximum(power, 1e-4 * power.mean()))[grid.shells]
        )
        return Patches(grid, working.size // 2, whitening.astype(np.float32), copies)

    @property
    def blank(self) -> Template:
        radius = min(_RADIUS_ANGSTROM / self.grid.pixel_angstrom, _MOST_RADIUS_PIXELS)
        return Template.blank(self.copies.centre_angstrom / self.grid.pixel_angstrom, radius, self.grid)

    def _scorers(self, images: Raw) -> Iterator[tuple[slice, MateScorer]]:
        band, mates = self.grid.band(USED_BAND), images.poses[:, None] @ self.copies.group.matrices
        spectra, ctfs = band.cut(images.spectra * self.whitening), band.cut(images.ctfs * np.abs(self.whitening))
        return ((own, MateScorer(spectra[own], ctfs[own], mates[own], band, None)) for own in cache_sized(len(mates)))

    def gather(self, images: Raw, probabilities: np.ndarray) -> np.ndarray:
        """Sum all patches by view, and then those weighted by each of the (n, K, M) probabilities but the first."""
        blank, weights = self.blank, probabilities[:, :, self.copies.copy_of_mate]
        weights[:, 0] = 1
        pixels = blank.disc(len(blank.volume) / 2 - 1)[1].shape[1]
        sums = np.zeros((weights.shape[1], VIEWS, pixels + self.grid.size // 2), np.float32)
        for rows, scorer in self._scorers(images):
            for state, own in enumerate(sums):
                scorer.gather(blank, weights[rows, state], own)
        return sums

    def solve(self, halves: list[np.ndarray], probabilities: list[np.ndarray]) -> np.ndarray:
        """Return each half set's mean and changes as (2, K, ...), from its sums and the probabilities behind them."""
        blank, first = self.blank, self.first_shell - self.grid.size // 2
        mask, volumes = soft_edge(blank.local.distances_angstrom(3), blank.radius, 2.5), []
        for sums, own in zip(halves, probabilities):
            others = own[:, 1:].swapaxes(0, 1).reshape(len(sums) - 1, -1).astype(float)
            ridge = 1e-6 * np.eye(len(others))
            centred = sums[1:] - np.multiply.outer(others.mean(axis=1), sums[0])
            sums = np.concatenate([sums[:1], np.tensordot(np.linalg.inv(np.cov(others) + ridge), centred, 1)])
            weights = sums[0, :, -self.grid.size // 2 :].copy()
            weights[:, :first] = weights[:, first:][:, :4].mean(axis=1, keepdims=True)  # keeps the empty shells empty
            sums[:, :, -self.grid.size // 2 :] = weights
            volumes.append([_solved(blank, part.astype(np.float32)) for part in sums])
        local = Grid(len(mask), len(mask) * self.grid.pixel_angstrom)
        return np.stack([Agreement(np.array(pair), mask, local).each() for pair in zip(*volumes)], axis=1)

    def score(self, batches: Iterable[Raw], volumes: np.ndarray) -> PatchEvidence:
        """Score images against the (K, ...) mean and changes of other images."""
        kinds, cosets = len(volumes), self.copies.cosets
        pairs = list(combinations_with_replacement(range(kinds), 2))
        templates = [self.blank.with_volume((volumes[k] + volumes[j]) / 2) for k, j in pairs]
        looked_for = np.stack([own.patches for own in templates]), np.stack([own.shell_powers for own in templates])
        found = [scorer.correlate(templates[0], *looked_for) for own in batches for _, scorer in self._scorers(own)]
        scores, norms = np.split(np.concatenate(found, axis=1)[..., cosets].mean(axis=3), 2)
        alone = [pairs.index((k, k)) for k in range(kinds)]
        products = np.empty((kinds, kinds, *scores.shape[1:]), np.float32)
        for number, (k, j) in enumerate(pairs):
            products[k, j] = products[j, k] = 2 * norms[number] - (norms[alone[k]] + norms[alone[j]]) / 2
        centred = scores[alone[1:]] - products[0, 1:]
        return PatchEvidence(centred.swapaxes(0, 1), np.moveaxis(products[1:, 1:], 2, 0))

    def round_site(self, volume: np.ndarray, working: Grid, fine: np.ndarray) -> np.ndarray:
        """Put a map on the working grid into the patches' box, with what finer frequencies add."""
        blank, shift = self.blank, -self.copies.centre_angstrom[::-1] / working.pixel_angstrom
        centred = fft.ifftn(ndimage.fourier_shift(fft.fftn(volume), shift)).real
        wide = Grid(2 * len(fine), 2 * len(fine) * self.grid.pixel_angstrom)  # keeps the cut's ripples outside
        inner = slice(len(fine) // 2, len(fine) // 2 + len(fine))
        coarse = crop_map(centred, working.pixel_angstrom, wide)[inner, inner, inner]
        return (coarse + fine) * soft_edge(blank.local.distances_angstrom(3), len(fine) / 2, 4)


def _solved(template: Template, sums: np.ndarray) -> np.ndarray:
    """Back-project the patches that were summed by view."""
    local, size = template.local, template.grid.size
    inside, points = template.disc(local.size / 2 - 1)
    images = np.zeros((VIEWS, local.size, local.size), np.float32)
    images[:, inside] = sums[:, : points.shape[1]] / size**2
    images *= soft_edge(local.distances_angstrom(2), local.size / 2 - 0.5, 3)
    # A patch's frequencies fall between the image's shells.
    spans = np.exp(-((np.arange(size // 2)[:, None] - local.radii * size / local.size) ** 2))
    spans[spans < 1e-12] = 0  # numbers near the underflow are slow to multiply
    weights = sums[:, points.shape[1] :] @ (spans / spans.sum(axis=0)).astype(np.float32)
    # Damps what leaks beyond the band.
    weights += weights.mean(axis=1, keepdims=True) * (local.radii > USED_BAND * local.size / 2)
    fourier_volume = empty_sums(local)
    back_project(fourier_volume, local, stored_views()[0], local.to_spectra(images), weights)
    return solve_map(fourier_volume, local, damping=0.02)
