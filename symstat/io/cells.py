"""Columns of a table. A column is an array of numbers, or of bytes spelled as in a STAR file, quotes included."""

from __future__ import annotations

import re
from typing import Any, Iterable

import numpy as np

from symstat.errors import InputError

QUOTES = b"\"'"
_WIDEST_PACKED_CELL = 256
_NEEDS_QUOTES = re.compile(rb"""[\s#]|^(?:$|[_"';$]|(?i:data_|loop_))""")


def pack(cells: list[bytes]) -> np.ndarray:
    # A fixed width is compact, unless one long value would widen every row.
    width = max(map(len, cells), default=1)
    return np.array(cells, dtype=f"S{width}" if width <= _WIDEST_PACKED_CELL else object)


def is_text(column: np.ndarray) -> bool:
    return column.dtype.kind in "SO"


def decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def unquote(cell: bytes) -> bytes:
    return cell[1:-1] if cell[0] in QUOTES else cell


def quote(value: bytes) -> bytes:
    if value and not _NEEDS_QUOTES.search(value) and b"\0" not in value:
        return value
    for mark in (b"'", b'"') if b'"' in value else (b'"', b"'"):
        # A quotation ends at the first mark that is followed by white space.
        if not re.search(mark + rb"\s|[\r\n\0]", value):
            return mark + value + mark
    raise InputError(f"The text {decode(value)!r} cannot be held by a STAR file. Remove its line breaks or quotes.")


def text_column(values: Iterable[Any]) -> np.ndarray:
    raws = (value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape") for value in values)
    return pack([quote(raw) for raw in raws])


def given_column(label: str, values: Any, count: int) -> np.ndarray:
    """A caller's values as a column, checked so that the STAR file stays well formed."""
    if not re.fullmatch(r"[A-Za-z][\w./-]*", label, re.ASCII):
        raise InputError(f"{label!r} is no STAR label. Use a name such as rlnClassNumber, without the underscore.")
    array = np.asarray(values)
    if array.shape != (count,):
        raise InputError(f"Column {label} has the shape {array.shape}. Give one value for each of the {count} rows.")
    if array.dtype.kind not in "biuf":
        return text_column(array.tolist())
    finite = np.isfinite(array)
    if not finite.all():
        raise InputError(f"Column {label}, row {finite.argmin() + 1} is not finite. Correct it or leave the row out.")
    return array.copy()


def spell(label: str, column: np.ndarray) -> list[bytes]:
    """Each value as it stands in a STAR file."""
    if is_text(column):
        return column.tolist()
    if column.dtype.kind != "f":
        pattern = b"%d "
    elif label.startswith("rln"):
        pattern, column = b"%.6f ", np.where(np.abs(column) < 5e-7, 0.0, column)  # no -0.000000
    else:
        pattern = b"%.9g "
    return (pattern * len(column) % tuple(column.tolist())).split()


def texts(label: str, column: np.ndarray) -> list[str]:
    return [decode(unquote(cell)) for cell in spell(label, column)]


def numbers(column: np.ndarray) -> np.ndarray:
    """The column as float64, with NaN wherever a value is not a finite number."""
    if column.dtype.kind == "S" and len(column) > 1 and column[0] == column[-1] and (column == column[0]).all():
        return np.full(len(column), numbers(column[:1])[0])
    try:
        # Python reads 1_0 as ten, which no STAR file means.
        if column.dtype.kind == "O" or (column.dtype.kind == "S" and b"_" in column.tobytes()):
            raise ValueError
        with np.errstate(all="ignore"):
            values = column.astype(float)
    except ValueError:
        values = np.array([_number(cell) for cell in column.tolist()], float)
    values[~np.isfinite(values)] = np.nan
    return values


def _number(cell: bytes) -> float:
    try:
        return np.nan if b"_" in cell else float(unquote(cell))
    except ValueError:
        return np.nan
