"""What the held-out tests need of any model that is made of whole maps."""

from __future__ import annotations

from typing import Callable

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.outline import within
from symstat.models.interface import Scores
from symstat.models.whole.slices import Chunk
from symstat.symmetry import PointGroup


def probe_slices(
    slices_of: Callable[[Chunk], np.ndarray],
    band: Band,
    group: PointGroup,
    residuals: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
    outlines: np.ndarray | None,
) -> list[Scores]:
    """`Probe.score`, for the (views, S, B) projections that a function gives."""
    grid, versions, correlations, penalties = band.inner, [residuals], [], []
    if outlines is not None:
        images = grid.to_images(np.concatenate(residuals))
        masks = within(np.concatenate(outlines), grid.size, grid.size / band.grid.size)
        versions.append(grid.to_spectra(images * masks).reshape(residuals.shape))
    data, powers = (np.stack(versions) * ctfs[:, None]).view(np.float32), grid.shell_means(ctfs**2)
    first = np.zeros(1, int)
    for row in range(len(residuals)):
        tried = np.concatenate([poses[row, :1, 0], poses[row, :, 1]])
        chunk = Chunk(residuals[row], first, powers[[row]], first, tried[:, None] @ group.matrices, band)
        slices = slices_of(chunk)
        real = slices.view(np.float32)
        penalties.append(chunk.norms(slices[:1])[0] / 2)
        both = [data[:, row] @ real[0].T, np.einsum("vdm,dkm->vdk", data[:, row], real[1:])]
        correlations.append(2 * np.stack(both, axis=2))
    found = np.stack(correlations, axis=1)
    return [Scores(own, np.broadcast_to(np.array(penalties)[:, None, None], own.shape)) for own in found]
