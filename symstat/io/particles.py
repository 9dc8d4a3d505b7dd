"""The particle table that every job starts from."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Sequence

import numpy as np

from symstat.imaging.ctf import CtfParameters
from symstat.io import cells, labels
from symstat.io.cs_file import Dataset
from symstat.io.locations import ImageLocations, StackSearch, parse_image_names
from symstat.io.star import Table

log = logging.getLogger(__name__)

_RECENTRED_ANGSTROM = 6.0  # a local refinement of the copies moves them by less


@dataclass(frozen=True, eq=False, repr=False)
class Particles:
    """N particles in RELION's conventions, whatever the format that they came in.

    A point r of the map appears in the image at `(poses @ r)[:2] - origins_angstrom`. The values that only image jobs
    need may be NaN until `require_images` has accepted the set.
    """

    path: Path
    source: str  # "relion" or "cryosparc": the program whose symmetry axes the poses follow
    poses: np.ndarray  # (N, 3, 3)
    origins_angstrom: np.ndarray  # (N, 2)
    pixel_size_angstrom: np.ndarray  # (N,), NaN where unknown
    ctf: CtfParameters | None
    magnification: np.ndarray | None  # (N, 2, 2), RELION's rlnMagMat
    image_sign: np.ndarray  # (N,), the factor that makes protein white
    half_sets: np.ndarray  # (N,), 1 or 2, or 0 for none
    optics_groups: np.ndarray  # (N,)
    notes: tuple[str, ...]  # for the log of image jobs

    # What the rest of this package needs in order to find the images and to write the particles again.
    table: Table
    optics: Table
    file_rows: np.ndarray  # (N,), each particle's row in the file, from 1
    stack_search: StackSearch
    image_refusals: tuple[str, ...] = ()
    other_tables: tuple[Table, ...] = ()
    dataset: Dataset | None = None  # of a .cs file, whose rows `file_rows` count
    warnings: tuple[str, ...] = ()  # for image jobs, whose conclusion they can change
    dropped_terms: tuple[str, ...] = ()  # optical terms of a .cs file that `table` and `optics` lack
    realigned: bool = False  # the poses and origins are no longer those of `dataset`

    def __len__(self) -> int:
        return len(self.poses)

    def __repr__(self) -> str:
        return f"<{len(self)} particles of {self.path}>"

    @cached_property
    def image_names(self) -> Sequence[str] | None:
        """As in RELION: `index@stack`, counted from 1, or the name of a file with one image."""
        return self.column(labels.IMAGE_NAME)

    @cached_property
    def image_locations(self) -> ImageLocations | None:
        names = self.table.columns.get(labels.IMAGE_NAME)
        return None if names is None else parse_image_names(cells.spell(labels.IMAGE_NAME, names))

    def column(self, label: str) -> list[str] | None:
        """The text of a particle column, without quotes, or None if there is no such column."""
        label = label[1:] if label.startswith("_") else label
        return cells.texts(label, self.table.columns[label]) if label in self.table else None

    def take(self, rows: np.ndarray | Sequence[int] | slice) -> Particles:
        """The particles at some indices, in that order, or under a mask."""
        picked = row_indices(rows, len(self))
        return replace(
            self,
            poses=self.poses[picked],
            origins_angstrom=self.origins_angstrom[picked],
            pixel_size_angstrom=self.pixel_size_angstrom[picked],
            ctf=None if self.ctf is None else self.ctf.take(picked),
            magnification=None if self.magnification is None else self.magnification[picked],
            image_sign=self.image_sign[picked],
            half_sets=self.half_sets[picked],
            optics_groups=self.optics_groups[picked],
            table=self.table.take(picked),
            file_rows=self.file_rows[picked],
        )

    def magnified(self, points_angstrom: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where the anisotropic magnification of those rows shows (n, 2) points of their ideal images."""
        if self.magnification is None:
            return points_angstrom
        # RELION's matrix acts on frequencies, so its transpose acts on positions.
        return np.einsum("nji,nj->ni", self.magnification[rows], points_angstrom)

    def without(self, unwanted: Sequence[str]) -> Particles:
        """Less those particle columns."""
        columns = {label: column for label, column in self.table.columns.items() if label not in unwanted}
        same = len(columns) == len(self.table.columns)  # keeps the parsed image names
        return self if same else replace(self, table=replace(self.table, columns=columns))

    def unique_images(self) -> Particles:
        """The first row of each image, which undoes a symmetry expansion."""
        if self.image_locations is None:
            return self
        first_rows = self.image_locations.first_rows()
        if len(first_rows) == len(self):
            return self
        log.warning(
            "%s has %d rows but %d unique images, as after a symmetry expansion. The first row of each image is used.",
            self.path,
            len(self),
            len(first_rows),
        )
        firsts = self.image_locations.first_row_of_each()
        repeated = firsts != np.arange(len(self))
        gaps = np.linalg.norm(self.origins_angstrom[repeated] - self.origins_angstrom[firsts[repeated]], axis=1)
        if not (gap := np.median(np.nan_to_num(gaps))) > _RECENTRED_ANGSTROM:
            return self.take(first_rows)
        recentred = (
            f"The copies of an image in {self.path} differ in origin, by about {gap:.0f} A. They were expanded and "
            "then recentred on a subunit, so the symmetry's axes no longer pass through the origin. Give the particles "
            "from before the expansion."
        )
        return replace(self.take(first_rows), image_refusals=(recentred, *self.image_refusals))


def row_indices(rows: np.ndarray | Sequence[int] | slice, count: int) -> np.ndarray:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    return np.asarray(rows) if len(rows) else np.empty(0, int)
