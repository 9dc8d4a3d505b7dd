"""Runs independent tasks on threads or on a Dask cluster, and returns their results in order."""

from __future__ import annotations

import os
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Generator, Iterable, Iterator, Sequence, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which must be there before it can be limited)
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from symstat.errors import InputError
from symstat.options import Execution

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

    def __enter__(self) -> Executor:
        if self._scheduler is not None:
            self._client = self._stack.enter_context(_connect(self._scheduler))
        self._stack.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def require_shared(self, path: Path | str) -> None:
        """Refuse a file or folder that some worker cannot see."""
        if self._client is not None:
            self._client.wait_for_workers(1)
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
            ahead = 3 * max(sum(self._client.nthreads().values()), 1)
            results = _in_order(lambda item: self._client.submit(_on_worker, task, item, pure=False), items, ahead)
        yield from self.progress(results, label, len(items))

    def map_here(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """The same on this machine's threads, for work whose input is too large to travel."""
        if self.threads == 1:
            yield from map(task, items)
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                yield from _in_order(lambda item: pool.submit(task, item), items, self.threads + 2)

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
        bar: Iterable[Item] = tqdm(
            steps,
            desc=label,
            total=total,
            disable=not (self._progress and label) or total == 0,
            mininterval=0.1 if on_terminal else 10,
            ascii=not on_terminal,
            bar_format="{desc:<22} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}",
        )
        return bar


def _in_order(submit: Callable[[Item], Any], items: Sequence[Item], ahead: int) -> Iterator[Any]:
    """Keeps only a few tasks in flight, which bounds the memory of results that wait their turn."""
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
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
def _limit_worker_threads() -> None:
    threadpool_limits(1)


def _on_worker(task: Callable[[Item], Outcome], item: Item) -> Outcome:
    _limit_worker_threads()
    return task(item)
