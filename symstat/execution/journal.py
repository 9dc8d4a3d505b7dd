"""Puts checkpoints on disk in order, beside the work, so that one which exists also survives a power cut."""

from __future__ import annotations

import errno
import os
import queue
import threading
from pathlib import Path
from typing import NamedTuple


class _Entry(NamedTuple):
    """A file to write once `needs` is on disk, or without `content` one to delete."""

    path: Path
    content: bytes | None
    needs: Path | None = None


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


class Journal:
    """A file gets its name only once it and what it needs are on disk. A failure shows at the next call."""

    def __init__(self) -> None:
        self._entries: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def write(self, path: Path, content: bytes, needs: Path | None = None) -> None:
        self._check()
        self._entries.put(_Entry(path, content, needs))

    def delete(self, path: Path) -> None:
        """Once all that came before is on disk."""
        self._entries.put(_Entry(path, None))

    def close(self) -> None:
        self._entries.put(None)
        self._thread.join()
        self._check()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _work(self) -> None:
        waiting: list[_Entry | None] = []
        while None not in waiting:
            waiting = [self._entries.get()]
            while not self._entries.empty():  # one sync of a large file serves all that are waiting
                waiting.append(self._entries.get())
            try:
                _commit([entry for entry in waiting if entry is not None])
            except OSError as error:
                self._error = error
                return


def _commit(entries: list[_Entry]) -> None:
    for needed in {entry.needs for entry in entries if entry.needs}:
        sync(needed)
    for path, content, _ in entries:
        if content is None:
            sync(path.parent)
            path.unlink(missing_ok=True)
        else:
            unfinished = path.with_suffix(".part")
            unfinished.write_bytes(content)
            sync(unfinished)
            unfinished.replace(path)
    for folder in {entry.path.parent for entry in entries}:
        sync(folder)
