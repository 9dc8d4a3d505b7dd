"""Running `python -m symstat` from a protocol, on this machine or through a queue."""

from __future__ import annotations

import os
import shlex
import sys
import threading
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any, Callable, Iterator, Sequence

from symstat.errors import InputError
from symstat.options import flag_of

_ERROR_PREFIX = "symstat: error: "
_FOLLOW_SECONDS = 1.0


def arguments_of(options: Any) -> list[str]:
    """The flags that give these options, leaving out those at their default."""
    arguments = []
    for item in fields(options):
        value, flag = getattr(options, item.name), flag_of(item.name, item.metadata)
        if value == item.default:
            continue
        if value is True:
            arguments.append(flag)
            continue
        for own in value if item.metadata.get("repeated") else [value]:
            if "nargs" in item.metadata:
                arguments += [flag, *(f"{number:.12f}" for number in own)]  # argparse takes -1e-05 for a flag
            else:
                arguments.append(f"{flag}={','.join(map(str, own)) if isinstance(own, tuple) else own}")
    return arguments


def file_stamp(path: Path | str) -> tuple[int, int] | None:
    """Changes when the file does, and is None if there is no such file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def run_command(protocol: Any, arguments: Sequence[str], product: Path, log: Path) -> None:
    """Run the command with its output copied to the run log. Raises InputError with the cause if it fails.

    A queue drops the exit status, so only a newly written `product` counts as success.
    """
    before, status = file_stamp(product), 0
    log.write_bytes(b"")
    line = f"{shlex.join(['-m', 'symstat', *arguments])} >> {shlex.quote(str(log))} 2>&1"
    with _following(log, protocol.info):
        try:
            protocol.runJob(shlex.quote(sys.executable), line, numberOfMpi=1)
        except CalledProcessError as error:
            status = error.returncode
    if status or file_stamp(product) in (None, before):
        raise InputError(_cause(log, status))


def _cause(log: Path, status: int) -> str:
    lines = [line for line in log.read_text(encoding="utf-8", errors="replace").splitlines() if line.strip()]
    for line in reversed(lines):
        if _ERROR_PREFIX in line:
            return line.partition(_ERROR_PREFIX)[2].replace("Run the same command again", "Use Continue")
    ending = f"with exit status {status}" if status else "without a result"
    last = f" Its last line was: {lines[-1].strip()}" if lines else ""
    return f"symstat ended {ending}. If it was killed for its time or memory, use Continue to resume.{last}"


@contextmanager
def _following(log: Path, write: Callable[[str], None]) -> Iterator[None]:
    """Passes on each line of a growing file. Each state of a progress bar becomes a line."""
    done = threading.Event()

    def follow() -> None:
        offset, last = 0, False
        while not last:
            last = done.wait(_FOLLOW_SECONDS)
            with open(log, "rb") as file:  # opened anew, as a network file system may not show the growth otherwise
                file.seek(offset)
                text = file.read()
            # A progress bar's line is whole before its end is written.
            if not last and not text.rpartition(b"\n")[2].startswith(b"\r"):
                text = text[: text.rfind(b"\n") + 1]
            offset += len(text)
            for line in filter(str.strip, text.decode(errors="replace").splitlines()):
                write(line)

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
