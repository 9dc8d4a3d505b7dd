"""Threads for compiled loops, which release the GIL."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Sequence, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many points, starting a thread costs more than it saves.
_LEAST_POINTS_PER_THREAD = 10_000


def useful_threads(threads: int, point_count: int) -> int:
    return max(1, min(threads, point_count // _LEAST_POINTS_PER_THREAD))


def thread_map(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def over_ranges(function: Callable[[int, int], object], count: int, threads: int) -> None:
    """Call `function(start, stop)` on consecutive ranges that cover `count` items, one range a thread."""
    parts = max(1, min(threads, count))
    thread_map(lambda part: function(count * part // parts, count * (part + 1) // parts), range(parts), threads)
