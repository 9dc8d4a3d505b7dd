"""The one loop of expectation-maximisation, for any model."""

from __future__ import annotations

from functools import partial
from typing import Any, Iterable, Protocol, Sequence, TypeVar

import numpy as np

from symstat.models.interface import Learner, Model, Scheduler
from symstat.models.source import Residuals

Fitted = TypeVar("Fitted", bound=Learner)

_PAIR_IMAGES, _MOST_PAIRS = 1500, 8  # tasks are few and large, as each returns a whole set of sums


class Batches(Protocol):
    def read_batches(self, rows: np.ndarray) -> Iterable[Any]:
        """The images of the rows, in a form that the model's `gather` takes."""


def fit_models(
    run: Scheduler,
    source: Batches,
    models: Sequence[Fitted],
    parts: Sequence[np.ndarray],
    counts: Sequence[int],
    label: str = "",
    pair_images: int = _PAIR_IMAGES,
) -> list[Fitted]:
    """Fit each model to its own part of the rows. Round k uses the first `counts[k]` rows of each part.

    There is a pair of tasks for every `pair_images` of them.
    """
    for count in run.progress(counts, label):
        tasks = [
            [(model, rows, index % 2) for index, rows in enumerate(_tasks(part[:count], pair_images))]
            for model, part in zip(models, parts)
        ]
        sums = iter([*run.map(partial(_gather, source), [task for own in tasks for task in own])])
        models = list(run.map_here(_update, [(model, [next(sums) for _ in own]) for model, own in zip(models, tasks)]))
    return list(models)


def log_likelihoods(run: Scheduler, source: Residuals, model: Model, rows: np.ndarray) -> np.ndarray:
    """Of the rows in file order, in nats over those of a fully symmetric particle."""
    return np.concatenate([*run.map(partial(_log_likelihoods, source, model), source.batches(rows))])


def _tasks(rows: np.ndarray, pair_images: int) -> list[np.ndarray]:
    """An even number, as alternate ones make the two sets whose agreement filters the estimate."""
    return np.array_split(rows, 2 * min(len(rows) // pair_images + 1, _MOST_PAIRS))


def _gather(source: Batches, task: tuple[Learner, np.ndarray, int]) -> Any:
    model, rows, own_set = task
    return model.gather(source.read_batches(rows), own_set)


def _update(task: tuple[Fitted, list[Any]]) -> Fitted:
    return task[0].updated(task[1])


def _log_likelihoods(source: Residuals, model: Model, rows: np.ndarray) -> np.ndarray:
    return model.log_likelihoods(source.read(rows))
