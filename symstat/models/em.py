"""The one loop of expectation-maximisation, for any model."""

from __future__ import annotations

from functools import partial
from typing import Any, Sequence, TypeVar

import numpy as np

from symstat.models.interface import Model, Scheduler
from symstat.models.source import Residuals

Fitted = TypeVar("Fitted", bound=Model)

_PAIR_IMAGES, _MOST_PAIRS = 1500, 8  # tasks are few and large, as each returns a whole set of sums


def fit_models(
    run: Scheduler,
    source: Residuals,
    models: Sequence[Fitted],
    parts: Sequence[np.ndarray],
    counts: Sequence[int],
    label: str = "",
) -> list[Fitted]:
    """Fit each model to its own part of the rows. Round k uses the first `counts[k]` rows of each part."""
    for count in run.progress(counts, label):
        tasks = [[(model, rows) for rows in _tasks(part[:count])] for model, part in zip(models, parts)]
        sums = iter([*run.map(partial(_gather, source), [task for own in tasks for task in own])])
        models = list(run.map_here(_update, [(model, [next(sums) for _ in own]) for model, own in zip(models, tasks)]))
    return list(models)


def log_likelihoods(run: Scheduler, source: Residuals, model: Model, rows: np.ndarray) -> np.ndarray:
    """Of the rows in file order, in nats over those of a fully symmetric particle."""
    return np.concatenate([*run.map(partial(_log_likelihoods, source, model), source.batches(rows))])


def _tasks(rows: np.ndarray) -> list[np.ndarray]:
    """An even number, as alternate ones make the two sets whose agreement filters the estimate."""
    return np.array_split(rows, 2 * min(len(rows) // _PAIR_IMAGES + 1, _MOST_PAIRS))


def _gather(source: Residuals, task: tuple[Model, np.ndarray]) -> Any:
    return task[0].gather(source.read_batches(task[1]))


def _update(task: tuple[Fitted, list[Any]]) -> Fitted:
    return task[0].updated(task[1])


def _log_likelihoods(source: Residuals, model: Model, rows: np.ndarray) -> np.ndarray:
    return model.log_likelihoods(source.read(rows))
