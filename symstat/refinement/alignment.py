"""Where each image of a half set stands, and the images that this refers to."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.batches import split
from symstat.imaging.grid import Band, Grid
from symstat.imaging.spectra import Raw, Reader

_SPARE_SHELLS = 0.45  # of the cell that a Fourier volume has beyond Nyquist


@dataclass(frozen=True)
class Alignment:
    """N images, by their `rows`. The pose of one is `rotation(turn) @ input pose @ operator of its mate`.

    `turns` are (N, 3) rotation vectors in radians, and the (N, 2) `shifts_angstrom` add to the input's origins.
    `magnifications` are RELION's (N, 2, 2) matrices, which act on an image's frequencies.
    """

    rows: np.ndarray
    magnifications: np.ndarray
    turns: np.ndarray
    shifts_angstrom: np.ndarray
    mates: np.ndarray
    mate_probabilities: np.ndarray
    contrasts: np.ndarray

    @staticmethod
    def as_given(rows: np.ndarray, magnifications: np.ndarray | None = None) -> Alignment:
        count = len(rows)
        matrices = np.tile(np.eye(2), (count, 1, 1)) if magnifications is None else magnifications
        still = np.zeros((count, 3)), np.zeros((count, 2)), np.zeros(count, int)
        return Alignment(rows, matrices, *still, np.ones(count), np.ones(count))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: np.ndarray | slice) -> Alignment:
        return replace(self, **{item.name: getattr(self, item.name)[chosen] for item in fields(self)})

    def batches(self, size: int) -> list[Alignment]:
        return [self.take(chosen) for chosen in split(np.arange(len(self)), size)]

    @property
    def turns_degrees(self) -> np.ndarray:
        return np.degrees(np.linalg.norm(self.turns, axis=1))

    def sample(self, count: int) -> Alignment:
        """About that many, evenly spread."""
        return self.take(np.s_[:: max(len(self) // count, 1)])

    def poses(self, input_poses: np.ndarray, operators: np.ndarray) -> np.ndarray:
        return Rotation.from_rotvec(self.turns).as_matrix() @ input_poses @ operators[self.mates]

    def slices(self, poses: np.ndarray) -> np.ndarray:
        """(N, 3, 3) matrices whose first two rows take an image's frequencies to the map's."""
        return np.concatenate([self.magnifications.swapaxes(1, 2) @ poses[:, :2], poses[:, 2:]], axis=1)


@dataclass(frozen=True)
class Images:
    """Images on a `grid`, centred on the input's origins and with the input's poses.

    Their map has the (H, 3, 3) `symmetry`. The (C, 3, 3) `mates` lead to the poses that differ in that map, but not
    in its symmetric part; the first is the identity. No magnification lengthens a frequency by more than `stretch`.
    Unless the search is `choosing` among them, each image keeps its mate.
    """

    reader: Reader[Raw]
    grid: Grid
    symmetry: np.ndarray
    mates: np.ndarray
    stretch: float = 1.0
    choosing: bool = True

    @property
    def all_operators(self) -> np.ndarray:
        return (self.mates[:, None] @ self.symmetry).reshape(-1, 3, 3)

    @property
    def relaxed(self) -> bool:
        """Whether mates are chosen, and the map's asymmetric part is thus a part of its own."""
        return self.choosing and len(self.mates) > 1

    def grid_of(self, size: int) -> Grid:
        return self.grid.band_of(size).inner

    def band_within(self, size: int) -> Band:
        """The frequencies that stay inside the Fourier volume of a map of that size."""
        return self.grid.band_of(min(2 * int((size / 2 + _SPARE_SHELLS) / self.stretch + 0.5), size))

    def read(self, alignment: Alignment, band: Band) -> Raw:
        """Cut to the band, and otherwise as they are stored."""
        spectra, ctfs, poses = self.reader.read(alignment.rows)
        return Raw(spectra, ctfs, poses) if band.inner == self.grid else Raw(band.cut(spectra), band.cut(ctfs), poses)

    def aligned(self, alignment: Alignment, band: Band) -> Raw:
        """Centred on their present origins, and with the slices of their present poses."""
        spectra, ctfs, poses = self.read(alignment, band)
        slices = alignment.slices(alignment.poses(poses, self.mates))
        return Raw(band.inner.shifted(spectra, alignment.shifts_angstrom), ctfs, slices)
