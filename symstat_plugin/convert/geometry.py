"""Scipion's projection alignment, M = [[A.T, A.T @ o], [0, 1]], for RELION's pose A and origin o in pixels."""

from __future__ import annotations

from typing import Any

import numpy as np

# Scipion copies every attribute through later refinements, whose poses may follow other axes. So the mark of a
# cryoSPARC pose is a checksum of that pose, and lapses when another program changes it.
CRYOSPARC_MARK = "_symstatCryosparcPose"
_CHECKSUM_WEIGHTS = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


def to_matrices(poses: np.ndarray, origins_pixels: np.ndarray) -> np.ndarray:
    """(N, 4, 4) from (N, 3, 3) and (N, 2)."""
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = poses.transpose(0, 2, 1)
    matrices[:, :3, 3] = np.einsum("nij,ni->nj", poses[:, :2], origins_pixels)
    return matrices


def from_matrices(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Poses and origins in pixels."""
    poses = matrices[:, :3, :3].transpose(0, 2, 1)
    return poses, np.einsum("nij,nj->ni", poses[:, :2], matrices[:, :3, 3])


def mate_factors(operators: np.ndarray) -> np.ndarray:
    """For (|G|, 3, 3) operators g, the (|G|, 4, 4) factors F such that F @ M is the matrix of the pose A @ g."""
    return to_matrices(operators, np.zeros((len(operators), 2)))


def pose_checksum(matrix: np.ndarray) -> float:
    return float((matrix[:3, :3] * _CHECKSUM_WEIGHTS).sum())


def pose_source(particle: Any) -> str:
    """The program whose symmetry axes a bare symbol such as D7 means for this particle."""
    mark = particle.getAttributeValue(CRYOSPARC_MARK)
    marked = mark is not None and particle.hasTransform()
    return "cryosparc" if marked and abs(mark - pose_checksum(particle.getTransform().getMatrix())) < 1e-9 else "relion"
