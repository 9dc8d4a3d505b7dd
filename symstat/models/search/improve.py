"""Takes a promising start as far as the second part of the particles says that it gains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from symstat.imaging.resample import sum_of_copies
from symstat.models.fitting.images import ROUNDS, Rated
from symstat.models.fitting.model import Model
from symstat.models.fitting.places import centre_of_change
from symstat.models.fitting.spectral import Component
from symstat.models.fitting.synchronise import may_be_out_of_step, synchronised
from symstat.models.priors.one_copy import OneCopy
from symstat.models.search.kinds import Kind
from symstat.models.search.parts import PartImages
from symstat.models.search.starts import SIZES, Starts
from symstat.models.search.symmetry import Tying, most_symmetric

SURE = 0.98  # mean probability of the best mate, from which finer maps have nothing to add
_STRONG_NATS = 2.0  # for each image; a fainter map may seem to be missing from particles that have it
_BRIEF_SUBUNITS = 30000
_FAINT_NATS, _LEAST_GROWTH = 0.2, 1.2  # the nicotinic receptor starts so faint, and grows by this for several rounds


class Improver:
    def __init__(self, images: PartImages, starts: Starts) -> None:
        self._images, self._starts = images, starts
        self._tied: tuple[Rated, Rated] | None = None

    def fitted(self, model: Model, rounds: int = ROUNDS) -> Rated:
        """Fit a model on the first part, and rate it on the second."""
        label = f"Fitting at {2 * model.band.inner.pixel_angstrom:.0f} A"
        return self._images.choosing.rate(self._images.fitting.fit(model, rounds, label))

    def started(self, start: Model) -> Rated:
        """Fit a start, but only for one round if it then predicts worse than a symmetric particle."""
        first = self.fitted(start, 1)
        return self.fitted(first.model, ROUNDS - 1) if first.z_score > -1 else first

    def converted(self, start: Model, source: Rated) -> Rated:
        """Fit the map of the `source` as another kind, for as long as that may catch up with it."""
        fitting, choosing = self._images.fitting, self._images.choosing
        if not start.prior.exclusive:
            fitting = fitting.part(fitting.rows[: _BRIEF_SUBUNITS // len(start.copies)])
        elif start.support.centre_angstrom is not None and source.model.support.centre_angstrom is None:
            piece = choosing.rate(start)
            if piece.gain < source.gain / 3:
                return piece
        first = choosing.rate(fitting.fit(start, 1, "Trying other models"))
        least = 0.7 if source.model.support.centre_angstrom is None else 0.4  # a compact map has more to grow
        return choosing.rate(fitting.fit(first.model, ROUNDS - 1)) if first.gain > least * source.gain else first

    def is_sure(self, best: Rated) -> bool:
        """Say whether a structure tells the mates surely, up to its own symmetry."""
        return best.certainty >= SURE or self._most_symmetric(best).certainty >= SURE

    def _most_symmetric(self, best: Rated) -> Rated:
        if self._tied is None or self._tied[0] is not best:
            self._tied = best, most_symmetric(self._images.choosing, best)
        return self._tied[1]

    def improved(self, best: Rated, kind: Kind) -> Rated:
        """Return the model at its finest useful size: centred on its site, or else with its lowest symmetry."""
        finest = max(self._starts.finest(kind), best.model.size)
        if kind.radius_angstrom is not None:
            best = self.fitted(self._centred(best.model, kind, wide=False), ROUNDS - 1)
            return self._images.converged(
                self._centred(best.model, kind, wide=True).at_size(finest), "Fitting the site"
            )
        best = self._grown(self._in_step(best))
        if best.gain > _STRONG_NATS and not self.is_sure(best):  # no finer map makes a symmetric particle's mate sure
            best = self._with_symmetric_particles(best)
        for size in [*(size for size in SIZES if size < finest - 8), finest]:
            if size > best.model.size and not self.is_sure(best):
                best = self.fitted(best.model.at_size(size))
                best = self._in_step(best) if size == finest else best
        return self._descended(self._with_symmetric_particles(best), finest)

    def _centred(self, model: Model, kind: Kind, wide: bool) -> Model:
        if not self._starts.is_given(kind):
            model = model.on(model.copies.moved_to(centre_of_change(model)))
        return replace(model, support=self._starts.support(kind, model.copies.centre_angstrom, wide))

    def _grown(self, best: Rated) -> Rated:
        """A start that has barely left the noise gets more rounds, for as long as it grows."""
        while 0 < best.gain < _FAINT_NATS:
            grown = self._in_step(self.fitted(best.model, ROUNDS - 1))
            if grown.gain < _LEAST_GROWTH * best.gain:
                return max(best, grown, key=lambda rated: rated.gain)
            best = grown
        return best

    def _in_step(self, best: Rated) -> Rated:
        if best.gain <= 0 or not may_be_out_of_step(best.model, self._most_symmetric(best).certainty):
            return best
        images = self._images.fitting
        chunks = images.chunks(best.model.band)
        fitted = images.fit(synchronised(best.model, chunks, self._starts.rng), 1)
        stepped = self._images.choosing.rate(synchronised(fitted, chunks))
        return best if best.beats(stepped, 1) else stepped

    def _with_symmetric_particles(self, best: Rated) -> Rated:
        if isinstance(best.model.prior, OneCopy) and best.model.prior.partial:
            return best
        some = OneCopy(np.array([0.9]), len(best.model.copies), partial=True)
        # A map that is too strong gains from symmetric particles as well, but no more than from being weaker.
        rate, weaker = self._images.choosing.rate, best.model.maps * np.sqrt(some.fractions[0])
        if not rate(replace(best.model, prior=some)).beats(rate(best.model.with_maps(weaker))):
            return best
        mixed = self.fitted(replace(best.model, prior=some), ROUNDS + 1)
        return mixed if mixed.beats(best) else best

    def _descended(self, best: Rated, size: int) -> Rated:
        """EM stops where the map still has some symmetry, so start afresh among the mates that this leaves open."""
        choosing = self._images.choosing
        while best.gain > 0 and len(subgroup := self._most_symmetric(best).model.copies.stabiliser) > 1:
            tied = self._images.fitting.fit(best.model.at_size(size).tied_to(subgroup), 1)
            base = best.model.with_maps(
                sum_of_copies(tied.maps[0], tied.group.matrices[subgroup], np.ones(len(subgroup)) / len(subgroup))[None]
            )
            power = ndimage.gaussian_filter(base.maps[0] ** 2, 2)
            window = base.support.at_size(size) * np.sqrt(np.minimum(power / (0.2 * power.max() + 1e-30), 1))
            change = self._images.fitting.component(Component.from_noise(base, window, ROUNDS + 1, self._starts.rng))
            lower = self.fitted(replace(base, maps=base.maps + change), ROUNDS - 1)
            if not lower.beats(Tying(choosing, lower.model).rated(subgroup)) or not lower.beats(best):
                break
            best = lower
            if len(self._most_symmetric(best).model.copies.stabiliser) >= len(subgroup):
                break
        return best
