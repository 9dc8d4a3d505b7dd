"""The FSC of a map's asymmetric part alone. That of the whole map mostly shows the part that all mates share."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import fft

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import shell_numbers
from symstat.refinement import masks, shells, thresholds
from symstat.refinement.fsc import Fsc
from symstat.refinement.half_maps import Parts

_REGION_LEVEL = 0.1  # of the highest local power


def asymmetric_fsc(
    parts: Sequence[Parts], grid: Grid, shared_shell: int, order: int, seed: int
) -> tuple[Fsc, np.ndarray]:
    """And its mask, which is drawn round the coarse detail that the halves shared from the start."""
    volumes = [_beyond_moving(own.asymmetric, own.symmetric) for own in parts if own.asymmetric is not None]
    coarse = shells.filtered(shells.transform(volumes[0] + volumes[1]), np.ones(shared_shell + 1))
    power = masks.local_power(coarse, grid)
    mask = masks.softened(power > _REGION_LEVEL * power.max(), grid)
    # Both halves have the same error of interpolation. Noise of its size, which they do not share, drowns it.
    rng, symmetric = np.random.default_rng(seed), shells.products(*(shells.transform(own.symmetric) for own in parts))
    amplitudes = np.sqrt(
        10 * thresholds.INTERPOLATION_ERROR * symmetric.cross.clip(0) / shells.voxel_counts(grid.size // 2)
    )
    for volume in volumes:
        white = shells.transform(rng.standard_normal(volume.shape, np.float32))
        volume += shells.filtered(white, amplitudes / grid.size**1.5)
    return Fsc.of(volumes, mask, grid, order, seed), mask


def _beyond_moving(asymmetric: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """Less all that a small tilt or shift of the symmetric part would give, shell by shell."""
    size, spectrum = len(symmetric), shells.transform(symmetric)
    waves = [
        (2j * np.pi * own).astype(np.complex64) for own in (fft.fftfreq(size), fft.fftfreq(size), fft.rfftfreq(size))
    ]
    slopes = [spectrum * own for own in np.meshgrid(*waves, indexing="ij", sparse=True)]
    gradient = [fft.irfftn(own, symmetric.shape) for own in slopes]
    places = np.meshgrid(*[np.arange(size, dtype=np.float32) - size // 2] * 3, indexing="ij", sparse=True)
    turns = [shells.transform(places[a] * gradient[b] - places[b] * gradient[a]) for a, b in ((0, 1), (1, 2), (2, 0))]
    modes, rest = [*slopes, *turns], shells.transform(asymmetric)
    gram = np.array([[shells.products(a, b).cross for a in modes] for b in modes]).transpose(2, 0, 1)
    overlaps = np.array([shells.products(own, rest).cross for own in modes]).T
    amounts = np.linalg.solve(gram * (1 + 1e-6 * np.eye(6)) + 1e-30 * np.eye(6), overlaps[:, :, None])[:, :, 0]
    numbers = np.minimum(shell_numbers(size), size // 2 - 1)
    for mode, own in zip(modes, amounts.T.astype(np.float32)):
        rest -= mode * own[numbers]
    return shells.filtered(rest, np.ones(size // 2))
