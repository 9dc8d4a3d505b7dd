"""Products and sums of a few long rows, on which BLAS is slow.

A row is a spectrum's real and imaginary parts. Products are over the whole plane, of which it holds half.
"""

from __future__ import annotations

import numpy as np

from symstat.compiled import fast_kernel


@fast_kernel
def _fill_block(first: np.ndarray, i: int, second: np.ndarray, j: int, products: np.ndarray) -> None:
    """Two rows of each at once, which halves the reads."""
    a, b, c, d = first[i], first[i + 1], second[j], second[j + 1]
    ac = ad = bc = bd = np.float32(0)
    for m in range(len(a)):
        ac += a[m] * c[m]
        ad += a[m] * d[m]
        bc += b[m] * c[m]
        bd += b[m] * d[m]
    products[i, j], products[i, j + 1] = 2 * ac, 2 * ad
    products[i + 1, j], products[i + 1, j + 1] = 2 * bc, 2 * bd


@fast_kernel
def inner_products(rows: np.ndarray) -> np.ndarray:
    """(N, K, K) of (N, K, M) rows, for an even K."""
    count = rows.shape[1]
    products = np.empty((len(rows), count, count))
    for n in range(len(rows)):
        for i in range(0, count, 2):
            for j in range(0, i + 1, 2):
                _fill_block(rows[n], i, rows[n], j, products[n])
        for i in range(count):
            for j in range(i):
                products[n, j, i] = products[n, i, j]
    return products


@fast_kernel
def products_with_first(rows: np.ndarray) -> np.ndarray:
    """(N, D, K, K) of the K rows of each later set with those of the first, from (N, 1 + D, K, M); for an even K."""
    count = rows.shape[2]
    products = np.empty((len(rows), rows.shape[1] - 1, count, count))
    for n, d in np.ndindex(products.shape[:2]):
        for i in range(0, count, 2):
            for j in range(0, count, 2):
                _fill_block(rows[n, d + 1], i, rows[n, 0], j, products[n, d])
    return products


@fast_kernel
def combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(N, M) sums of (N, K, M) rows with (N, K) weights."""
    out = np.zeros((len(rows), rows.shape[2]), np.float32)
    for n in range(len(rows)):
        for i in range(rows.shape[1]):
            total, row, weight = out[n], rows[n, i], weights[n, i]
            for m in range(len(total)):
                total[m] += weight * row[m]
    return out
