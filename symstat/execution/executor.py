"""Runs independent tasks on threads or on a Dask cluster, and returns their results in order."""

from __future__ import annotations

import logging
import os
import socket
import sys
import time
from collections import deque
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Callable, Generator, Iterable, Iterator, Sequence, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which must be there before it can be limited)
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from symstat.errors import InputError
from symstat.options import Execution
from symstat.sources import package_digest

log = logging.getLogger(__name__)

_FIRST_NOTICE_SECONDS = 2
_NOTICE_INTERVAL_SECONDS = 300
_NO_WORKERS = (
    "The Dask scheduler at %s has no workers. Waiting until one joins (%d min so far). If none is in a queue, start "
    "one with `dask worker`."
)
_SCHEDULER_LOST = "The Dask scheduler at {} no longer answers. Start one, and run again to resume."
_OTHER_VERSION = "The Dask worker {} has another version of symstat, or none. Install the same one everywhere."

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def allowed_threads(execution: Execution) -> int:
    return execution.threads or (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )


class Executor:
    """Tasks never depend on the number of workers and BLAS runs on one thread, so neither changes a result."""

    def __init__(self, execution: Execution) -> None:
        self.threads, self.memory_gb = allowed_threads(execution), execution.memory_gb
        self._scheduler, self._progress = execution.scheduler, not execution.quiet
        self._stack = ExitStack()
        self._client: Any = None
        self._digest = ""

    def __enter__(self) -> Executor:
        if self._scheduler is not None:
            self._client = self._stack.enter_context(_connect(self._scheduler))
            self._digest = package_digest()
        self._stack.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _worker_threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except Exception as error:  # its type depends on how far the client has got with closing
            raise OSError(_SCHEDULER_LOST.format(self._scheduler)) from error

    def _await_workers(self) -> None:
        """A queue may take days, so this waits as long as the scheduler lives, and keeps saying why."""
        waited_seconds = 0
        while not self._worker_threads():
            if waited_seconds % _NOTICE_INTERVAL_SECONDS == _FIRST_NOTICE_SECONDS:
                log.warning(_NO_WORKERS, self._scheduler, waited_seconds // 60, extra={"passing": True})
            time.sleep(1)
            waited_seconds += 1
        for worker, digest in self._client.run(package_digest, on_error="return").items():
            if digest != self._digest:
                raise InputError(_OTHER_VERSION.format(worker))

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker, TimeoutError

        while True:
            try:
                return future.result(timeout=5)
            except KilledWorker:
                raise OSError(
                    "Dask workers keep dying on one task, most often for lack of memory. Give each more memory or "
                    "fewer threads, and run again to resume."
                ) from None
            except CancelledError as error:  # a client that loses its scheduler cancels every task
                raise OSError(_SCHEDULER_LOST.format(self._scheduler)) from error
            except TimeoutError:
                if future.done():
                    return future.result()
                if not self._worker_threads():
                    self._await_workers()

    def require_shared(self, path: Path | str) -> None:
        """Refuse a file or folder that some worker cannot see."""
        if self._client is not None:
            self._await_workers()
            blind = [worker for worker, sees in self._client.run(_exists, str(path)).items() if not sees]
            if blind:
                raise InputError(f"Dask worker {blind[0]} cannot see {path}. Put it on a shared file system.")

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], label: str = ""
    ) -> Generator[Outcome, None, None]:
        """`task(item)` for each item. A label shows a progress bar. Closing the generator drops the remaining tasks."""
        if self._client is None:
            results = self.map_here(task, items)
        else:
            submit = partial(self._client.submit, _on_worker, self._digest, task, pure=False)
            # Queued workers join one by one, so they are counted anew for each task.
            results = _in_order(submit, items, lambda: 3 * max(self._worker_threads(), 1), self._outcome)
        yield from self.progress(results, label, len(items))

    def map_here(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """The same on this machine's threads, for work whose input is too large to travel."""
        if self.threads == 1:
            yield from map(task, items)
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                yield from _in_order(lambda item: pool.submit(task, item), items, lambda: self.threads + 2)

    def meanwhile(self, chore: Callable[[], Outcome]) -> Callable[[], Outcome]:
        """Start a chore beside the work, if there are threads to spare, and return a call that waits for its outcome.

        The chore is finished when the executor closes, at the latest.
        """
        if self.threads == 1:
            outcome = chore()
            return lambda: outcome
        wait = self._stack.enter_context(ThreadPoolExecutor(1)).submit(chore).result
        self._stack.callback(wait)
        return wait

    def progress(self, steps: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        on_terminal = sys.stderr.isatty()
        bar: Iterable[Item] = _Bar(
            steps,
            desc=label,
            total=total,
            disable=not (self._progress and label) or total == 0,
            mininterval=0.1 if on_terminal else 10,
            ascii=not on_terminal,
            bar_format="{desc:<22} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}",
        )
        return bar


class _Bar(tqdm):
    def __del__(self) -> None:
        if hasattr(self, "start_t"):  # tqdm sets it last, and fails to close a bar that Ctrl-C left half built
            super().__del__()


def _in_order(
    submit: Callable[[Item], Any],
    items: Sequence[Item],
    ahead: Callable[[], int],
    outcome: Callable[[Any], Any] = Future.result,
) -> Iterator[Any]:
    """Keeps only a few tasks in flight, which bounds the memory of results that wait their turn."""
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= ahead():
                yield outcome(pending.popleft())
        while pending:
            yield outcome(pending.popleft())
    finally:
        for future in pending:
            future.cancel()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install symstat with its extra: pip install '.[cluster]'.") from error
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}. Start one with `dask scheduler`, or leave the address out."
        ) from error


def _exists(path: str) -> bool:
    return Path(path).exists()


@lru_cache(maxsize=1)
def _prepared_worker() -> str:
    threadpool_limits(1)
    return package_digest()


def _on_worker(digest: str, task: Callable[[Item], Outcome], item: Item) -> Outcome:
    if _prepared_worker() != digest:  # it may have joined after the check
        raise InputError(_OTHER_VERSION.format(f"on {socket.gethostname()}"))
    return task(item)
