"""The syntax of STAR files: blocks, labels and rows, with no meaning attached.

The parser is our own because starfile and emtable convert values to numbers as they read, so that 00255 comes back
as 255, and neither names the row of a fault. Here every value stays the bytes that it was.
"""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Iterable, Mapping

import numpy as np

from symstat.errors import InputError
from symstat.io import cells, limits
from symstat.io.lines import count_lines, line_batches

log = logging.getLogger(__name__)

_HEADER_LINES_ALLOWED = 100_000
_ROWS_PER_WRITE = 20_000
# In order: a quotation, a comment or a quotation that never ends, a bare word.
_WORD = re.compile(rb"""".*?"(?!\S)|'.*?'(?!\S)|[#"'].*|\S+""")
_HASH, _UNDERSCORE, _DOUBLE_QUOTE, _SINGLE_QUOTE = b"#_\"'"
_KEYWORD_INITIALS = b"_dDlL"


@dataclass(frozen=True)
class Table:
    """Columns by label, without the underscore. A list of label-value pairs is a table of one row, not `looped`."""

    name: str
    columns: dict[str, np.ndarray]
    looped: bool = True

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __contains__(self, label: str) -> bool:
        return label in self.columns

    def take(self, rows: np.ndarray | slice) -> Table:
        return replace(self, columns={label: column[rows] for label, column in self.columns.items()})

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> Table:
        return replace(self, columns={**self.columns, **columns})

    def numbers(self, label: str) -> np.ndarray:
        return cells.numbers(self.columns[label])

    def text(self, label: str, row: int) -> str:
        return cells.texts(label, self.columns[label][row : row + 1])[0]


@dataclass(frozen=True)
class StarFile:
    tables: list[Table]
    opening_comments: list[str]


def read_star(path: Path) -> StarFile:
    most_lines = limits.MAX_ROWS + _HEADER_LINES_ALLOWED
    lines = count_lines(path, most_lines)
    if lines > most_lines:
        limits.check_row_count(path, lines)
    parser = _Parser(path)
    for batch in line_batches(path):
        parser.feed(batch)
    return parser.finish()


def write_star(
    file: BinaryIO, tables: Iterable[Table], comments: Iterable[str], continued: Iterable[Table] = ()
) -> None:
    """The rows of the `continued` tables join those of the last."""
    tables = list(tables)
    file.writelines(f"# {comment}\n".encode() for comment in comments)
    block = None
    for table in tables:
        if table.name != block:
            block = table.name
            file.write(f"\n# version 30001\n\ndata_{block}\n\n".encode())
        if table.looped:
            file.write(b"loop_\n")
            file.writelines(f"_{label} #{number}\n".encode() for number, label in enumerate(table.columns, 1))
            for whole in chain([table], continued if table is tables[-1] else ()):
                for start in range(0, len(whole), _ROWS_PER_WRITE):
                    part = whole.take(slice(start, start + _ROWS_PER_WRITE))
                    rows = zip(*(cells.spell(label, column) for label, column in part.columns.items()))
                    file.write(b"\n".join(map(b" ".join, rows)) + b"\n")
        else:
            for label, column in table.columns.items():
                file.write(b"_%s %s\n" % (label.encode(), cells.spell(label, column)[0]))
        file.write(b"\n")


@dataclass
class _OpenTable:
    """A table that is being read. Values wait in one flat list, row after row, until `pack` makes arrays of them."""

    name: str
    looped: bool
    pieces: dict[str, list[np.ndarray]] = field(default_factory=dict)
    waiting: list[bytes] = field(default_factory=list)
    packed_rows: int = 0

    @property
    def rows(self) -> int:
        return self.packed_rows + len(self.waiting) // max(len(self.pieces), 1)

    def pack(self) -> None:
        if self.waiting:
            for position, pieces in enumerate(self.pieces.values()):
                pieces.append(cells.pack(self.waiting[position :: len(self.pieces)]))
            self.packed_rows, self.waiting = self.rows, []

    def close(self) -> Table:
        self.pack()
        # One column at a time, so that the table is never held twice.
        columns = {label: np.concatenate(self.pieces.pop(label) or [cells.pack([])]) for label in list(self.pieces)}
        return Table(self.name, columns, self.looped)


class _Parser:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.tables: list[Table] = []
        self.comments: list[str] = []
        self.block: str | None = None
        self.table: _OpenTable | None = None
        self.line_number = 0
        self.last_line = b""

    def feed(self, lines: list[bytes]) -> None:
        width, waiting = self._row_target()
        for line in lines:
            self.line_number += 1
            plain = _HASH not in line and _DOUBLE_QUOTE not in line and _SINGLE_QUOTE not in line
            words = line.split() if plain else self._split(line)
            if len(words) == width and (words[0][0] not in _KEYWORD_INITIALS or not _is_keyword(words[0])):
                waiting += words
            elif words:
                self._statement(words)
                width, waiting = self._row_target()
        if self.table and self.table.looped:
            self.table.pack()
        self.last_line = lines[-1] if lines else self.last_line

    def finish(self) -> StarFile:
        if self.block is None:
            raise InputError(f"{self.path} has no data_ block. Give a RELION .star or a cryoSPARC .cs particle file.")
        ends_in_table = self.table is not None and self.table.rows > 0
        self._close_table()
        if ends_in_table and not self.last_line[-1:].isspace():
            self._check_last_value(self.tables[-1])
        return StarFile(self.tables, self.comments)

    def _row_target(self) -> tuple[int, list[bytes]]:
        if self.table and self.table.looped and self.table.pieces:
            return len(self.table.pieces), self.table.waiting
        return -1, []

    def _split(self, line: bytes) -> list[bytes]:
        words = _WORD.findall(line.rstrip())
        last = words[-1]
        if last[0] == _HASH:
            words.pop()
            if self.block is None:
                self.comments.append(cells.decode(last[1:].strip()))
        elif self.block is not None and last[0] in cells.QUOTES and (len(last) < 2 or last[-1] != last[0]):
            raise self._refusal("a quotation is not closed. Add the closing quote, or copy the file again")
        return words

    def _statement(self, words: list[bytes]) -> None:
        """Any line that is not a well-formed row."""
        while words:
            word, words = words[0], words[1:]
            if word[:5].lower() == b"data_" and (not words or _is_keyword(words[0])):
                self._close_table()
                self.block = cells.decode(word[5:])
            elif self.block is None:
                return  # RELION, too, passes over whatever precedes the first block
            elif word.lower() == b"loop_":
                self._close_table()
                self.table = _OpenTable(self.block, looped=True)
            elif word[0] == _UNDERSCORE:
                words = self._label(self.block, cells.decode(word[1:]), words)
            else:
                self._row([word, *words])
                return

    def _label(self, block: str, label: str, rest: list[bytes]) -> list[bytes]:
        """Take a label and, outside a loop, its value. Returns what is left of the line."""
        if self.table is None or (self.table.looped and self.table.rows):
            self._close_table()
            self.table = _OpenTable(block, looped=False)
        label = label.partition("#")[0]
        if not label or label in self.table.pieces:
            raise self._refusal(f"the label _{label} is empty or appears twice. Keep one column of each name")
        self.table.pieces[label] = []
        if self.table.looped:
            return rest[1:] if len(rest) == 1 and rest[0].isdigit() else rest
        if len(rest) != 1:
            raise self._refusal(f"_{label} is outside a loop_ and has {len(rest)} values. Give it one, or add loop_")
        self.table.waiting += rest
        return []

    def _row(self, words: list[bytes]) -> None:
        if self.table is None or not self.table.looped or not self.table.pieces:
            raise self._refusal("values stand outside any table. Put loop_ and the labels before them")
        width = len(self.table.pieces)
        if len(words) != width:
            cause = "The file is truncated or a value is missing" if len(words) < width else "A name may lack quotes"
            raise self._refusal(
                f"row {self.table.rows + 1} of data_{self.block} has {len(words)} values for {width} labels. "
                f"{cause}: correct the row, or copy the file again"
            )
        self.table.waiting += words

    def _close_table(self) -> None:
        if self.table and self.table.pieces:
            self.tables.append(self.table.close())
        self.table = None

    def _check_last_value(self, table: Table) -> None:
        """With no line break after it, the last value may be cut. Only its likeness to those above it can tell."""
        label, column = list(table.columns.items())[-1]
        *above, last = column[-1000:].tolist()
        if not self.last_line.endswith(last):
            return
        if above and _completeness(last) < min(map(_completeness, above)):
            raise self._refusal(
                f"the file looks truncated, as it ends inside row {len(table)} with {label} = {cells.decode(last)}. "
                "Copy it again or, if that value is whole, add a line break after it"
            )
        log.warning(
            "%s ends without a line break, as a truncated file would. Check that row %d is the last and has %s = %s.",
            self.path,
            len(table),
            label,
            cells.decode(last),
        )

    def _refusal(self, cause_and_remedy: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_number}: {cause_and_remedy}.")


def _is_keyword(word: bytes) -> bool:
    return word.lower().startswith((b"_", b"data_", b"loop_"))


def _completeness(value: bytes) -> tuple[bool, int]:
    """Whether a value has a point, and its length after it: both fall when a number or a file name is cut."""
    _, point, tail = value.rpartition(b".")
    return bool(point), len(tail.lstrip(b"-"))
