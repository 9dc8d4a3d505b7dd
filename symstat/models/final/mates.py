"""Each particle's likeliest map and mate, under an exclusive prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.imaging.spectra import Whitened
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fit import Final
from symstat.models.fitting.model import Model
from symstat.symmetry.subgroups import cosets_of

CONFIDENT = 0.9  # the probability from which a particle counts as placed


@dataclass(frozen=True)
class Assignment:
    """(N,) values for each particle.

    `structures` is its likeliest map from 1, or 0 if it is likelier symmetric, and `presence` the probability that it
    has any. `mate_probability` is that of its operator, and `coset_probability` that of all which the kept symmetry
    makes equal to it. The last two fields were chosen by its own half set alone.
    """

    structures: np.ndarray
    operators: np.ndarray
    presence: np.ndarray
    coset_probability: np.ndarray
    mate_probability: np.ndarray
    half_structures: np.ndarray
    half_operators: np.ndarray


def assign(source: Residuals, final: Final, kept: np.ndarray, task: tuple[np.ndarray, np.ndarray]) -> Assignment:
    """Assign a batch of rows, which come with their half sets, 1 or 2. `kept` are the operators of the kept
    symmetry."""
    (rows, half_sets), batch = task, source.read(task[0])
    seen = np.isin(rows, final.rows)
    joint = _by_mate(source, final.model, batch, seen)
    by_half = np.empty_like(joint)
    by_half[seen] = final.by_half[np.searchsorted(final.rows, rows[seen])]
    for number, half in enumerate(final.halves, 1):
        own = (half_sets == number) & ~seen
        if own.any():
            by_half[own] = _by_mate(source, half, Whitened(*(values[own] for values in batch)), False)
    cosets = cosets_of(source.group, kept)
    return Assignment(*_choose(joint, cosets), *_choose(by_half, cosets)[:2])


def _by_mate(source: Residuals, model: Model, batch: Whitened, seen: np.ndarray | bool) -> np.ndarray:
    return model.by_mate(model.prior.posterior(model.evidence(source, batch, seen)).means)


def _choose(probabilities: np.ndarray, cosets: np.ndarray) -> tuple[np.ndarray, ...]:
    everyone, by_structure = np.arange(len(probabilities)), probabilities.sum(axis=2)
    best, presence = by_structure.argmax(axis=1), by_structure.sum(axis=1)
    by_mate = probabilities[everyone, best] / by_structure.max(axis=1, keepdims=True)
    by_coset = by_mate[:, cosets].sum(axis=2)
    chosen = cosets[by_coset.argmax(axis=1)]
    operators = chosen[everyone, np.take_along_axis(by_mate, chosen, axis=1).argmax(axis=1)]
    structures = np.where(by_structure.max(axis=1) >= 1 - presence, best + 1, 0)
    return structures, operators, np.minimum(presence, 1), by_coset.max(axis=1), by_mate[everyone, operators]
