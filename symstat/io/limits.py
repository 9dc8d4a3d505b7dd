"""The largest and smallest inputs that are accepted."""

from __future__ import annotations

from symstat.errors import InputError

MAX_ROWS = 20_000_000
MIN_BOX = 16
MAX_BOX = 2048


def check_row_count(where: object, count: int) -> None:
    if count == 0:
        raise InputError(f"{where} has no particle rows. Give the particles of a finished 3D refinement.")
    if count > MAX_ROWS:
        raise InputError(f"{where} has more than {MAX_ROWS:,} rows, which is the limit. Split it or take a subset.")


def check_box(where: object, box: int) -> None:
    if not MIN_BOX <= box <= MAX_BOX:
        raise InputError(
            f"{where} has a box of {box} pixels, outside the supported {MIN_BOX} to {MAX_BOX}. "
            "Extract or rescale to a box in that range."
        )
