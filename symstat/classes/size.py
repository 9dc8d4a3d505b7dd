"""How many images a class needs for a clear average."""

from __future__ import annotations

import numpy as np

from symstat.imaging.projection import Projector
from symstat.imaging.spectra import Reader, Whitened

LEAST_PER_CLASS, _MOST_PER_CLASS = 25, 200
_SAMPLE = 200
_BAND = (0.2, 0.5)  # of the Nyquist frequency: the scale of domains, without the outline that any image shows
_CLEAR_RATIO = 6.0  # of signal to noise in that band, in an average


def suited_class_size(images: Reader[Whitened], symmetric: Projector, rows: np.ndarray) -> int:
    """Return the number of images in whose average the particle's domains stand clear of the noise."""
    residuals, ctfs, poses = images.read(rows[:: len(rows) // _SAMPLE + 1])
    radii = np.linalg.norm(symmetric.grid.indices, axis=1) / (symmetric.grid.size / 2)
    band = (radii >= _BAND[0]) & (radii <= _BAND[1])
    signal, noise = (np.mean(np.abs(own[:, band]) ** 2) for own in (ctfs * symmetric.project(poses), residuals))
    return int(np.clip(_CLEAR_RATIO * noise / (signal + 1e-30), LEAST_PER_CLASS, _MOST_PER_CLASS))
