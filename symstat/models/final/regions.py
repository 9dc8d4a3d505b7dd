"""What a map of the asymmetry shows: the regions that differ most, and a part on an axis with a fold of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import filter_map
from symstat.imaging.resample import frames_of_directions, rotated_map
from symstat.models.consensus.fit import shell_scales
from symstat.models.fitting.model import Model
from symstat.models.fitting.places import local_rms, peak_pixels, smoothed, symmetrised
from symstat.symmetry import PointGroup

REGION_ANGSTROM = 25.0  # the radius of a domain or two
_MOST_REGIONS, _LEAST_REGION = 5, 0.5  # of the highest peak
_MASK_LEVEL = 0.35  # of the highest local rms, down to which the mask reaches
_PART_RADIUS_ANGSTROM = 80.0  # a portal's
_OWN_SYMMETRY = 0.8  # of the power about an axis that breaks its fold, in the multiples of one other fold
_ANGLES = 64
_NEAR_AXES = 6  # under I, a 3-fold and two 2-folds can be nearer to a portal's rim than its own axis
_LEAST_ASYMMETRY = 0.005  # of a map's norm; one protein on a large virus has more


@dataclass(frozen=True)
class Peak:
    """`height` is relative to the highest peak, and negative for missing density."""

    position_angstrom: np.ndarray
    height: float


@dataclass(frozen=True)
class OwnSymmetry:
    """A part with `fold`-fold symmetry about an axis of the imposed group that is `axis_fold`-fold."""

    fold: int
    axis_fold: int
    direction: np.ndarray
    position_angstrom: np.ndarray


def asymmetry_of(model: Model) -> np.ndarray:
    """Return the first map with the model's symmetry, less its symmetric part, on the working grid."""
    volume, operators = model.at_size(model.grid.size).maps[0], model.group.matrices
    return symmetrised(volume, operators[model.copies.stabiliser]) - symmetrised(volume, operators)


def highest_regions(volume: np.ndarray, grid: Grid, operators: np.ndarray) -> list[Peak]:
    """Return one copy of each high region of a map that has the symmetry of the (H, 3, 3) operators."""
    power, mean = local_rms(volume, grid), smoothed(volume, grid)
    voxels = np.argwhere((power == ndimage.maximum_filter(power, 3)) & (power >= _LEAST_REGION * power.max()))
    peaks: list[Peak] = []
    for voxel in voxels[np.argsort(-power[tuple(voxels.T)], kind="stable")]:
        position = (voxel[::-1] - grid.size // 2) * grid.pixel_angstrom
        gaps = [np.linalg.norm(operators @ position - peak.position_angstrom, axis=1).min() for peak in peaks]
        if min(gaps, default=np.inf) > REGION_ANGSTROM:
            peaks.append(
                Peak(position, float(np.copysign(power[tuple(voxel)] / (power.max() + 1e-30), mean[tuple(voxel)])))
            )
        if len(peaks) == _MOST_REGIONS:
            break
    return peaks


def own_symmetry(halves: np.ndarray, grid: Grid, group: PointGroup, true_order: int) -> OwnSymmetry | None:
    """Find in two half sets' difference maps a part on an axis, whose fold is no multiple of the axis's.

    The part is a cylinder about an axis near where the maps differ most from the symmetric one. That place may be on
    the part's rim, and nearer to other axes than to its own.
    """
    peak = peak_pixels(ndimage.gaussian_filter(halves[0] * halves[1], 2))
    for direction, fold in group.axes_towards(peak)[:_NEAR_AXES]:
        part = _part_on_axis(halves, grid, peak, direction, fold, true_order)
        if part is not None:
            return part
    return None


def _part_on_axis(
    halves: np.ndarray, grid: Grid, peak: np.ndarray, direction: np.ndarray, axis_fold: int, true_order: int
) -> OwnSymmetry | None:
    height, margin = float(direction @ peak), REGION_ANGSTROM / grid.pixel_angstrom
    widest = min(_PART_RADIUS_ANGSTROM / grid.pixel_angstrom, grid.size / 2)
    if np.linalg.norm(np.cross(direction, peak)) > widest:
        return None
    by_ring = _angular_power(halves, direction, height + np.arange(-margin, margin), np.arange(1, widest))
    within = np.cumsum(by_ring * (np.arange(by_ring.shape[1]) % axis_fold != 0), axis=0)
    totals = np.abs(within).sum(axis=1)
    for breaking, total in zip(within[::-1], totals[::-1]):
        folds = [fold for fold in range(2, _ANGLES // 3) if breaking[::fold].sum() > _OWN_SYMMETRY * total]
        if folds and max(folds) > true_order and total > totals[-1] / 2:
            return OwnSymmetry(max(folds), axis_fold, direction, height * direction * grid.pixel_angstrom)
    return None


def _angular_power(halves: np.ndarray, direction: np.ndarray, heights: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(radii, harmonics) power that two maps share on rings about an axis."""
    z, radius, angle = np.meshgrid(heights, radii, 2 * np.pi * np.arange(_ANGLES) / _ANGLES, indexing="ij")
    points = (
        np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=-1)
        @ frames_of_directions(direction[None])[0]
    )
    voxels = np.moveaxis(points[..., ::-1], -1, 0) + halves.shape[-1] // 2
    first, second = (fft.rfft(ndimage.map_coordinates(half, voxels), axis=2) for half in halves)
    return (first * second.conj()).real.sum(axis=0) * radii[:, None]


def split_start(volume: np.ndarray, group: PointGroup) -> np.ndarray:
    """Return the symmetric part of a user's map on the working grid, and the rest."""
    own = symmetrised(volume, group.matrices)
    coarse = ndimage.gaussian_filter(volume, 1.5)  # interpolation alone breaks the symmetry of fine detail
    broken = coarse - sum(rotated_map(coarse, operator) for operator in group.matrices) / group.order
    if np.linalg.norm(broken) <= _LEAST_ASYMMETRY * np.linalg.norm(coarse):
        raise InputError(
            f"--start has the symmetry {group}, so there is nothing to start from. Give an asymmetric map."
        )
    return np.stack([own, volume - own])


def scaled_start(parts: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """Return the asymmetric part, scaled as the symmetric one has to be to fit the data's symmetric map."""
    return filter_map(parts[1], shell_scales(symmetric, parts[0])).astype(np.float32)


def region_mask(difference: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a soft mask round where a map of differences is strong."""
    power = local_rms(difference, grid)
    differing = ndimage.binary_dilation(power > _MASK_LEVEL * power.max(), iterations=2)
    return ndimage.gaussian_filter(differing.astype(np.float32), 1.2)
