"""From a half set's noisy map to the best guess at the true one, which its poses are fitted to.

Each half is masked by its own density. The other half only says how much of each shell to believe.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Iterable, Iterator, NamedTuple, Sequence

import numpy as np
from scipy import ndimage

from symstat.batches import summed_in_place
from symstat.imaging.grid import Grid
from symstat.imaging.maps import above_solvent
from symstat.imaging.reconstruction import ball_mask
from symstat.refinement import masks, shells, thresholds
from symstat.refinement.half_maps import Parts


class Denoised(NamedTuple):
    """One part of both half maps: the transform and the mask of each, and the filter by shell for the masked maps.

    `agreement` is their FSC, and `explained` says how well each predicts the other.
    """

    spectra: list[np.ndarray]
    supports: Sequence[np.ndarray]
    factors: np.ndarray
    agreement: np.ndarray
    explained: float


@dataclass(frozen=True)
class Guess:
    """A half set's map on a `grid`, and the radius of its density.

    `self_share[k]` of an image's own back-projection comes back in shell k when the map is projected at its pose, and
    `mate_share[k]` at each other mate of that pose.
    """

    volume: np.ndarray
    grid: Grid
    radius_angstrom: float
    self_share: np.ndarray
    mate_share: np.ndarray


def denoised(
    parts: Sequence[Parts], grid: Grid, orders: tuple[int, int], mask: np.ndarray | None, asymmetric_shells: int
) -> list[Denoised]:
    """The symmetric part and, if there is one, the asymmetric part up to that many shells.

    `orders` are those of the groups of the two parts. A `mask` takes the place of the density's outline.
    """
    symmetric = [above_solvent(own.symmetric, grid) for own in parts]
    smooth = [masks.blurred(own, grid) for own in symmetric]
    sigma = masks.noise_sigma(*smooth)
    bodies = [masks.body(own, sigma, grid) for own in smooth]
    outlines = [masks.softened(own, grid) if mask is None else mask for own in bodies]
    spectra = [shells.transform(own) for own in symmetric]
    choices = [outlines, *_where_dense(spectra, outlines, grid)]
    common = _best(_within(symmetric, spectra, own, orders[0]) for own in choices)
    rests = [shells.transform(own.asymmetric) for own in parts if own.asymmetric is not None]
    if not rests:
        return [common]
    floor = thresholds.INTERPOLATION_ERROR * shells.products(*common.spectra).cross.clip(0)
    volumes = [shells.filtered(own, np.ones(asymmetric_shells)) for own in rests]
    within = partial(
        _within, volumes, rests := [shells.transform(own) for own in volumes], order=orders[1], floor=floor
    )
    rough = within(outlines)
    filtered = [shells.filtered(own, rough.factors) for own in rests]
    choices = [list(common.supports), *_where_strong(filtered, outlines, grid)]
    return [common, _best(chain([rough], map(within, choices)))]


def _best(tried: Iterable[Denoised]) -> Denoised:
    return max(tried, key=lambda own: own.explained)


def _where_dense(spectra: list[np.ndarray], outlines: list[np.ndarray], grid: Grid) -> Iterator[list[np.ndarray]]:
    """Pairs of masks that follow the density more closely than the outline does."""
    frequencies = np.arange(grid.size // 2) / grid.field_angstrom
    for sigma in thresholds.DENSITY_BLURS_ANGSTROM:
        smooth = [shells.filtered(own, np.exp(-2 * (np.pi * sigma * frequencies) ** 2)) for own in spectra]
        levels = [thresholds.DENSITY_LEVEL * np.quantile(own[::2, ::2, ::2], 0.999) + 1e-30 for own in smooth]
        yield [
            outline * np.clip(own / np.float32(level) + np.float32(0.2), 0.1, 1)
            for own, level, outline in zip(smooth, levels, outlines)
        ]


def _where_strong(volumes: list[np.ndarray], outlines: list[np.ndarray], grid: Grid) -> list[list[np.ndarray]]:
    """Pairs of masks that keep the asymmetric part where it stands out: beside the outline, and then in place of it."""
    powers = [masks.local_power(own, grid) + np.float32(1e-30) for own in volumes]
    noise = np.average((volumes[0] - volumes[1]) ** 2, weights=outlines[0] + np.float32(1e-9)) / 2

    def kept(power: np.ndarray, strictness: float) -> np.ndarray:
        return masks.enlarged(1 - np.minimum(strictness * noise / np.abs(power), 1) ** 2, grid.size) * ball_mask(grid)

    strict = [[kept(own, strictness) for own in powers] for strictness in thresholds.SUPPORT_STRICTNESS]
    return [[*map(np.maximum, outlines, strict[-1])], *strict]


def _within(
    volumes: list[np.ndarray],
    spectra: list[np.ndarray],
    supports: Sequence[np.ndarray],
    order: int,
    floor: np.ndarray | float = 0.0,
) -> Denoised:
    """The filter is the regression of each half's whole map on the other's masked one, less half its error."""
    masked = [shells.transform(volume * support) for volume, support in zip(volumes, supports)]
    raw, both = shells.products(*spectra), shells.products(*masked)
    cross = (shells.products(masked[0], spectra[1]).cross + shells.products(masked[1], spectra[0]).cross) / 2 - floor
    power, counts = (both.first + both.second) / 2 + floor + 1e-30, shells.voxel_counts(len(cross))
    ratio = ndimage.gaussian_filter1d(cross / power, 1.0, mode="nearest")
    errors = np.clip(1 - ratio, 0, 1) / np.sqrt(counts * max(float(supports[0].mean()), 1e-4) / order)
    factors = np.clip(ratio - errors / 2, 0, 2) * (raw.power > 1e-10 * raw.power.max())
    noise = ((raw.first + raw.second) / 2 - raw.cross) / counts + 1e-30
    return Denoised(
        masked, supports, factors, (both.cross - floor) / power, float((factors**2 * power / noise)[2:].sum())
    )


def guess_of(found: Sequence[Denoised], half: int, grid: Grid, mates: int) -> Guess:
    """On a grid that may be coarser than the parts' own."""
    volume = summed_in_place(shells.filtered(part.spectra[half], part.factors, grid.size) for part in found)
    shares = [part.factors[: grid.size // 2] * float(part.supports[half].mean()) for part in found]
    symmetric, asymmetric = shares[0], shares[-1]
    support = found[0].supports[half]
    radius = masks.reach_angstrom(support, Grid(len(support), grid.field_angstrom))
    return Guess(volume, grid, radius, asymmetric + (symmetric - asymmetric) / mates, (symmetric - asymmetric) / mates)
