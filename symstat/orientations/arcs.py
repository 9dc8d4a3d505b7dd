"""The squared arccosine as a series, which loops can run on vector instructions where the library function cannot."""

from __future__ import annotations

from math import comb

import numpy as np

from symstat.compiled import fast_kernel

# arccos(1 - u)^2 is the sum of 2 (2u)^k / (k^2 C(2k, k)). For arcs up to 45 degrees, 16 terms reach double precision.
_TERMS = np.array([2 * 2**k / (k * k * comb(2 * k, k)) for k in range(16, 0, -1)])


@fast_kernel
def squared_arc(cosine: float) -> float:
    half = np.sqrt(abs(1 + cosine) / 2)
    u = 1 - np.sqrt((1 + half) / 2)
    # Four terms a step, so that the processor need not wait for each product in turn.
    total, square = 0.0, u * u
    for k in range(0, len(_TERMS), 4):
        four = (_TERMS[k] * u + _TERMS[k + 1]) * square + (_TERMS[k + 2] * u + _TERMS[k + 3])
        total = total * (square * square) + four
    return 16 * total * u
