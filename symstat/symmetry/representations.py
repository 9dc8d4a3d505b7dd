"""Unitary irreducible representations of a point group, and the Fourier transform that they define.

They are computed from the group's own matrices, so they hold for every setting of the axes and order of the elements.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Sequence

import numpy as np
from scipy.spatial import KDTree

from symstat.errors import InputError
from symstat.symmetry.groups import PointGroup


@lru_cache(maxsize=16)
def multiplication_table(group: PointGroup) -> np.ndarray:
    """(|G|, |G|) indices such that `matrices[a] @ matrices[b]` is `matrices[table[a, b]]`."""
    lookup = KDTree(group.matrices.reshape(-1, 9))
    table = np.array([lookup.query((matrix @ group.matrices).reshape(-1, 9))[1] for matrix in group.matrices])
    table.setflags(write=False)
    return table


def inverses(group: PointGroup) -> np.ndarray:
    """(|G|,) index of each element's inverse."""
    return multiplication_table(group).argmin(axis=1)


@lru_cache(maxsize=16)
def irreducible_representations(group: str | PointGroup) -> tuple[np.ndarray, ...]:
    """One (|G|, d, d) array for each irreducible representation: the trivial one first, then by dimension.

    An array is real wherever the representation has a real form. Each complex one is followed by its conjugate.
    """
    group = PointGroup.parse(group)
    found: list[np.ndarray] = []
    for real in _real_representations(group):
        if np.mean(np.trace(real, axis1=1, axis2=2) ** 2) < 1.5:
            found.append(real)
        else:  # Plane rotations that commute, in Cn and T: over the complex numbers they split in two.
            phases = (real[:, 0, 0] + 1j * real[:, 1, 0])[:, None, None]
            found += [phases, phases.conj()]
    for representation in found:
        representation.setflags(write=False)
    return tuple(sorted(found, key=lambda matrices: (matrices.shape[1], not np.allclose(matrices, 1))))


def _real_representations(group: PointGroup) -> list[np.ndarray]:
    """Split the regular representation along the eigenspaces of a generic symmetric matrix that commutes with it."""
    table, inverse = multiplication_table(group), inverses(group)
    noise = np.random.default_rng(0).standard_normal(group.order)
    values, vectors = np.linalg.eigh((noise + noise[inverse])[table[inverse]])
    found: list[np.ndarray] = []
    characters = np.empty((0, group.order))
    for basis in np.split(vectors, np.flatnonzero(np.diff(values) > 1e-8) + 1, axis=1):
        matrices = basis[table].transpose(0, 2, 1) @ basis
        character = np.trace(matrices, axis1=1, axis2=2)
        if not (characters @ character > group.order / 2).any():
            found.append(matrices)
            characters = np.vstack([characters, character])
    return found


def fourier_transform(values: np.ndarray, group: str | PointGroup) -> list[np.ndarray]:
    """For (..., |G|) functions f, the (..., d, d) mean of f(g) rho(g)^H under each irreducible representation."""
    group, values = PointGroup.parse(group), np.asarray(values)
    if values.shape[-1:] != (group.order,):
        raise InputError(f"A function on {group} has {group.order} values, but the shape is {values.shape}.")
    flat = values.reshape(-1, group.order) / group.order
    return [
        (flat @ matrices.conj().transpose(0, 2, 1).reshape(group.order, -1)).reshape(
            values.shape[:-1] + matrices.shape[1:]
        )
        for matrices in irreducible_representations(group)
    ]


def inverse_fourier_transform(coefficients: Sequence[np.ndarray], group: str | PointGroup) -> np.ndarray:
    """The (..., |G|) functions f(g) = sum of d trace(F rho(g)); complex if any representation or coefficient is."""
    group = PointGroup.parse(group)
    representations = irreducible_representations(group)
    if [block.shape[-2:] for block in coefficients] != [matrices.shape[1:] for matrices in representations]:
        raise InputError(f"Expected one d x d block for each of the {len(representations)} representations of {group}.")
    basis = np.hstack([each.shape[1] * each.transpose(0, 2, 1).reshape(group.order, -1) for each in representations])
    flat = np.hstack([block.reshape(-1, block.shape[-1] ** 2) for block in coefficients])
    return (flat @ basis.T).reshape(*coefficients[0].shape[:-2], group.order)
