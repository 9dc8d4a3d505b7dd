"""The operations of `lanes` in ordinary numba."""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel


@fast_kernel
def _channel(flat: np.ndarray, at: int, dx: int, dy: int, dz: int, x: float, y: float, z: float) -> float:
    a, b, c, d = np.uint64(at), np.uint64(at + dy), np.uint64(at + dz), np.uint64(at + dy + dz)
    step = np.uint64(dx)
    front, lower = flat[a] + x * (flat[a + step] - flat[a]), flat[b] + x * (flat[b + step] - flat[b])
    back, upper = flat[c] + x * (flat[c + step] - flat[c]), flat[d] + x * (flat[d + step] - flat[d])
    near, far = front + y * (lower - front), back + y * (upper - back)
    return near + z * (far - near)


@fast_kernel
def _pair(flat: np.ndarray, at: int, dx: int, dy: int, dz: int, x: float, y: float, z: float) -> tuple:
    return _channel(flat, at, dx, dy, dz, x, y, z), _channel(flat, at + 1, dx, dy, dz, x, y, z)


@fast_kernel
def _four(flat: np.ndarray, at: int, dx: int, dy: int, dz: int, x: float, y: float, z: float) -> tuple:
    return _pair(flat, at, dx, dy, dz, x, y, z) + _pair(flat, at + 2, dx, dy, dz, x, y, z)


@fast_kernel
def read2(flat: np.ndarray, at: int, dy: int, dz: int, x: float, y: float, z: float) -> tuple:
    return _pair(flat, at, 2, dy, dz, x, y, z)


@fast_kernel
def read4(flat: np.ndarray, at: int, dy: int, dz: int, x: float, y: float, z: float) -> tuple:
    return _four(flat, at, 4, dy, dz, x, y, z)


@fast_kernel
def read8(flat: np.ndarray, at: int, dy: int, dz: int, x: float, y: float, z: float) -> tuple:
    return _four(flat, at, 8, dy, dz, x, y, z) + _four(flat, at + 4, 8, dy, dz, x, y, z)


@fast_kernel
def _no_prefetch(flat: np.ndarray, at: int, dy: int, dz: int) -> None:
    """Ordinary numba cannot ask for one."""


prefetch2 = prefetch4 = prefetch8 = _no_prefetch


@fast_kernel
def spread4(flat: np.ndarray, at: int, dy: int, dz: int, x: float, y: float, z: float, values: tuple) -> None:
    one = np.float32(1)
    for k in range(2):
        for j in range(2):
            fraction, start = (z if k else one - z) * (y if j else one - y), at + k * dz + j * dy
            for lane in range(4):
                flat[np.uint64(start + lane)] += fraction * (one - x) * values[lane]
                flat[np.uint64(start + lane + 4)] += fraction * x * values[lane]


@fast_kernel
def add_row8(target: np.ndarray, at: int, source: np.ndarray, source_at: int) -> None:
    for lane in range(8):
        target[np.uint64(at + lane)] += source[np.uint64(source_at + lane)]
