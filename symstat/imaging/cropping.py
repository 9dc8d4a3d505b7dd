"""Small boxes cut from images, and the same boxes of images that are given as spectra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # the report needs this module, and not numba
    from symstat.imaging.grid import Grid

_FIELD_ANGSTROM = 160.0  # a domain or two, with room for the CTF to spread them


def suited_box(pixel_angstrom: float, whole_box: int) -> int:
    """The default for sub-particles."""
    return min(8 * int(np.ceil(_FIELD_ANGSTROM / pixel_angstrom / 8)), whole_box // 2 * 2)


def crop_images(
    images: np.ndarray, owners: np.ndarray, shifts: np.ndarray, box: int, fill: float | None = None
) -> np.ndarray:
    """(n, box, box) of the images `owners`, about (n, 2) whole pixels (x, y) from their centres.

    What lies beyond an image is `fill`, or else the image's mean.
    """
    size, crops = images.shape[-1], np.empty((len(owners), box, box), np.float32)
    crops[:] = images.mean(axis=(1, 2))[owners, None, None] if fill is None else fill
    corners = shifts + size // 2 - box // 2
    starts, stops = np.clip(corners, 0, size), np.clip(corners + box, 0, size)
    for crop, owner, (x, y), (left, top), (right, bottom) in zip(crops, owners, corners, starts, stops):
        if left < right and top < bottom:
            crop[top - y : bottom - y, left - x : right - x] = images[owner, top:bottom, left:right]
    return crops


def synthesised_crops(spectra: np.ndarray, grid: Grid, box: int, pixel_angstrom: float) -> np.ndarray:
    """(n, box, box) the middle of the images of (n, M) spectra, on pixels of another size."""
    half, (x, y) = grid.size // 2, grid.indices.T
    planes = np.zeros((len(spectra), grid.size, half), np.complex64)
    planes[:, y + half, x] = spectra
    positions = (np.arange(box) - box // 2) * pixel_angstrom / grid.field_angstrom
    waves = np.exp(2j * np.pi * np.outer(positions, np.arange(-half, half))).astype(np.complex64)
    return 2 * (waves @ planes @ waves[:, half:].T).real / np.float32(grid.size**2)
