"""Draws a job's report in another process, since matplotlib cannot share work among threads.

The process starts with the job, and loads matplotlib while the job reads its particles. It then waits for the name of a
folder, and answers with the page. It writes no file and ends when its input does, so it cannot outlive a killed job
for long.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

from symstat.report import write_report
from symstat.results.folder import REPORT, StoredResult

_MOST_PROCESSES = 4
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"


class BackgroundReport:
    """With one core, or if the other process fails, `finish` draws the report itself, which also shows any error."""

    def __init__(self, cores: int) -> None:
        self._cores = min(cores, _MOST_PROCESSES)
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> BackgroundReport:
        # A program that has loaded matplotlib gains little, and may have settings that the report should follow.
        if self._cores > 1 and "matplotlib.figure" not in sys.modules:
            command = [sys.executable, "-c", _PROGRAM, str(self._cores), *map(str, sys.path)]
            with suppress(OSError):
                self._process = subprocess.Popen(
                    command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
                )
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None and self._process.stdin is not None:
            with self._process:  # closes the pipes and waits
                if not self._process.stdin.closed:  # once it has the folder, a kill would strand its workers
                    self._process.kill()

    def start(self, folder: Path) -> None:
        """The folder needs all of the result but its particle files and full-size maps."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(BrokenPipeError), self._process.stdin as request:
                request.write(os.fsencode(folder))

    def finish(self, folder: Path) -> None:
        if self._process is not None and self._process.stdout is not None:
            page = self._process.stdout.read()
            if page and self._process.wait() == 0:
                (folder / REPORT).write_bytes(page)
                return
        write_report(StoredResult(folder))


def serve(processes: int) -> None:
    gc.disable()  # the process is short-lived, and would spend its time on collecting nothing
    from symstat.report.page import render_page

    gc.freeze()
    folder = sys.stdin.buffer.read()
    if folder:
        # Forking is safe here, where no thread runs, and spares each worker the imports.
        with ProcessPoolExecutor(processes, multiprocessing.get_context("fork")) as pool:
            page = render_page(StoredResult(os.fsdecode(folder)), pool.map)
        sys.stdout.buffer.write(page)
        sys.stdout.buffer.flush()
        os._exit(0)  # the job is waiting, and unloading matplotlib takes a while
