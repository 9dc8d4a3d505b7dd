"""The evidence of images that each keep their own pose and CTF, from whole projections."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from symstat.compiled import fast_kernel
from symstat.imaging.grid import Band
from symstat.imaging.projection import Projector, fill_slices, fourier_indices, reach_of
from symstat.imaging.spectra import Whitened
from symstat.models.consensus.nuisances import NUISANCES
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.projections import Chunk

_SLICES_AT_ONCE = 128


def single_term_evidence(batch: Whitened, band: Band, maps: Sequence[Projector], copies: Copies) -> Evidence:
    """Return the evidence without pairs, from one loop whose projections never leave the cache."""
    reach = reach_of(band.inner.size, maps[0].padding)
    mates = batch.poses[:, None] @ copies.group.matrices[copies.cosets.ravel()]
    found = _scores_norms_and_shared(
        tuple(own.fourier_volume(False) for own in maps),
        reach,
        fourier_indices(band.inner, reach),
        mates.astype(np.float32),
        len(copies),
        batch.residuals.astype(np.complex64, copy=False),
        batch.ctfs.astype(np.float32, copy=False),
        band.kept,
    )
    return Evidence.of_single_terms(found[..., 0], found[..., 1], found[..., 2:])


@fast_kernel
def _scores_norms_and_shared(
    volumes: tuple,
    reach: int,
    indices: np.ndarray,
    mates: np.ndarray,
    copies: int,
    residuals: np.ndarray,
    ctfs: np.ndarray,
    kept: np.ndarray,
) -> np.ndarray:
    order, parts, maps = mates.shape[1], 2 * len(kept), len(volumes)
    alike, out = order // copies, np.empty((len(mates), maps * copies, 2 + maps), np.float32)
    slices, averages = np.empty((maps * order, parts), np.float32), np.empty((maps, parts), np.float32)
    data, powers, share = np.empty(parts, np.float32), np.empty(parts, np.float32), np.float32(1 / alike)
    for n in range(len(mates)):
        for m in range(len(kept)):
            ctf, value = ctfs[n, np.uint64(kept[m])], residuals[n, np.uint64(kept[m])]
            data[2 * m], data[2 * m + 1] = 2 * ctf * value.real, 2 * ctf * value.imag
            powers[2 * m] = powers[2 * m + 1] = 2 * ctf * ctf
        averages[:] = 0
        for k in range(maps):
            fill_slices(volumes[k], reach, mates[n], indices, slices[k * order : (k + 1) * order])
            for term in range(k * copies, (k + 1) * copies):
                own, average = slices[term * alike], averages[k]
                for other in slices[term * alike + 1 : (term + 1) * alike]:
                    own += other
                for m in range(parts):
                    average[m] += own[m]
        for term in range(maps * copies):
            for k in range(maps):
                own, average = slices[term * alike], averages[k]
                score = norm = shared = np.float32(0)
                for m in range(parts):
                    score += own[m] * data[m]
                    norm += own[m] * powers[m] * own[m]
                    shared += own[m] * powers[m] * average[m]
                out[n, term, 0], out[n, term, 1] = share * score, share * share * norm
                out[n, term, 2 + k] = share * shared / order
    return out


def pair_evidence(
    batch: Whitened, band: Band, maps: Sequence[Projector], copies: Copies, symmetric: Projector
) -> Evidence:
    """Return the evidence with all overlaps, and without all that an image's nuisances could explain.

    The fit of the nuisances takes a part of every copy's change at once, which would otherwise pass for coupling.
    """
    residuals, ctfs, size = band.cut(batch.residuals), band.cut(batch.ctfs), len(maps) * len(copies)
    step, parts = max(_SLICES_AT_ONCE // copies.group.order, 1), []
    for start in range(0, len(residuals), step):
        rows = slice(start, start + step)
        poses = batch.poses[rows]
        basis = np.empty((len(poses), NUISANCES + size + 1, len(band.kept)), np.complex64)
        symmetric.project_with_derivatives(poses, ctfs[rows], basis, band.kept)
        each = np.arange(len(poses))
        chunk = Chunk(residuals[rows], each, ctfs[rows], each, poses[:, None] @ copies.group.matrices, band)
        np.multiply(chunk.project(maps, copies.cosets), ctfs[rows, None], out=basis[:, NUISANCES:-1])
        basis[:, -1] = residuals[rows]
        parts.append(np.stack([2 * (own @ own.T) for own in basis.view(np.float32)]))
    products = np.concatenate(parts)
    nuisances, shared = products[:, :NUISANCES, :NUISANCES].astype(float), products[:, :NUISANCES, NUISANCES:]
    ridge = np.eye(NUISANCES)
    fitted = np.linalg.solve(nuisances * (1 + 1e-4 * ridge) + 1e-20 * ridge, shared).astype(np.float32)
    rest = products[:, NUISANCES:, NUISANCES:] - shared.swapaxes(1, 2) @ fitted
    return Evidence.of_pairs(np.ascontiguousarray(rest[:, :-1, -1]), np.ascontiguousarray(rest[:, :-1, :-1]))
