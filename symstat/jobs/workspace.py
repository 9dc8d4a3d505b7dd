"""Checkpoints and scratch files of a running job."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Callable, Dict, Iterator, Protocol, Sequence, TypeVar

import numpy as np

from symstat.jobs import stored
from symstat.jobs.executor import Executor

Arrays = Dict[str, np.ndarray]
Item = TypeVar("Item")
Value = TypeVar("Value")
_PAGE_BYTES = 4096


@dataclass(frozen=True)
class Workspace:
    """A folder that belongs to one job with one set of inputs, and the executor that runs its tasks."""

    folder: Path
    executor: Executor

    def _file(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def _save(self, name: str, value: object) -> None:
        unfinished = self._file(name).with_suffix(".part")
        with open(unfinished, "wb") as out:
            stored.dump(value, out)
        os.replace(unfinished, self._file(name))

    def checkpoint(self, name: str, compute: Callable[[], Value]) -> Value:
        """The stored value of that name, computed first if need be."""
        if not self._file(name).exists():
            self._save(name, compute())
        return stored.load(self._file(name))

    def map(self, name: str, task: Callable[[Item], Value], items: Sequence[Item], label: str) -> list[Value]:
        """Run a task on each item, with a checkpoint for each."""
        files = [self._file(f"{name}-{number}") for number in range(len(items))]
        missing, fresh = [number for number, file in enumerate(files) if not file.exists()], {}
        for place, value in enumerate(self.executor.map(task, [items[number] for number in missing], label)):
            self._save(f"{name}-{missing[place]}", value)
            fresh[missing[place]] = value
        return [fresh[number] if number in fresh else stored.load(file) for number, file in enumerate(files)]

    def records(self, name: str, coefficients: int) -> RecordFile:
        path = self.folder / f"{name}.records"
        path.touch()
        return RecordFile(str(path.resolve()), coefficients)

    def discard(self, file: RecordFile) -> None:
        """Delete records once every step that reads them has its checkpoint. Gigabytes take seconds to free."""
        self.executor.meanwhile(Path(file.path).unlink)


class Records(Protocol):
    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Spectra, CTFs and poses."""


@dataclass(frozen=True)
class RecordFile:
    """A spectrum, a CTF and a pose for each particle, on disk.

    Records start on page boundaries, so that workers on several machines can write one file. They are read, not
    mapped, so they never count as process memory.
    """

    path: str
    coefficients: int

    @cached_property
    def _dtype(self) -> np.dtype:
        size = self.coefficients
        packed = np.dtype([("pose", "f8", (3, 3)), ("spectrum", "c8", (size,)), ("ctf", "f4", (size,))])
        return np.dtype([*packed.descr, ("padding", "u1", (-packed.itemsize % _PAGE_BYTES,))])

    @property
    def record_bytes(self) -> int:
        return self._dtype.itemsize

    def write(self, rows: np.ndarray, spectra: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        records = np.empty(len(rows), self._dtype)
        records["padding"] = 0
        records["spectrum"], records["ctf"], records["pose"] = spectra, ctfs, poses
        with open(self.path, "r+b", buffering=0) as out:
            for offset, run in _runs(rows, records):
                done = 0
                while done < len(run):  # a short write is followed by the error that explains it
                    done += os.pwrite(out.fileno(), run[done:].data, offset + done)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Spectra, CTFs and poses."""
        records = np.empty(len(rows), self._dtype)
        with open(self.path, "rb", buffering=0) as source:
            for offset, run in _runs(rows, records):
                if os.preadv(source.fileno(), [run.data], offset) != len(run):
                    raise OSError(f"The scratch file {self.path} was cut short. Delete its folder and run again.")
        return records["spectrum"], records["ctf"], records["pose"].copy()


def _runs(rows: np.ndarray, records: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The place in the file, and the bytes, of each run of consecutive rows."""
    starts, size, content = np.flatnonzero(np.diff(rows, prepend=-2) != 1), records.itemsize, records.view(np.uint8)
    for row, start, stop in zip(rows[starts].tolist(), starts.tolist(), [*starts[1:].tolist(), len(rows)]):
        yield row * size, content[start * size : stop * size]


def split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Nearly equal parts of at most `size` rows."""
    return np.array_split(rows, -(-len(rows) // size)) if len(rows) else []


def joined(parts: Sequence[Arrays]) -> Arrays:
    """The arrays of several tasks, end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
