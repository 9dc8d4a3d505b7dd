"""Rows of particles in batches. Sizes follow the data alone, so that the number of workers changes no result."""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import chain
from typing import Any, Iterable, Sequence, TypeVar

import numpy as np

Columns = TypeVar("Columns")


def batch_size(working_size: int) -> int:
    return int(np.clip(250 * (64 / working_size) ** 2, 32, 500))


def split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Nearly equal parts of at most `size` rows."""
    return np.array_split(rows, -(-len(rows) // size)) if len(rows) else []


def sample_of(rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` of the rows, at random, in file order."""
    return rows if len(rows) <= count else np.sort(np.random.default_rng(seed).choice(rows, count, replace=False))


def members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows of each label."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def joined(parts: Iterable[Columns]) -> Columns:
    """Dataclasses of arrays, end to end. A field that is None stays so."""
    listed: Sequence[Any] = list(parts)
    names = [field.name for field in fields(listed[0]) if getattr(listed[0], field.name) is not None]
    return replace(listed[0], **{name: np.concatenate([getattr(part, name) for part in listed]) for name in names})


def summed(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The sum in the given order, holding one part at a time. A single part is returned itself."""
    remaining = iter(parts)
    first, second = next(remaining), next(remaining, None)
    return first if second is None else summed_in_place(chain([first + second], remaining))


def summed_in_place(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The same into the first part, for volumes that nothing else needs."""
    remaining = iter(parts)
    total: np.ndarray = np.require(next(remaining), requirements="W")
    for part in remaining:
        total += part
    return total
