"""From image names to stacks on disk."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator, NamedTuple, Sequence
from urllib.parse import quote, unquote_to_bytes

import numpy as np

from symstat.io import cells

WHOLE_FILE = -1
BAD_INDEX = -2
_FORMAT_SUFFIX = re.compile(rb":(mrcs?|stk|spi)$", re.IGNORECASE)
_COMMENT_KEYS = {False: "symstat image names start from: ", True: "symstat stacks were moved to: "}


class ImageLocations(NamedTuple):
    stack_names: list[bytes]
    stacks: np.ndarray  # (N,), an index into `stack_names`
    numbers: np.ndarray  # (N,), from 1, or WHOLE_FILE, or BAD_INDEX

    def first_row_of_each(self) -> np.ndarray:
        """(N,) the first row that shows each row's image. A name that cannot be understood counts as distinct."""
        keys = (self.stacks << 32) + self.numbers - WHOLE_FILE
        keys = np.where(self.numbers == BAD_INDEX, -1 - np.arange(len(keys)), keys)
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        return firsts[places]

    def first_rows(self) -> np.ndarray:
        """The first row of each distinct image."""
        return np.unique(self.first_row_of_each())


def parse_image_names(names: list[bytes]) -> ImageLocations:
    spellings: dict[bytes, int] = {}
    stacks, numbers = [], []
    for cell in names:
        name = cells.unquote(cell)
        index, at, stack = name.partition(b"@")
        if at and index.isdigit() and len(index) < 20:
            numbers.append(min(int(index), 2**31))
        elif at and b"/" not in index and not index[:1].isalpha():
            numbers.append(BAD_INDEX)
        else:
            numbers.append(WHOLE_FILE)
            stack = name
        stacks.append(spellings.setdefault(stack, len(spellings)))
    distinct: dict[bytes, int] = {}
    merged = np.array([distinct.setdefault(_plain(spelling), len(distinct)) for spelling in spellings], np.int64)
    return ImageLocations(list(distinct), merged[stacks], np.array(numbers, np.int64))


def _plain(stack_name: bytes) -> bytes:
    # Not normpath: after a link, ".." does not lead back to the folder before it.
    return re.sub(rb"(?<![^/])\./+|(?<=/)/+", b"", _FORMAT_SUFFIX.sub(b"", stack_name))


class Root(NamedTuple):
    """A folder to look in. In a `moved` project, any tail of a stack's name may match."""

    folder: Path
    moved: bool = False

    def as_comment(self) -> str:
        # RELION takes any line with "data_" in it for the start of a block.
        return _COMMENT_KEYS[self.moved] + quote(os.fsencode(self.folder)).replace("data_", "data%5F")

    @staticmethod
    def from_comments(comments: Sequence[str]) -> Root | None:
        for comment in comments:
            for moved, key in _COMMENT_KEYS.items():
                if comment.startswith(key):
                    return Root(Path(os.fsdecode(unquote_to_bytes(comment[len(key) :]))), moved)
        return None

    def find(self, stack_name: bytes) -> Found | None:
        for spelling in _spellings(stack_name):
            for tail in _tails(spelling) if self.moved else [spelling]:
                path = os.path.join(self.folder, tail)
                if os.path.isfile(path):
                    return Found(Path(path), self, shortened=tail != spelling)
        return None


class Found(NamedTuple):
    path: Path
    root: Root
    shortened: bool


@dataclass(frozen=True)
class StackSearch:
    """Where the stacks of one particle file may be. All paths are absolute."""

    particle_file: Path | None = None
    stacks_folder: Path | None = None
    recorded: Root | None = None

    def roots(self) -> list[Root]:
        """The folders in the order in which they are tried."""
        roots = [Root(self.stacks_folder, moved=True)] if self.stacks_folder else []
        roots.append(Root(Path.cwd()))
        if self.particle_file:
            roots += map(Root, [*self.particle_file.parents, *self.particle_file.resolve().parents])
        if self.recorded:
            roots.append(self.recorded)
        return list(dict.fromkeys(roots))


def find_stack(stack_name: bytes, roots: Sequence[Root]) -> Found | None:
    return next(filter(None, (root.find(stack_name) for root in roots)), None)


def _spellings(stack_name: bytes) -> list[str]:
    """The name as it is; in UTF-8, should it be Latin-1; and with Windows' separators turned round."""
    as_utf8 = os.fsdecode(cells.decode(stack_name).encode())
    return list(dict.fromkeys([os.fsdecode(stack_name), as_utf8, as_utf8.replace("\\", "/")]))


def _tails(name: str) -> Iterator[str]:
    parts = [part for part in name.split("/") if part]
    return ("/".join(parts[start:]) for start in range(len(parts)) if parts[start] != "..")
