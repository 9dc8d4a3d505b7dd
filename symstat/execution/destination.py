"""The output folder: a result appears whole or not at all, and unfinished work can be resumed."""

from __future__ import annotations

import errno
import fcntl
import json
import logging
import os
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Iterable, Iterator

from symstat.errors import InputError
from symstat.execution.journal import sync

log = logging.getLogger(__name__)

SUMMARY = "summary.json"  # marks a whole result, and lists its files
WORTH_RESUMING = "worth-resuming"  # a file among the checkpoints; without it, a refusal deletes them
_RESULT, _OLD, _LOCK = "result", "replaced", "lock"


def work_folder(out: Path) -> Path:
    return out.with_name(f".{out.name}.symstat-work")


@contextmanager
def destination(
    out: Path | str, key: str, inputs: Iterable[Path | str], overwrite: bool
) -> Iterator[tuple[Path, Path]]:
    """Yields a folder for checkpoints, kept for the next run with the same key, and an empty one for the result.

    When the block ends without an error, the result moves to `out` and the checkpoints are deleted.
    """
    out = Path(out).resolve()
    if not out.name:
        raise InputError("The root folder cannot hold a result. Name another with --out.")
    work = work_folder(out)
    _check_free(out, [Path(path).resolve() for path in inputs], overwrite or (work / _OLD).exists())
    try:
        work.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write in {out.parent}: {error.strerror}. Name another folder with --out.") from error
    checkpoints, result = work / key, work / _RESULT
    with _locked(work, out):
        for entry in work.iterdir():
            if entry.is_dir() and entry not in (checkpoints, work / _OLD):
                shutil.rmtree(entry)
        if checkpoints.exists():
            log.info("Resuming from the checkpoints in %s.", work)
        checkpoints.mkdir(exist_ok=True)
        result.mkdir()
        try:
            yield checkpoints, result
        except InputError:
            if not (work / _OLD).exists() and not (checkpoints / WORTH_RESUMING).exists():
                shutil.rmtree(work, ignore_errors=True)
            raise
        _publish(result, out, work / _OLD)
        shutil.rmtree(checkpoints)
    shutil.rmtree(work, ignore_errors=True)


def sync_files(folder: Path) -> None:
    for path in folder.rglob("*"):
        sync(path)


def _check_free(out: Path, inputs: list[Path], overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder with --out.")
    held = next((path for path in inputs if path.parent == out), None)
    if held is not None:
        raise InputError(f"{out} holds the input {held.name}, and inputs are never changed. Name another --out.")
    if out.exists() and any(out.iterdir()) and not overwrite:
        raise InputError(f"{out} is not empty. Name another --out, or add --overwrite to replace the result in it.")


@contextmanager
def _locked(work: Path, out: Path) -> Iterator[None]:
    with open(work / _LOCK, "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # other errors mean a file system without locks
                raise InputError(f"Another run is writing {out}. Wait for it, or name another --out.") from error
        yield


def _publish(result: Path, out: Path, old: Path) -> None:
    """While `old` exists, `out` is ours to finish, even without --overwrite."""
    sync_files(result)
    present = set(_files_in(out)) if out.exists() else set()
    try:
        earlier = set(json.loads((out / SUMMARY).read_text(encoding="utf-8"))["files"]) & present
    except (OSError, ValueError, KeyError, TypeError):
        earlier = set()
    shutil.rmtree(old, ignore_errors=True)
    if present == earlier and out != Path.cwd() and not os.path.ismount(out):
        if out.exists():
            out.rename(old)
        result.rename(out)
    else:
        # The folder has to stay. The summary marks a whole result, so it leaves first and arrives last.
        old.mkdir()
        for name in sorted(earlier, key=lambda name: name != SUMMARY):
            (out / name).unlink()
            if "/" in name:
                with suppress(OSError):  # it still has other files
                    (out / name).parent.rmdir()
        for name in sorted(_files_in(result), key=lambda name: name == SUMMARY):
            (out / name).parent.mkdir(exist_ok=True)
            shutil.move(str(result / name), out / name)
    shutil.rmtree(old, ignore_errors=True)


def _files_in(folder: Path) -> list[str]:
    """Also those one folder down, as `map2/half1.mrc`. An empty folder counts as a file."""
    names = []
    for entry in folder.iterdir():
        inner = list(entry.iterdir()) if entry.is_dir() and not entry.is_symlink() and os.access(entry, os.R_OK) else []
        names += [f"{entry.name}/{path.name}" for path in inner] or [entry.name]
    return names
