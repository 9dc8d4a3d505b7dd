"""What a model of asymmetry is, and what the fits and tests need from the job that runs them."""

from __future__ import annotations

from typing import Callable, Generator, Iterable, Iterator, NamedTuple, Protocol, Sequence, TypeVar

import numpy as np

from symstat.imaging.grid import Band
from symstat.imaging.spectra import Whitened

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Sums = TypeVar("Sums")
Self = TypeVar("Self")


class Scores(NamedTuple):
    """(N, decoys, 2, G) for the true pose and then the decoy: a mate's log likelihood ratio is its correlation less
    its penalty. A probe that caps its correlations also gives them `uncapped`. With a `share`, each mate
    has the change with that probability, whatever the others have; without, exactly one has it."""

    correlations: np.ndarray
    penalties: np.ndarray
    uncapped: np.ndarray | None = None
    share: float | None = None


class Probe(Protocol):
    """Something that the held-out tests can look for on the mates of each image."""

    @property
    def band(self) -> Band:
        """The frequencies that it reads."""

    @property
    def decoys(self) -> int:
        """How many each image is worth."""

    def score(
        self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray, outlines: np.ndarray | None
    ) -> list[Scores]:
        """From (N, decoys, B) residuals, (N, B) CTFs and (N, decoys, 2, 3, 3) poses: the scores of the whole images,
        and then, if (N, decoys, angles) outlines are given, of what lies within them."""


class Learner(Protocol[Sums]):
    """What the EM loop fits. It is never changed, and it travels by pickle."""

    def gather(self, batches: Iterable[Whitened], own_set: int) -> Sums:
        """The expectation step: all that `updated` needs to know of these images, which belong to set 0 or 1."""

    def updated(self: Self, sums: Sequence[Sums]) -> Self:
        """The maximisation step. Alternate sums come from two disjoint sets of images, whose agreement is signal."""


class Model(Probe, Learner[Sums], Protocol):
    """An explanation of the residuals, which can be fitted, tested and compared with others."""

    def log_likelihoods(self, batch: Whitened) -> np.ndarray:
        """(N,) of each image, in nats, over that of a fully symmetric particle."""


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
