"""Once subunits are known to differ at a site: whether between states or along a path, and in how many ways."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symstat.models.fitting.images import CLEAR_Z, ROUNDS, Binned, Rated
from symstat.models.fitting.model import Model
from symstat.models.fitting.spectral import Component
from symstat.models.fitting.supports import ball, resolved_radius_angstrom
from symstat.models.priors.amounts import Amounts, fitted_points
from symstat.models.priors.motion import Motion
from symstat.models.priors.states import States
from symstat.models.scheduling import Scheduler
from symstat.models.search.further import commonest_first
from symstat.models.search.kinds import SITE_RADIUS_ANGSTROM
from symstat.models.search.parts import PartImages
from symstat.models.search.starts import SIZES
from symstat.options import MAX_STATES

STATES_FORM, MOTION_FORM, UNDECIDED = "states", "motion", "undecided"
_SUBUNITS = 40000  # in each part; the two forms differ by about a nat in a thousand of the faintest
_DECISIVE_NATS = 2.3  # odds of ten to one
_HOPELESS_NATS = 15.0  # that a straight path loses by; bending it cannot make up for two peaks
_HINT_NATS = 6.0  # from which a further state is worth a fit; its free parameters alone give about 2
_LEAST_ADDED = 0.03  # of the gain; errors of pose and contrast give a further state or mode up to half of that
_LEAST_SHARE, _LEAST_GAP = 0.03, 0.35  # of a state; and between two, beside the largest gap


@dataclass(frozen=True)
class Form:
    """The `name` of the form and its model, which is that of motion unless states win.

    States explain `compared` unseen particles by `nats` better than motion does. `added_nats` is what one more state
    or mode than the model has would add to an image, or None if the user has fixed their number.
    """

    name: str
    rated: Rated
    nats: float
    compared: int
    added_nats: float | None


def as_amounts(model: Model) -> Amounts:
    """Return the prior of a model of states or of motion as points and weights."""
    prior = model.prior
    if isinstance(prior, States):
        return Amounts(
            np.eye(len(prior.mean) + 1)[:, 1:], np.append(1 - prior.mean.sum(), prior.mean), model.copies.neighbours
        )
    assert isinstance(prior, (Amounts, Motion))
    return prior if isinstance(prior, Amounts) else prior.amounts


class FormSearch:
    def __init__(self, run: Scheduler, images: PartImages, two_states: Rated, seed: int) -> None:
        most, self._rng = _SUBUNITS // len(two_states.model.copies), np.random.default_rng([seed, 3])
        self._images, self._start, self._choosing = images, two_states, images.choosing
        self._fitting = images.fitting.part(images.fitting.rows[: max(most, 1500)])
        self._testing = Binned(run, images.source, images.parts.testing[:most])

    def find(self, states: int | None) -> Form:
        """Fit both forms, and let the unseen particles decide. The user may fix the number of `states`."""
        evidence = self._fitting.evidence(self._start.model, seen=True)
        bond = as_amounts(self._start.model).with_fitted_bond(evidence.take(np.s_[: len(evidence) // 2 + 500])).bond
        best, motion = self._rated(self._start.model, bond), self._straight(bond)
        if self._nats(best, motion, bond)[0] < _HOPELESS_NATS:
            motion = self._bent(motion)
        added: float | None = None
        more: Rated | None = None
        while len(best.model.maps) + 1 < (states or MAX_STATES):
            more, added = self._one_more_state(best, bond, states is not None)
            # Enough states follow any path, so a further one has to beat motion too.
            if more is None:
                break
            if not states and not (
                _adds_to(more, best) and _are_distinct(more.model) and more.beats(motion := self._bent(motion), 2)
            ):
                break
            best, added = more, None
        nats, compared = self._nats(best, motion, bond)
        if nats > _DECISIVE_NATS:
            return Form(STATES_FORM, self._choosing.rate(best.model), nats, compared, added)
        motion, added = self._one_more_mode(motion)
        moves = nats < -_DECISIVE_NATS and not (more and more.beats(motion))
        return Form(MOTION_FORM if moves else UNDECIDED, motion, nats, compared, added)

    def _rated(self, model: Model, bond: float, images: Binned | None = None) -> Rated:
        """Rate states by the approximation that motion needs, so that neither gains by the way of reckoning."""
        prior = replace(as_amounts(model), bond=bond) if isinstance(model.prior, States) else model.prior
        return replace((images or self._choosing).rate(replace(model, prior=prior)), model=model)

    def _nats(self, states: Rated, motion: Rated, bond: float) -> tuple[float, int]:
        ours, theirs = (self._rated(own.model, bond, self._testing).logs for own in (states, motion))
        return float((ours - theirs).sum() + (states.logs - motion.logs).sum()), len(ours) + len(states.logs)

    def _straight(self, bond: float) -> Rated:
        model = self._start.model
        scale, prior = np.sqrt(model.prior.variance[0] / 0.25), Motion(np.full(2, 2.0), model.copies.neighbours, bond)
        model = replace(model, maps=model.maps * np.float32(scale), prior=prior, leverage=model.leverage * scale**2)
        cavities = prior.amounts.cavities(self._fitting.evidence(model, seen=True))[0]
        return self._choosing.rate(replace(model, prior=prior.with_fitted_shape(cavities)))

    def _bent(self, motion: Rated) -> Rated:
        model = motion.model
        if not isinstance(model.prior, Motion) or model.prior.bent:
            return motion
        maps, leverage = np.concatenate([model.maps, 0 * model.maps]), np.append(model.leverage, 0)
        start = replace(model, maps=maps, prior=replace(model.prior, bent=True), leverage=leverage)
        bent = self._choosing.rate(self._images.fitting.fit(start, 1, "Fitting a path"))
        return (
            self._choosing.rate(self._images.fitting.fit(bent.model, ROUNDS - 1)) if bent.beats(motion, 1) else motion
        )

    def _with_mode(self, model: Model) -> Model:
        """Add the leading component of what the model leaves at the site, as a map with a Gaussian amount."""
        coarse = model.at_size(min(model.size, SIZES[1]))
        radius = resolved_radius_angstrom(model.grid, SITE_RADIUS_ANGSTROM)  # what lies further out is another site
        window = model.support.within(ball(model.grid, model.copies.centre_angstrom, radius).mask)
        start = Component.from_noise(coarse, window.at_size(coarse.size), 7, self._rng)
        other = coarse.with_maps(self._fitting.component(start)[None]).at_size(model.size).maps
        other *= np.linalg.norm(model.maps[0]) / (np.linalg.norm(other) + 1e-30) / 2
        prior = (
            replace(model.prior, modes=2) if isinstance(model.prior, Motion) else as_amounts(model).with_gaussian_mode()
        )
        wider = replace(
            model, maps=np.concatenate([model.maps, other]), prior=prior, leverage=np.append(model.leverage, 0)
        )
        return self._fitting.fit(wider, 1, "Trying a further map")

    def _one_more_mode(self, motion: Rated) -> tuple[Rated, float | None]:
        """Return the motion with a second mode if that adds, or else as it is and with what the mode would add.

        Fitting the mode improves the path as well, so the mode must also add to that better path.
        """
        second = self._choosing.rate(both := self._with_mode(motion.model))
        assert isinstance(both.prior, Motion)
        path = replace(both, maps=both.maps[:-1], prior=replace(both.prior, modes=1), leverage=both.leverage[:-1])
        rival = max(motion, self._choosing.rate(path), key=lambda rated: rated.gain)
        return (second, None) if _adds_to(second, rival) else (motion, second.gain - rival.gain)

    def _one_more_state(self, best: Rated, bond: float, wanted: bool) -> tuple[Rated | None, float]:
        """Place the states freely among the model's maps and one more. Fit them if they gain or are `wanted`, and also
        return that gain."""
        basis = self._with_mode(best.model)
        prior, known = replace(as_amounts(basis), bond=bond), as_amounts(best.model)
        # The images that gave the new map favour it too much to place the states by it.
        unseen, points = prior.cavities(self._choosing.evidence(basis))[0], np.pad(known.centred, [(0, 0), (0, 1)])
        tried = [fitted_points(unseen, points, known.weights)]
        for state, (point, weight) in enumerate(zip(points, known.weights)):
            weights = np.append(np.where(np.arange(len(points)) == state, weight * 0.7, known.weights), weight * 0.3)
            for step in (np.eye(len(point))[-1], -np.eye(len(point))[-1], -point / np.linalg.norm(point) / 2):
                tried.append(fitted_points(unseen, np.vstack([points, point + step]), weights))
        nats = np.array([unseen.weigh(*own)[1].sum(dtype=float) for own in tried])
        (points, weights), added = tried[1 + int(nats[1:].argmax())], (nats[1:].max() - nats[0]) / len(best.logs)
        if not wanted and added < max(_HINT_NATS / len(best.logs), _LEAST_ADDED * best.gain / 3):
            return None, added
        shares = np.maximum(weights, _LEAST_SHARE) / np.maximum(weights, _LEAST_SHARE).sum()
        start = basis.with_maps(
            np.tensordot(points[1:] - points[0], basis.maps, 1), States.independent(shares[1:], basis.copies)
        )
        more = self._rated(commonest_first(self._images.converged(start, "Fitting a further state").model), bond)
        return more, more.gain - best.gain


def _adds_to(richer: Rated, simpler: Rated) -> bool:
    return richer.beats(simpler, CLEAR_Z) and richer.gain > (1 + _LEAST_ADDED) * simpler.gain


def _are_distinct(model: Model) -> bool:
    """Two states that nearly coincide are one that errors have blurred."""
    maps = np.concatenate([0 * model.maps[:1], model.maps]).reshape(len(model.maps) + 1, -1)
    gaps = [np.linalg.norm(own - other) for number, own in enumerate(maps) for other in maps[:number]]
    return bool(min(gaps) > _LEAST_GAP * max(gaps) and model.prior.mean.min() > _LEAST_SHARE)
