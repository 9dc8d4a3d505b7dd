"""Scratch files with one record for each particle, which any worker reads by row."""

from __future__ import annotations

import ctypes
import os
from dataclasses import dataclass
from typing import Any, Generic, Iterable, TypeVar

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

    @property
    def _words(self) -> int:
        """Of a record: the pose in double precision, the spectrum, the CTF, and zeros up to a page boundary."""
        used = _POSE_WORDS + 3 * self.coefficients
        return used + -used % _PAGE_WORDS

    def write(self, rows: np.ndarray, batch: Content) -> None:
        if not isinstance(batch, self.content):
            raise TypeError(f"{self.path} holds {self.content.__name__} images, not {type(batch).__name__}.")
        records = np.empty((len(rows), self._words), np.uint16)
        _narrow(*_bits(*map(np.ascontiguousarray, batch, (np.complex64, np.float32, np.float64))), records)
        with open(self.path, "r+b", buffering=0) as out:
            for start, stop in _runs(rows):
                content, offset = records[start:stop].data.cast("B"), int(rows[start]) * 2 * self._words
                while content:  # a short write is followed by the error that explains it
                    done = os.pwrite(out.fileno(), content, offset)
                    offset, content = offset + done, content[done:]

    def read(self, rows: np.ndarray) -> Content:
        shape, record, done = (len(rows), self.coefficients), np.empty(self._words, np.uint16), 0
        batch = self.content(np.empty(shape, np.complex64), np.empty(shape, np.float32), np.empty((len(rows), 3, 3)))
        rows = np.ascontiguousarray(rows, np.int64)
        with open(self.path, "rb", buffering=0) as source:
            while (done := _read_widened(_PREAD, source.fileno(), rows, done, record, *_bits(*batch))) < len(rows):
                if os.preadv(source.fileno(), [record.data], int(rows[done]) * record.nbytes) != record.nbytes:
                    raise OSError(f"The scratch file {self.path} was cut short. Delete its folder and run again.")
        return batch


def _bits(spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return spectra.view(np.uint32), ctfs.view(np.uint32), poses.reshape(-1, 9).view(np.uint16)


@kernel
def _narrow(spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, records: np.ndarray) -> None:
    """Of the float32 bit patterns, a record gets the upper halves, rounded to nearest."""
    for n in range(len(records)):
        records[n, :_POSE_WORDS], words = poses[n], records[n, _POSE_WORDS:]
        for bits in (spectra[n], ctfs[n]):
            for m in range(len(bits)):
                words[m] = (bits[m] + np.uint32(0x8000)) >> np.uint32(16)
            words = words[len(bits) :]
        words[:] = 0


def _runs(rows: np.ndarray) -> Iterable[tuple[int, int]]:
    """The start and stop of each run of consecutive rows."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
    return zip(starts, [*starts[1:], len(rows)])


@kernel
def _read_widened(
    pread: Any,
    descriptor: int,
    rows: np.ndarray,
    start: int,
    record: np.ndarray,
    spectra: np.ndarray,
    ctfs: np.ndarray,
    poses: np.ndarray,
) -> int:
    """Returns how far it got before the first failure, which Python then names.

    A class's images are scattered, and in Python the threads would fight for the interpreter at each of them.
    """
    for n in range(start, len(rows)):
        if pread(descriptor, record.ctypes, record.nbytes, rows[n] * record.nbytes) != record.nbytes:
            return n
        poses[n], words = record[:_POSE_WORDS], record[_POSE_WORDS:]
        for bits in (spectra[n], ctfs[n]):
            for m in range(len(bits)):
                bits[m] = np.uint32(words[m]) << np.uint32(16)
            words = words[len(bits) :]
    return len(rows)
