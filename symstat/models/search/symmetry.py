"""Which symmetry a structure keeps: the subgroup to name, and the evidence against each of the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symstat.imaging.resample import sum_of_copies
from symstat.imaging.spectra import Whitened
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting.images import Binned, Rated, z_score
from symstat.models.fitting.model import Expected, Model
from symstat.models.fitting.supports import Support
from symstat.models.testing.held_out import HeldOutTest
from symstat.models.testing.judgement import p_value_of
from symstat.models.testing.probes import SliceProbe
from symstat.symmetry import PointGroup
from symstat.symmetry.representations import multiplication_table
from symstat.symmetry.subgroups import subgroups

_SIMILAR = 0.4  # correlation of the mates' projections, from which an operator may be a symmetry
_NEGLIGIBLE_NATS, _NEGLIGIBLE_FRACTION = 1.0, 0.03  # a gain under both is that of a loop, not of a fold
_LADDER_IMAGES = 1200


@dataclass(frozen=True)
class Rung:
    """A subgroup by its operators, the share of the difference's power that it keeps, and the p-value against it.

    That is None where nothing was tested: for C1, and within a subgroup that holds.
    """

    subgroup: np.ndarray
    kept: float
    p_value: float | None


class Tying:
    """Rates a model without symmetry under any subgroup, from the overlaps of its copies in some unseen images."""

    def __init__(self, images: Binned, model: Model) -> None:
        self._model, self._evidence = model, images.evidence(model, pairs=True)

    @cached_property
    def similarities(self) -> np.ndarray:
        """The (G,) correlation of the maps' asymmetric part with that part rotated by each operator."""
        maps, group = len(self._model.maps), self._model.group
        products = np.einsum(
            "kmkn->mn", self._evidence.overlaps.mean(axis=0, dtype=float).reshape((maps, group.order) * 2)
        )
        centring = np.eye(group.order) - 1 / group.order
        products = centring @ products @ centring
        return np.take_along_axis(products, multiplication_table(group), axis=1).sum(axis=0) / (
            np.trace(products) + 1e-300
        )

    @property
    def likeness(self) -> float:
        """The highest correlation between two different maps, at any of their mates."""
        products, owners = self._evidence.overlaps.mean(axis=0, dtype=float), np.arange(len(self._model.maps))
        roots, owners = np.sqrt(np.diag(products)) + 1e-30, owners.repeat(self._model.group.order)
        return float((products / roots / roots[:, None])[owners[:, None] != owners].max())

    def rated(self, subgroup: np.ndarray) -> Rated:
        """Return the model under those operators, with its likelihoods."""
        model, evidence = self._model.tied_to(subgroup), self._evidence
        each, order = np.eye(len(model.maps), dtype=np.float32), model.group.order
        members = np.kron(each, np.eye(len(model.copies), dtype=np.float32)[model.copies.copy_of_mate] / len(subgroup))
        with_terms = members.T @ evidence.overlaps
        shared = with_terms @ np.kron(each, np.full((order, 1), 1 / order, np.float32))
        tied = Evidence.of_single_terms(evidence.scores @ members, (with_terms * members.T).sum(axis=2), shared)
        posterior = model.prior.posterior(tied)
        return Rated(model, posterior.logs, float(posterior.certainty.mean()))


def _is_negligible(simpler: Rated, richer: Rated) -> bool:
    """Say whether what the richer model adds is a detail."""
    return richer.gain - simpler.gain < min(_NEGLIGIBLE_NATS, _NEGLIGIBLE_FRACTION * richer.gain)


def most_symmetric(images: Binned, best: Rated) -> Rated:
    """Return a model without symmetry under the largest subgroup that predicts the unseen images as well."""
    group, tying = best.model.group, Tying(images, best.model)
    for subgroup in subgroups(group, np.flatnonzero(tying.similarities > _SIMILAR)):
        if 1 < len(subgroup) < group.order:
            tied = tying.rated(subgroup)
            if not best.beats(tied) or _is_negligible(tied, best):
                return tied
    return best


def ladder(test: HeldOutTest, model: Model, named: np.ndarray) -> list[Rung]:
    """Test each kind of proper subgroup, in its best setting, against a model without symmetry. The largest is first.

    One outside the `named` subgroup is rejected if it predicts the test's images worse. What is left within the named
    one is slight, and flexing or neighbours could give it, so that has to pass all the tests of a finding.
    """
    test, alone = replace(test, rows=test.rows[:_LADDER_IMAGES]), np.zeros(1, int)
    if len(subgroups(model.group)) == 2:
        return [Rung(alone, 1.0, None)]
    tying = Tying(Binned(test.run, test.source, test.rows), model)
    rungs, holding, free, similar = [], False, tying.rated(alone), tying.similarities
    p_value: float | None
    for subgroup in _best_settings(model.group, similar, named):
        if not np.isin(subgroup, named).all():
            p_value = p_value_of(z_score(free.logs - tying.rated(subgroup).logs), len(test.rows))
        elif holding or len(subgroup) == 1:
            p_value = None
        else:
            p_value = _p_value_of_detail(test, model, subgroup)
            holding = p_value >= test.significance
        rungs.append(Rung(subgroup, float(np.clip(similar[subgroup].mean(), 0, 1)), p_value))
    return rungs


def _best_settings(group: PointGroup, similar: np.ndarray, named: np.ndarray) -> list[np.ndarray]:
    """Of the subgroups that the group's own rotations turn into each other, take one within the named subgroup, or else
    the one that keeps most."""
    table, best = multiplication_table(group), {}
    inverses = table.argmin(axis=1)[:, None]
    for own in sorted(subgroups(group)[1:], key=lambda own: (np.isin(own, named).all(), similar[own].mean())):
        best[min(map(tuple, np.sort(table[table[:, own], inverses], axis=1)))] = own
    return sorted(best.values(), key=lambda own: (-len(own), -similar[own].mean()))


def _p_value_of_detail(test: HeldOutTest, model: Model, own: np.ndarray) -> float:
    """Take the tied model as known, and test what it leaves out among the mates that it leaves open."""
    group = PointGroup(f"{model.group.symbol}:{own}", "C", 1, "", model.group.matrices[own])
    weights, copies = np.full(len(own), 1 / len(own)), Copies.free(group, np.zeros(3))
    rest = np.stack([volume - sum_of_copies(volume, group.matrices, weights) for volume in model.maps])
    detail = Model.of(rest, model.prior.on(copies), copies, Support(model.support.mask), model.grid)
    placed = test.source.without(_Placed(model.tied_to(own), test.source))
    return replace(test, source=placed).of(SliceProbe(detail)).p_value


@dataclass(frozen=True)
class _Placed:
    model: Model
    source: Residuals

    def remove(self, residuals: np.ndarray, ctfs: np.ndarray, poses: np.ndarray) -> None:
        """Subtract the model, and move each pose to its likeliest mate."""
        means = Expected(self.model, self.source).remove_and_weigh(Whitened(residuals, ctfs, poses))
        poses[:] = poses @ self.model.group.matrices[self.model.by_mate(means).sum(axis=1).argmax(axis=1)]
