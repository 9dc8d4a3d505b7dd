"""What the fits and tests need from the job that runs them."""

from __future__ import annotations

from typing import Callable, Generator, Iterable, Iterator, Protocol, Sequence, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Scheduler(Protocol):
    """Runs tasks wherever the job has chosen, and returns their outcomes in order."""

    @property
    def threads(self) -> int:
        """How many this process may use."""

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], label: str = ""
    ) -> Generator[Outcome, None, None]:
        """`task(item)` for each item, perhaps on other machines. Closing the generator drops the rest."""

    def map_here(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """The same in this process, for input that is too large to travel."""

    def progress(self, steps: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        """The steps, perhaps with a progress bar."""

    def checkpoint(self, name: str, compute: Callable[[], Outcome]) -> Outcome:
        """`compute()`, or what it gave under that name in an interrupted run."""


class Serial:
    """A scheduler that just does the work, for use from Python and in tests."""

    threads = 1

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], label: str = ""
    ) -> Generator[Outcome, None, None]:
        yield from map(task, items)

    def map_here(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        return map(task, items)

    def progress(self, steps: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        return steps

    def checkpoint(self, name: str, compute: Callable[[], Outcome]) -> Outcome:
        return compute()


class Unrecorded(Serial):
    """Another scheduler without its checkpoints, for work that is itself inside one. With `here`, tasks also stay in
    this process."""

    def __init__(self, run: Scheduler, here: bool = False) -> None:
        self._run, self._here, self.threads = run, here, run.threads

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], label: str = ""
    ) -> Generator[Outcome, None, None]:
        yield from self._run.map_here(task, items) if self._here else self._run.map(task, items, label)

    def map_here(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        return self._run.map_here(task, items)

    def progress(self, steps: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        return self._run.progress(steps, label, total)
