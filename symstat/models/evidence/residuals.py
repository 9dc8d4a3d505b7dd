"""The residual images that models are fitted to and tested on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterator, Protocol

import numpy as np

from symstat.batches import batch_size, sample_of, split
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.spectra import Reader, Whitened
from symstat.models.consensus.fit import Consensus
from symstat.models.evidence.surroundings import SURVEYED_IMAGES, Surroundings, survey
from symstat.models.scheduling import Scheduler
from symstat.symmetry import PointGroup


class Known(Protocol):
    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Subtract in place what each image is expected to hold."""


@dataclass(frozen=True)
class Residuals:
    """Reads whitened residuals, less what is already known to be in them. If the particles are in distinct
    `conformations`, that has the number of each row's."""

    images: Reader[Whitened]
    group: PointGroup
    symmetric: Projector
    surroundings: Surroundings
    known: tuple[Known, ...] = ()
    conformations: np.ndarray | None = None

    @staticmethod
    def surveyed(
        run: Scheduler, images: Reader[Whitened], rows: np.ndarray, group: PointGroup, consensus: Consensus, seed: int
    ) -> Residuals:
        symmetric, sample = consensus.model.projector, sample_of(rows, SURVEYED_IMAGES, seed)
        found = run.checkpoint(
            "survey", lambda: survey(*images.read(sample), symmetric, consensus.poses_fit_noise, run.threads)
        )
        return Residuals(images, group, symmetric, found)

    @property
    def grid(self) -> Grid:
        return self.symmetric.grid

    def read(self, rows: np.ndarray) -> Whitened:
        batch = self.images.read(rows)
        for known in self.known:
            known.remove(*batch)
        return batch

    def without(self, known: Known) -> Residuals:
        return replace(self, known=(*self.known, known))

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return split(np.sort(rows), batch_size(self.grid.size))

    def read_batches(self, rows: np.ndarray) -> Iterator[Whitened]:
        return map(self.read, self.batches(rows))

    def ctf_power(self, rows: np.ndarray) -> np.ndarray:
        """Return the (shells,) mean squared whitened CTF of the first rows."""
        return self.grid.shell_means((self.images.read(self.batches(rows[:250])[0]).ctfs ** 2).mean(axis=0))
