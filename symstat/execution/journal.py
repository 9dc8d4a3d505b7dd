"""Keeps checkpoints valid through a power cut, without sending each one's records to the disk at once.

A killed job leaves its files whole in the machine's cache, so they hold until that machine restarts. Once a minute all
is synced and the checkpoints are listed. After a restart, or on another machine, only the listed ones are kept.
"""

from __future__ import annotations

import errno
import os
import queue
import threading
from contextlib import suppress
from pathlib import Path

CHECKPOINT = ".checkpoint"
_SYNC_SECONDS = 60.0
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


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
    """Of one folder. Syncing and deleting run beside the work, and a failure shows at the next call."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._list = folder, folder / "synced"
        self._boot, last_boot = _content(_BOOT_ID), folder / "boot"
        if not self._boot or _content(last_boot) != self._boot:
            for name in self._checkpoints() - self._synced():
                (folder / name).unlink()
            last_boot.write_bytes(self._boot)
        self._to_delete: queue.SimpleQueue[Path | None] = queue.SimpleQueue()
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def write(self, path: Path, content: bytes) -> None:
        """The records that a checkpoint stands for are written before it."""
        self._check()
        unfinished = path.with_suffix(".part")
        unfinished.write_bytes(content)
        unfinished.replace(path)

    def delete(self, path: Path) -> None:
        """A file that no step after the checkpoints so far will read."""
        self._to_delete.put(path)

    def close(self) -> None:
        self._to_delete.put(None)
        self._thread.join()
        self._check()
        if not self._boot:  # the next run cannot tell whether the machine has restarted
            self._commit()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _checkpoints(self) -> set[str]:
        return {path.name for path in self._folder.glob(f"*{CHECKPOINT}")}

    def _synced(self) -> set[str]:
        return set(_content(self._list).decode(errors="replace").splitlines())

    def _work(self) -> None:
        try:
            while (path := self._next_to_delete()) is not None:
                if self._list.exists():  # or a power cut could leave a step to do that reads the file
                    self._commit(unneeded=path)
                path.unlink(missing_ok=True)
        except OSError as error:
            self._error = error

    def _next_to_delete(self) -> Path | None:
        """Commits whenever the wait gets long."""
        while True:
            with suppress(queue.Empty):
                return self._to_delete.get(timeout=_SYNC_SECONDS)
            self._commit()

    def _commit(self, unneeded: Path | None = None) -> None:
        names, synced = self._checkpoints(), self._synced()
        if names <= synced:
            return
        for path in self._folder.iterdir():
            if path.name not in synced and (unneeded is None or path.name != unneeded.name):
                with suppress(FileNotFoundError):  # the job has just renamed it
                    sync(path)
        unfinished = self._list.with_suffix(".part")
        unfinished.write_text("\n".join(sorted(names)), encoding="utf-8")
        sync(unfinished)
        sync(self._folder)
        unfinished.replace(self._list)
        sync(self._folder)


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
