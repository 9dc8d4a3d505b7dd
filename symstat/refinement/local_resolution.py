"""The resolution at each place of a map, from how two half maps correlate there in each band of frequencies."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import FSC_CUTOFF
from symstat.refinement import masks, shells

_BAND_RATIO, _BAND_WIDTH = 1.09, 0.07  # from one band's frequency to the next; and a band's sigma over its frequency
_COARSEST, _FINEST = 0.3, 1.5  # times the frequency of the whole map's resolution
_WINDOW_WAVELENGTHS = 1.6  # the sigma of the window, which gives the local FSC a standard error of about 0.05


def local_resolution(halves: Sequence[np.ndarray], mask: np.ndarray, grid: Grid, last_shell: int) -> np.ndarray:
    """In angstroms, where the local FSC falls to the cut-off; and 0 outside the mask."""
    spectra, numbers = [shells.transform(own) for own in halves], np.arange(grid.size // 2)
    finest = min(_FINEST * last_shell, numbers[-1])
    count = int(np.log(finest / max(_COARSEST * last_shell, 2)) / np.log(_BAND_RATIO)) + 1
    centres = finest / _BAND_RATIO ** np.arange(max(count, 2))[::-1]
    shape = (masks.coarse_grid(grid).size,) * 3
    reached, before, going = np.full(shape, centres[0], np.float32), np.ones(shape, np.float32), np.ones(shape, bool)
    for previous, centre in zip([centres[0], *centres], centres):
        factors = np.exp(-(((numbers - centre) / max(_BAND_WIDTH * centre, 1)) ** 2) / 2)
        size = int(np.clip(8 * np.ceil(1.25 * centre / 4), shape[0], grid.size))
        first, second = (shells.filtered(own, factors, size) for own in spectra)
        band, sigma = (
            Grid(size, grid.field_angstrom),
            _WINDOW_WAVELENGTHS * grid.field_angstrom / max(centre, last_shell / 2),
        )
        cross, power = (masks.blurred(own, band, sigma) for own in (first * second, (first**2 + second**2) / 2))
        local = cross / np.maximum(power, 1e-30)
        part = np.clip((before - FSC_CUTOFF) / np.maximum(before - local, 1e-6), 0, 1)
        reached = np.where(going, previous + part * (centre - previous), reached)
        going, before = going & (local >= FSC_CUTOFF), local
    return masks.enlarged(grid.field_angstrom / ndimage.median_filter(reached, 3), grid.size) * (mask > 0.01)
