"""Finds the structure that best predicts unseen particles: several starts, finer maps, and a descent through the
subgroups."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from symstat.models.interface import Scheduler, Unrecorded
from symstat.models.local.fit import Site
from symstat.models.local.region import Region
from symstat.models.local.sites import SiteSearch
from symstat.models.source import Residuals
from symstat.models.whole import thresholds
from symstat.models.whole.model import WholeModel
from symstat.models.whole.spectral import Component
from symstat.models.whole.support import body_support, hull_support, site_support
from symstat.models.whole.synchronise import may_be_out_of_step
from symstat.models.whole.training import Binned, Rated
from symstat.symmetry.subgroups import subgroups


@dataclass(frozen=True)
class Request:
    """What the user fixes: the `finest` size of the maps, and the subgroups of which one is to be kept, if any.

    The `mask` and the asymmetric part of a `start` are on the working grid.
    """

    finest: int
    targets: list[np.ndarray] = field(default_factory=list)
    mask: np.ndarray | None = None
    start: np.ndarray | None = None
    structures: int = 1
    significance: float = 0.01
    seed: int = 0


@dataclass(frozen=True)
class Found:
    """The best model, how it was started, and of how many it was chosen. `subgroup` is the symmetry to keep: the
    model's, unless the user asked for another.

    `site` is a confirmed local feature, and `only_local` says that the rest of the particle added nothing to it.
    The same holds if the model is `confined` to the site, where it did far better than the site's own template.
    With `outshone`, a feature was only sought if it could rival the model.
    """

    model: WholeModel
    subgroup: np.ndarray
    start: str
    tries: int
    confidence: float
    site: Site | None
    only_local: bool
    outshone: bool = False
    confined: bool = False


def local_start(site: Site, blank: WholeModel) -> WholeModel:
    """A local feature as a model of the whole particle, whose support is widened to hold it."""
    template, grid, occupancy = site.feature.template, blank.grid, site.feature.occupancy
    support = np.maximum(blank.support, site_support(template, grid, 1.5))
    maps, mixed = template.in_particle(blank.group.matrices[:1])[None], occupancy < thresholds.SOME_SYMMETRIC
    return replace(blank, maps=maps, support=support, mixed=mixed, fractions=np.array([occupancy if mixed else 1.0]))


def training_and_held_out(rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Both shuffled. A large set has rows to spare, which the test may go on to."""
    rows = np.random.default_rng(seed).permutation(rows)
    count = min(int((1 - thresholds.HELD_OUT) * len(rows)), thresholds.SEARCH_PARTICLES)
    return rows[:count], rows[count:]


def searched_images(run: Scheduler, source: Residuals, training: np.ndarray, held_out: np.ndarray) -> Binned:
    return Binned(run, source, np.concatenate([training, held_out[: thresholds.MOST_HELD_OUT]]))


class StructureSearch:
    """Models are fitted to the `training` rows of the images, and chosen on the others."""

    def __init__(
        self, run: Scheduler, source: Residuals, images: Binned, training: np.ndarray, request: Request
    ) -> None:
        self._run, self._source, self._request, self._rows = run, source, request, training
        self._training, self._held_out = images.split(training)
        self._sizes = [size for size in thresholds.SIZES if size < request.finest - 8] + [request.finest]
        self._rng, self._tries = np.random.default_rng(request.seed), 0

    def find(self) -> Found:
        request = self._request
        if request.start is not None:
            return self._completed(self._climb(replace(self._blank(), maps=request.start[None]), 0), "map")
        best = self._spectral()
        if self._most_symmetric(best).confidence >= thresholds.SURE:
            return self._completed(best, "spectral")
        clear = best.clear(thresholds.OUTSHINING_Z)
        site = self._site(self._source, thresholds.RIVAL_STRENGTH * best.strength * clear)
        if site is None:
            return replace(self._completed(best, "spectral"), outshone=clear)
        return self._with_feature(site, best)

    def structure_alone(self) -> Found:
        """Without the search for a local feature."""
        return self._completed(self._spectral(), "spectral")

    def feature_alone(self, site: Site | None) -> Found | None:
        """For when a structure has failed the tests, as flexing does. It may have hidden an ordered feature."""
        self._rng, self._tries = np.random.default_rng(self._request.seed), 0
        site = site or self._site(self._source)
        return self._with_feature(site, None) if site and site.finding.judgement.order_shown else None

    def _with_feature(self, site: Site, spectral: Rated | None) -> Found:
        request = self._request
        local = self._rate(self._local_start(site, self._blank()).at_size(request.finest))
        compact, rivals = local, {} if spectral is None else {"spectral": spectral}
        if spectral is not None and local.gain > spectral.gain / 2:
            rivals["feature"] = self._fit(local.model, thresholds.ROUNDS - 1)
            compact = self._confined(site, local) if request.structures == 1 else local
        name = max(rivals, key=lambda name: rivals[name].gain, default="")
        # In real images, a whole map also gains a little from neighbours and from fitted noise.
        margin = 1 + thresholds.LARGER_FRACTION * (not self._source.surroundings.plain)
        if name and rivals[name].beats(compact, 1) and rivals[name].gain > margin * compact.gain:
            return self._completed(rivals[name], name, site)
        if compact is not local:
            return replace(self._completed(compact, "feature", site), confined=True)
        alone = request.structures == 1 and request.finest == self._source.grid.size
        return self._completed(local, "feature", site, alone)

    def _confined(self, site: Site, local: Rated) -> Rated:
        """A map of the site alone, if it does far better than the template.

        Near an axis, a template stalls as a blend of neighbouring copies, which only some particles seem to have.
        """
        support = local.model.support * site_support(site.feature.template, self._source.grid)
        best = self._fit(replace(local.model, support=support), thresholds.ROUNDS - 1)
        in_all = self._in_step(self._rate(replace(best.model, mixed=False, fractions=np.ones(1))))
        best = max(best, in_all, key=lambda rated: rated.gain)
        return best if best.beats(local, 1) and best.gain > (1 + thresholds.LARGER_FRACTION) * local.gain else local

    def _completed(self, best: Rated, start: str, site: Site | None = None, only_local: bool = False) -> Found:
        request = self._request
        if not only_local:
            best = self._descend(self._with_symmetric_particles(best))
            for _ in range(request.structures - 1):
                best = self._one_more_structure(best)
        best = self._most_symmetric(best)
        tied = [self._held_out.rate(replace(best.model, subgroup=own, leverage=None)) for own in request.targets]
        subgroup = max(tied or [best], key=lambda rated: rated.gain).model.subgroup
        return Found(_commonest_first(best.model), subgroup, start, self._tries, best.confidence, site, only_local)

    @cached_property
    def _hull(self) -> np.ndarray:
        return hull_support(self._source) if self._request.mask is None else self._request.mask

    def _blank(self, support: np.ndarray | None = None) -> WholeModel:
        maps, support = np.zeros((1, *[self._sizes[0]] * 3), np.float32), self._hull if support is None else support
        return WholeModel(maps, np.ones(1), False, np.zeros(1, int), support, self._source.grid, self._source.group)

    def _rate(self, model: WholeModel) -> Rated:
        self._tries += 1
        return self._held_out.rate(model)

    def _fit(self, model: WholeModel, rounds: int = thresholds.ROUNDS) -> Rated:
        return self._rate(self._training.fit(model, rounds, f"Fitting at {2 * model.band.inner.pixel_angstrom:.0f} A"))

    def _component(
        self,
        base: WholeModel,
        rounds: int,
        window: np.ndarray,
        unexplained: bool = False,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        start = Component.from_noise(base, window, rounds, self._rng, unexplained)
        return self._training.fit(start if guess is None else start.near(guess), rounds, "Spectral start").volume

    def _climb(self, model: WholeModel, level: int) -> Rated:
        """Ever finer maps, from that level on, until the mates are sure."""
        for size in self._sizes[level:]:
            rated = self._fit(model.at_size(size))
            model = rated.model
            if rated.confidence >= thresholds.SURE:
                break
        return rated

    def _started(self, blank: WholeModel, rounds: int, guess: np.ndarray | None = None) -> WholeModel:
        return replace(blank, maps=self._component(blank, rounds, blank.own_support, guess=guess)[None])

    def _spectral(self) -> Rated:
        best = self._fit(self._started(self._blank(), thresholds.COARSE_ROUNDS))
        if best.confidence >= thresholds.SURE:
            return best
        # In real images, a modest gain may be that of neighbours, and hide a finer structure.
        if best.gain >= (thresholds.PLAIN_CLEAR_START if self._source.surroundings.plain else thresholds.CLEAR_START):
            return self._climb(best.model, min(1, len(self._sizes) - 1))
        # Subtle differences rise from the noise soonest where most of their signal is, which is seldom known.
        for component in self._fine_components()[::-1]:
            start = self._fit(component, thresholds.ROUNDS - 1)
            best = max(best, start, key=lambda rated: rated.gain)
            if best.clear(thresholds.PROMISING_Z):
                best, level = self._grown(self._in_step(best)), self._sizes.index(best.model.size) + 1
                return self._in_step(self._climb(best.model, level)) if level < len(self._sizes) else best
        return best

    def _fine_components(self) -> list[WholeModel]:
        """From coarse to fine. Each begins where the last ended, as rounds at a smaller size cost far less."""
        blank = self._blank(body_support(self._source) if self._request.mask is None else None)
        first, *others = [size for size in self._sizes[1:] if size <= thresholds.FINEST_START] or self._sizes[:1]
        found = [self._started(blank.at_size(first), thresholds.FINE_ROUNDS)]
        for size in others:
            found.append(self._started(blank.at_size(size), thresholds.WARM_ROUNDS, found[-1].at_size(size).maps[0]))
        return found

    def _grown(self, best: Rated) -> Rated:
        """A start that had barely left the noise needs more rounds."""
        while best.gain < thresholds.FAINT_NATS and best.clear(thresholds.GROWING_Z):
            grown = self._in_step(self._fit(best.model, thresholds.ROUNDS - 1))
            if grown.gain < thresholds.LEAST_GROWTH * best.gain:
                return max(best, grown, key=lambda rated: rated.gain)
            best = grown
        return best

    def _in_step(self, best: Rated) -> Rated:
        if not may_be_out_of_step(best.model, best.confidence) or best.gain <= 0:
            return best
        fitted = self._training.fit(self._training.synchronise(best.model, self._rng), 1)
        stepped = self._rate(self._training.synchronise(fitted))
        return best if best.beats(stepped, 1) else stepped

    def _site(self, source: Residuals, least_strength: float = 0.0) -> Site | None:
        request = self._request
        region = Region(source.grid, mask=request.mask)
        points = region.points_to_search(source.group)
        if len(points) == 0:
            return None
        sets = [rows[: thresholds.LOCAL_PARTICLES] for rows in np.array_split(self._rows, 2)]
        run, significance = Unrecorded(self._run), request.significance / 2
        sites = SiteSearch(run, source, sets, points, region, significance, request.seed, least_strength).find(1).sites
        return sites[0] if sites else None

    def _local_start(self, site: Site, like: WholeModel) -> WholeModel:
        start = local_start(site, like)
        return start if self._request.mask is None else replace(start, support=self._request.mask)

    def _with_symmetric_particles(self, best: Rated) -> Rated:
        if best.model.mixed or best.gain <= 0:
            return best
        mixed = self._rate(replace(best.model, mixed=True, fractions=np.array([thresholds.SOME_SYMMETRIC])))
        if not mixed.beats(best, 1):
            return best
        # A map that is too strong gains from symmetric particles as well, but no more than from being weaker.
        weaker = replace(best.model, maps=best.model.maps * np.float32(np.sqrt(thresholds.SOME_SYMMETRIC)))
        if not mixed.beats(self._held_out.rate(weaker)):
            return best
        mixed = self._rate(self._training.settle(mixed.model, "Fitting the share"))
        return mixed if mixed.beats(best) else best

    def _descend(self, best: Rated) -> Rated:
        """EM stops where the map still has some symmetry, so start afresh among the mates that this leaves open."""
        while best.gain > 0 and len(self._most_symmetric(best).model.subgroup) > len(best.model.subgroup):
            base = best.model.at_size(self._sizes[-1])
            power = ndimage.gaussian_filter(base.maps[0] ** 2, 2)
            window = base.own_support * np.sqrt(np.minimum(power / (0.2 * power.max() + 1e-30), 1))
            lower = self._fit(
                replace(base, maps=base.maps + self._component(base, thresholds.ROUNDS + 1, window)),
                thresholds.ROUNDS - 1,
            )
            if not lower.beats(best) or _negligible(best, lower):
                break
            best = lower
        return best

    def _one_more_structure(self, best: Rated) -> Rated:
        """It is among the particles that seemed symmetric, a variant of the commonest structure, or a local feature."""
        model = replace(best.model, mixed=True, fractions=np.minimum(best.model.fractions, thresholds.SOME_SYMMETRIC))
        model, commonest = replace(model, leverage=None), int(model.fractions.argmax())
        other = self._component(model, thresholds.COARSE_ROUNDS, model.own_support, unexplained=True)
        apart = replace(model, maps=np.concatenate([model.maps, other[None]]))
        apart = replace(apart, fractions=np.append(model.fractions, (1 - model.fractions.sum()) / 2))
        variant = model.maps[commonest] * ndimage.gaussian_filter(
            self._rng.standard_normal(other.shape), model.size / 10
        )
        variant *= 0.5 * np.linalg.norm(model.maps[commonest]) / (np.linalg.norm(variant) + 1e-30)
        maps, fractions = np.concatenate([model.maps, model.maps[[commonest]] - variant]), model.fractions.copy()
        maps[commonest] += variant
        fractions[commonest] /= 2
        split = replace(model, maps=maps.astype(np.float32), fractions=np.append(fractions, fractions[commonest]))
        starts, site = [apart, split], self._site(self._source.without(best.model))
        if site is not None:
            local = self._local_start(site, model).at_size(model.size)
            starts.append(replace(apart, maps=np.concatenate([model.maps, local.maps]), support=local.support))
        return max((self._fit(start, 3 * thresholds.ROUNDS) for start in starts), key=lambda rated: rated.gain)

    def _most_symmetric(self, best: Rated) -> Rated:
        """The model under the largest subgroup that predicts as well."""
        model = best.model
        similar = model.similarities(self._source.read(np.sort(self._rows[:12]))) > thresholds.SIMILAR
        for subgroup in subgroups(model.group, np.flatnonzero(similar)):
            if model.group.order > len(subgroup) > len(model.subgroup) and np.isin(model.subgroup, subgroup).all():
                tied = self._held_out.rate(replace(model, subgroup=subgroup, leverage=None))
                if not best.beats(tied) or _negligible(tied, best):
                    return tied
        return best


def _commonest_first(model: WholeModel) -> WholeModel:
    order = np.argsort(-model.fractions, kind="stable")
    return replace(model, maps=model.maps[order], fractions=model.fractions[order], leverage=None)


def _negligible(simpler: Rated, richer: Rated) -> bool:
    return richer.gain - simpler.gain < min(thresholds.NEGLIGIBLE_NATS, thresholds.NEGLIGIBLE_FRACTION * richer.gain)
