"""Trilinear reads and writes of several float32 channels at once, which take most of a job's time.

`lanes_vector` does them as vector instructions, through numba's internals. If those have changed, or if the
environment variable SYMSTAT_PLAIN_LANES is set, the slower `lanes_plain` stands in. All work on flat arrays:

- `readN(flat, at, dy, dz, x, y, z)`: N channels at the position (x, y, z) in the cell that starts at element `at`,
  whose neighbours lie N, dy and dz elements further.
- `prefetchN(flat, at, dy, dz)`: starts to load that cell.
- `spread4(flat, at, dy, dz, x, y, z, values)`: the reverse of `read4`; adds four values to the corners of that cell.
- `add_row8(target, at, source, source_at)`: adds eight elements of one array to eight of another.
"""

from __future__ import annotations

import logging
import os
from typing import Any

from symstat.imaging import lanes_plain

LOOK_AHEAD = 16  # cells between a prefetch and its use


def _implementation() -> Any:
    if os.environ.get("SYMSTAT_PLAIN_LANES"):
        return lanes_plain
    try:
        from symstat.imaging import lanes_vector

        lanes_vector.check()
    except Exception as error:  # numba promises nothing about how its internals fail
        logging.getLogger(__name__).info("This numba needs the slower plain loops: %s", type(error).__name__)
        return lanes_plain
    return lanes_vector


IN_USE = _implementation()
read2, read4, read8 = IN_USE.read2, IN_USE.read4, IN_USE.read8
prefetch2, prefetch4, prefetch8 = IN_USE.prefetch2, IN_USE.prefetch4, IN_USE.prefetch8
spread4, add_row8 = IN_USE.spread4, IN_USE.add_row8
