"""Directions and rotation matrices to unit 4-vectors, and quaternions back to matrices."""

from __future__ import annotations

import numpy as np

from symstat.compiled import kernel

# Accepts single precision and matrices printed with four decimals.
_INPUT_TOLERANCE = 1e-3


def _matrix_forms() -> np.ndarray:
    """Symmetric 4x4 matrices F such that entry (i, j) of a quaternion's rotation matrix is `q @ F[i, j] @ q`."""
    forms = np.zeros((3, 3, 4, 4))
    for i in range(3):
        forms[i, i] = np.diag([1, -1, -1, -1])
        forms[i, i, i + 1, i + 1] = 1
        for j, sign in (((i + 1) % 3, -1), ((i + 2) % 3, 1)):
            third = 4 - i - j
            forms[i, j, i + 1, j + 1] = forms[i, j, j + 1, i + 1] = 1
            forms[i, j, 0, third] = forms[i, j, third, 0] = sign
    return forms


MATRIX_FORMS = _matrix_forms().reshape(9, 16)


@kernel
def rotation_moments(points: np.ndarray, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
    for n in range(len(points)):
        w, x, y, z = points[n, 0], points[n, 1], points[n, 2], points[n, 3]
        one, two = weights[n], 2 * weights[n]
        out[n, 0], out[n, 1], out[n, 2] = one - two * (y * y + z * z), two * (x * y - w * z), two * (x * z + w * y)
        out[n, 3], out[n, 4], out[n, 5] = two * (x * y + w * z), one - two * (x * x + z * z), two * (y * z - w * x)
        out[n, 6], out[n, 7], out[n, 8] = two * (x * z - w * y), two * (y * z + w * x), one - two * (x * x + y * y)
        out[n, 9] = one
    return out


@kernel
def embed_directions(directions: np.ndarray, points: np.ndarray) -> int:
    for n in range(len(directions)):
        length = np.sqrt(directions[n, 0] ** 2 + directions[n, 1] ** 2 + directions[n, 2] ** 2)
        if not abs(length - 1) <= _INPUT_TOLERANCE:
            return n
        for axis in range(3):
            points[n, axis] = directions[n, axis] / length
    return -1


@kernel
def embed_rotations(poses: np.ndarray, points: np.ndarray) -> int:
    # This matrix is 4 q q' for a rotation with the quaternion q, and of higher rank for anything else.
    outer = np.empty((4, 4))
    for n in range(len(poses)):
        trace = poses[n, 0, 0] + poses[n, 1, 1] + poses[n, 2, 2]
        outer[0, 0] = 1 + trace
        largest = 0
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            outer[i + 1, i + 1] = 1 + 2 * poses[n, i, i] - trace
            outer[0, i + 1] = outer[i + 1, 0] = poses[n, k, j] - poses[n, j, k]
            outer[j + 1, k + 1] = outer[k + 1, j + 1] = poses[n, k, j] + poses[n, j, k]
            if outer[i + 1, i + 1] > outer[largest, largest]:
                largest = i + 1
        # One power step from the largest row gives the nearest rotation, alike for all mates of a rounded matrix.
        squared_length = 0.0
        for i in range(4):
            for j in range(4):
                points[n, i] += outer[i, j] * outer[largest, j]
            squared_length += points[n, i] ** 2
        for i in range(4):
            points[n, i] /= np.sqrt(squared_length)
        for i in range(4):
            for j in range(i + 1):
                if not abs(outer[i, j] - 4 * points[n, i] * points[n, j]) <= 2 * _INPUT_TOLERANCE:
                    return n
    return -1
