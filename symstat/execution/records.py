"""Scratch files with one record for each particle, which any worker reads by row."""

from __future__ import annotations

import ctypes
import os
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from symstat.compiled import kernel
from symstat.imaging.spectra import Aligned, Raw, Whitened

Content = TypeVar("Content", Raw, Whitened, Aligned)
_PAGE_WORDS, _POSE_WORDS = 2048, 36  # of 16 bits
_PREAD = ctypes.CDLL(None).pread
_PREAD.argtypes, _PREAD.restype = [ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int64], ctypes.c_ssize_t


@dataclass(frozen=True)
class RecordFile(Generic[Content]):
    """Images of the kind `content`, with that many coefficients each.

    Records start on page boundaries, so that workers on several machines can write one file. They are read, not
    mapped, so they never count as process memory. Spectra and CTFs are rounded to bfloat16, which halves the disk
    traffic and adds three millionths to their power.
    """

    path: str
    content: type[Content]
    coefficients: int

    def _blank(self, count: int) -> np.ndarray:
        """Rows of words: the pose in double precision, the spectrum, the CTF, and zeros up to a page boundary."""
        used = _POSE_WORDS + 3 * self.coefficients
        records = np.empty((count, used + -used % _PAGE_WORDS), np.uint16)
        records[:, used:] = 0
        return records

    def write(self, rows: np.ndarray, batch: Content) -> None:
        if not isinstance(batch, self.content):
            raise TypeError(f"{self.path} holds {self.content.__name__} images, not {type(batch).__name__}.")
        records, (spectra, ctfs, poses) = self._blank(len(rows)), batch
        records[:, :_POSE_WORDS] = np.ascontiguousarray(poses, np.float64).reshape(-1, 9).view(np.uint16)
        _narrow(np.ascontiguousarray(spectra, np.complex64).view(np.uint32), records, _POSE_WORDS)
        _narrow(np.ascontiguousarray(ctfs, np.float32).view(np.uint32), records, _POSE_WORDS + 2 * self.coefficients)
        with open(self.path, "r+b", buffering=0) as out:
            content = records.ravel().view(np.uint8)
            for offset, start, stop in _runs(rows, records).tolist():
                while start < stop:  # a short write is followed by the error that explains it
                    done = os.pwrite(out.fileno(), content[start:stop].data, offset)
                    offset, start = offset + done, start + done

    def read(self, rows: np.ndarray) -> Content:
        records, size = self._blank(len(rows)), self.coefficients
        with open(self.path, "rb", buffering=0) as source:
            content, runs = records.ravel().view(np.uint8), _runs(rows, records)
            for offset, start, stop in runs[_read_runs(_PREAD, source.fileno(), runs, content) :].tolist():
                if os.preadv(source.fileno(), [content[start:stop].data], offset) != stop - start:
                    raise OSError(f"The scratch file {self.path} was cut short. Delete its folder and run again.")
        return self.content(
            _widened(records, _POSE_WORDS, 2 * size).view(np.complex64),
            _widened(records, _POSE_WORDS + 2 * size, size).view(np.float32),
            records[:, :_POSE_WORDS].copy().view(np.float64).reshape(-1, 3, 3),
        )


@kernel
def _narrow(bits: np.ndarray, records: np.ndarray, start: int) -> None:
    """Put the upper halves of float32 bit patterns, rounded to nearest, into the words from `start` on."""
    for n in range(len(bits)):
        row, words = bits[n], records[n, start:]
        for m in range(len(row)):
            words[m] = (row[m] + np.uint32(0x8000)) >> np.uint32(16)


@kernel
def _widened(records: np.ndarray, start: int, count: int) -> np.ndarray:
    bits = np.empty((len(records), count), np.uint32)
    for n in range(len(bits)):
        row, words = bits[n], records[n, start:]
        for m in range(count):
            row[m] = np.uint32(words[m]) << np.uint32(16)
    return bits


def _runs(rows: np.ndarray, records: np.ndarray) -> np.ndarray:
    """(R, 3) bytes for each run of consecutive rows: its offset in the file, and its start and stop in `records`."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    return np.stack([rows[starts], starts, np.append(starts, len(rows))[1:]], axis=1) * 2 * records.shape[1]


@kernel
def _read_runs(pread: Any, descriptor: int, runs: np.ndarray, content: np.ndarray) -> int:
    """Returns how many were read before the first failure, which Python then names.

    A class's images are scattered, and in Python the threads would fight for the interpreter at each of them.
    """
    for number, (offset, start, stop) in enumerate(runs):
        if pread(descriptor, content[start:].ctypes, stop - start, offset) != stop - start:
            return number
    return len(runs)
