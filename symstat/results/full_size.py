"""Maps and masks on the particles' own box, pixel size and grey scale, as RELION and cryoSPARC need them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np

from symstat.io.maps import LABEL


@dataclass(frozen=True)
class ParticleBox:
    """`spread` is the images' standard deviation, by which the working maps were divided."""

    size: int
    pixel_angstrom: float
    spread: float


def resampling_matrix(
    size: int, pixel_angstrom: float, box: int, box_pixel_angstrom: float, smooth: bool
) -> np.ndarray:
    """(box, size) weights from one row of samples to another, both with their origin at index N // 2.

    Fourier padding keeps the spectrum. Without `smooth` the weights are linear, which keeps a mask within 0 and 1.
    """
    places = (np.arange(box) - box // 2) * box_pixel_angstrom / pixel_angstrom
    offsets = places[:, None] - (np.arange(size) - size // 2)
    if not smooth:
        return np.clip(1 - np.abs(offsets), 0, None).astype(np.float32)
    waves = np.zeros(offsets.shape)
    for frequency in range(1, (size + 1) // 2):
        waves += np.cos(2 * np.pi * frequency * offsets / size)
    return ((1 + 2 * waves) / size).astype(np.float32)


def write_full_size(path: Path, volume: np.ndarray, pixel_angstrom: float, box: ParticleBox, is_mask: bool) -> None:
    """One section at a time, as a large box would not fit a memory budget."""
    matrix = resampling_matrix(len(volume), pixel_angstrom, box.size, box.pixel_angstrom, not is_mask)
    # Not through a memory map, as closing one waits for the disk.
    with mrcfile.new(path, np.zeros((1, 1, 1), np.float32), overwrite=True) as single_voxel:
        header = single_voxel.header.copy()
    moments = []
    with open(path, "r+b") as file:
        file.seek(header.nbytes)
        for coarse in np.tensordot(matrix, volume.astype(np.float32), 1):
            section = matrix @ coarse @ matrix.T
            section = section.clip(0, 1) if is_mask else section * np.float32(box.spread)
            moments.append((section.min(), section.max(), section.mean(), (section**2).mean()))
            file.write(section.tobytes())
        least, most, means, squares = np.transpose(moments)
        header.nx = header.ny = header.nz = header.mx = header.my = header.mz = box.size
        header.cella, header.label[0] = (box.size * box.pixel_angstrom,) * 3, LABEL
        header.dmin, header.dmax, header.dmean = least.min(), most.max(), means.mean()
        header.rms = np.sqrt(max(squares.mean() - means.mean() ** 2, 0))
        file.seek(0)
        file.write(header.tobytes())
