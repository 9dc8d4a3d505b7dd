"""Batches of images at each stage of the work. N is the number of images, and M of coefficients on the grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np


class Raw(NamedTuple):
    """(N, M) complex spectra of centred images, their (N, M) CTFs, and the (N, 3, 3) input poses."""

    spectra: np.ndarray
    ctfs: np.ndarray
    poses: np.ndarray


class Whitened(NamedTuple):
    """(N, M) residuals from the symmetric map and (N, M) CTFs, both over the noise; the (N, 3, 3) fitted poses."""

    residuals: np.ndarray
    ctfs: np.ndarray
    poses: np.ndarray


class Aligned(NamedTuple):
    """Whitened residuals rotated into a common view and multiplied by their CTF, the squared CTFs, and the poses."""

    spectra: np.ndarray
    weights: np.ndarray
    poses: np.ndarray


Content = TypeVar("Content", Raw, Whitened, Aligned, covariant=True)


class Reader(Protocol[Content]):
    def read(self, rows: np.ndarray) -> Content:
        """Fresh arrays, which the caller may change."""


@dataclass(frozen=True)
class InMemory(Generic[Content]):
    """A reader for images that are at hand."""

    content: Content

    def read(self, rows: np.ndarray) -> Content:
        return type(self.content)(*(values[rows] for values in self.content))
