"""Scratch files with one record for each particle, which any worker reads by row."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Iterator, TypeVar

import numpy as np

from symstat.imaging.spectra import Aligned, Raw, Whitened

Content = TypeVar("Content", Raw, Whitened, Aligned)
_PAGE_BYTES = 4096


@dataclass(frozen=True)
class RecordFile(Generic[Content]):
    """Images of the kind `content`, with that many coefficients each.

    Records start on page boundaries, so that workers on several machines can write one file. They are read, not
    mapped, so they never count as process memory.
    """

    path: str
    content: type[Content]
    coefficients: int

    @cached_property
    def _dtype(self) -> np.dtype:
        size = self.coefficients
        packed: np.dtype = np.dtype([("pose", "f8", (3, 3)), ("spectrum", "c8", (size,)), ("ctf", "f4", (size,))])
        return np.dtype([*packed.descr, ("padding", "u1", (-packed.itemsize % _PAGE_BYTES,))])

    def write(self, rows: np.ndarray, batch: Content) -> None:
        if not isinstance(batch, self.content):
            raise TypeError(f"{self.path} holds {self.content.__name__} images, not {type(batch).__name__}.")
        records = np.empty(len(rows), self._dtype)
        records["padding"] = 0
        records["spectrum"], records["ctf"], records["pose"] = batch
        with open(self.path, "r+b", buffering=0) as out:
            for offset, run in _runs(rows, records):
                done = 0
                while done < len(run):  # a short write is followed by the error that explains it
                    done += os.pwrite(out.fileno(), run[done:].data, offset + done)

    def read(self, rows: np.ndarray) -> Content:
        records = np.empty(len(rows), self._dtype)
        with open(self.path, "rb", buffering=0) as source:
            for offset, run in _runs(rows, records):
                if os.preadv(source.fileno(), [run.data], offset) != len(run):
                    raise OSError(f"The scratch file {self.path} was cut short. Delete its folder and run again.")
        return self.content(records["spectrum"], records["ctf"], records["pose"].copy())


def _runs(rows: np.ndarray, records: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The offset in the file, and the bytes, of each run of consecutive rows."""
    starts, size, content = np.flatnonzero(np.diff(rows, prepend=-2) != 1), records.itemsize, records.view(np.uint8)
    for row, start, stop in zip(rows[starts].tolist(), starts.tolist(), [*starts[1:].tolist(), len(rows)]):
        yield row * size, content[start * size : stop * size]
