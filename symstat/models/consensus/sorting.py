"""Sorts the particles into what symmetric particles can be: conformations, and images that fit none.

This comes before any search for asymmetry, which would otherwise take junk, wrong poses or a second conformation for
its find.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Sequence

import numpy as np
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.maps import contrast_sign, protein_body
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw, Whitened
from symstat.models.consensus import thresholds
from symstat.models.consensus.classes import DetailMixture, Match, SymmetricClass, best_classes, dots, symmetric_map
from symstat.models.consensus.likeness import likeness
from symstat.models.consensus.modes import ModeSearch
from symstat.models.consensus.nuisances import NUISANCES, SymmetricModel, estimate_prior_variances, fit_images
from symstat.models.consensus.peaks import two_peaks_nats
from symstat.symmetry import PointGroup
from symstat.workers import thread_map

UNFIT = 0


@dataclass(frozen=True)
class Sorter:
    """The classes, with the share and the detail of the images that each wins, under one model of the errors.

    `conformations` numbers the classes from 1, the largest first. One that is another protein or a wrong pose has 0.
    The conformations are `distinct` if images between them are rare, and otherwise steps of one that flexes.
    """

    classes: list[SymmetricClass]
    shares: np.ndarray
    mixtures: list[DetailMixture]
    errors: SymmetricModel
    conformations: np.ndarray
    distinct: bool = False

    def sort(self, images: Raw, half: int) -> np.ndarray:
        """(N,) the conformation of each image of one half set, 0 or 1; or UNFIT."""
        labels = self.labels([own.match(self.errors, images, half) for own in self.classes])
        return np.append(self.conformations, UNFIT)[labels]

    def labels(self, matches: Sequence[Match]) -> np.ndarray:
        """(N,) each image's class, or -1 if it does not fit that."""
        best = best_classes(matches, self.shares)
        fits = np.array([mixture.fits(own.detail, own.variance) for mixture, own in zip(self.mixtures, matches)])
        return np.where(fits[best, np.arange(len(best))], best, -1)


@dataclass(frozen=True)
class _State:
    """A sorter and the images that each of its classes was made of; and for each half set, its images' labels and
    their matches with each class."""

    sorter: Sorter
    members: list[np.ndarray]
    labels: list[np.ndarray]
    matches: list[list[Match]]

    def count(self, label: int) -> int:
        return sum(int((own == label).sum()) for own in self.labels)


class _Parent(NamedTuple):
    """The images and the half maps of a class that is being split."""

    members: np.ndarray
    half_maps: np.ndarray


class Sorting:
    """Learns a sorter from the images of both half sets, which are held in memory."""

    def __init__(self, halves: Sequence[Raw], grid: Grid, group: PointGroup, seed: int, threads: int = 1) -> None:
        self._halves, self._grid, self._group, self._threads = halves, grid, group, threads
        self._rng, self._total = np.random.default_rng(seed), sum(len(half.poses) for half in halves)
        self._least = max(thresholds.LEAST_CLASS, thresholds.LEAST_CLASS_SHARE * self._total)

    def learn(self) -> tuple[Sorter, list[np.ndarray]]:
        """The sorter, and what it makes of these images."""
        state = self._settled([np.zeros(len(half.poses), int) for half in self._halves])
        if self._group.order > 1:  # without symmetry, a second class may be the very feature that is sought
            state = self._with_splits(self._with_unfit_classes(state))
        sorter = self._named(state)
        return sorter, [np.append(sorter.conformations, UNFIT)[own] for own in state.labels]

    def _with_unfit_classes(self, state: _State) -> _State:
        """What fits no class may have a map of its own."""
        while state.count(-1) >= self._least and (count := len(state.sorter.classes)) < thresholds.MOST_CLASSES - 1:
            grown = self._settled([np.where(own < 0, count, own) for own in state.labels], state)
            if len(grown.sorter.classes) <= count:
                break
            state = grown
        return state

    def _with_splits(self, state: _State) -> _State:
        label = 0
        while label < (count := len(state.sorter.classes)) < thresholds.MOST_CLASSES:
            apart = self._split(state, label) if self._conformations(state)[label] != UNFIT else None
            if apart is not None:
                labels = [own.copy() for own in state.labels]
                for own, leaving in zip(labels, apart):
                    own[np.flatnonzero(own == label)[leaving]] = count
                grown = self._settled(
                    labels, state, _Parent(state.members[label], state.sorter.classes[label].half_maps)
                )
                if len(grown.sorter.classes) > count:
                    state = grown
                    continue
            label += 1
        return state

    def _split(self, state: _State, label: int) -> list[np.ndarray] | None:
        if state.count(label) < 3 * thresholds.LEAST_CLASS:
            return None
        fits = [matches[label].fit for matches in state.matches]
        halves = [
            Whitened(fit.residuals[own == label], fit.ctfs[own == label], fit.poses[own == label])
            for fit, own in zip(fits, state.labels)
        ]
        grid, volume = self._grid, state.sorter.classes[label].opposite[0].volume
        gaps = ndimage.distance_transform_edt(~protein_body(volume * contrast_sign(volume, grid), grid))
        support = soft_edge(gaps * grid.pixel_angstrom, 25 + 2 * grid.pixel_angstrom, 2 * grid.pixel_angstrom)
        return ModeSearch(halves, volume, support, grid, self._group).split(self._rng)

    def _settled(self, labels: list[np.ndarray], before: _State | None = None, parent: _Parent | None = None) -> _State:
        """Maps from the labels and labels from the maps, in turn. A class that dwindles is dropped."""
        state = before
        for _ in range(thresholds.MOST_ROUNDS):
            sizes = np.minimum(*(np.bincount(own + 1, minlength=thresholds.MOST_CLASSES + 1)[1:] for own in labels))
            kept = [label for label, size in enumerate(sizes) if 2 * size >= self._least or label == sizes.argmax()]
            members = [np.concatenate(labels) == label for label in kept]
            state = self._round(members, state, parent)
            labels = state.labels
            if all(_alike(own, np.concatenate(labels) == label) for label, own in enumerate(members)):
                break
        assert state is not None
        return state

    def _round(self, members: list[np.ndarray], before: _State | None, parent: _Parent | None) -> _State:
        """`members` marks each class's images, of both half sets end to end. One that has hardly changed is kept."""
        old = [] if before is None else list(zip(before.members, before.sorter.classes, zip(*before.matches)))
        kept = [next((own for own in old if _alike(own[0], chosen)), None) for chosen in members]
        classes = [own[1] if own else self._class_of(chosen, parent) for own, chosen in zip(kept, members)]
        if before is None or (len(members) == 1 and not kept[0]):
            errors = self._errors(classes[0], np.flatnonzero(members[0][: len(self._halves[0].poses)]))
        else:
            errors = before.sorter.errors

        def matched(half: int) -> list[Match]:
            return [
                own[2][half] if own else new.match(errors, self._halves[half], half) for own, new in zip(kept, classes)
            ]

        matches, shares = thread_map(matched, [0, 1], self._threads), np.sum(members, axis=1) + 1.0
        best, mixtures = np.concatenate([best_classes(own, shares) for own in matches]), []
        for label, pair in enumerate(zip(*matches)):
            detail = np.concatenate([own.detail for own in pair])[best == label]
            variance = np.concatenate([own.variance for own in pair])[best == label]
            mixtures.append(DetailMixture.fitted(detail, variance) if len(detail) > 1 else DetailMixture())
        sorter = Sorter(classes, shares, mixtures, errors, np.arange(len(classes)) + 1)
        members = [own[0] if own else chosen for own, chosen in zip(kept, members)]
        return _State(sorter, members, [sorter.labels(own) for own in matches], matches)

    def _class_of(self, members: np.ndarray, parent: _Parent | None) -> SymmetricClass:
        def half_map(task: tuple[Raw, np.ndarray]) -> np.ndarray:
            spectra, ctfs, poses = (values[task[1]] for values in task[0])
            return symmetric_map(weighted(spectra, ctfs), ctfs**2, poses, self._grid, self._group)

        tasks = list(zip(self._halves, np.split(members, [len(self._halves[0].poses)])))
        whole = parent.half_maps if parent and parent.members[members].mean() > 0.5 else None
        return SymmetricClass.of(np.array(thread_map(half_map, tasks, self._threads)), self._grid, self._threads, whole)

    def _errors(self, largest: SymmetricClass, rows: np.ndarray) -> SymmetricModel:
        """The noise and the priors of the nuisances, from some of the largest class's images in the first half."""
        images, grid = [own[rows[: thresholds.CALIBRATION_PARTICLES]] for own in self._halves[0]], self._grid
        floor = thresholds.NOISE_FLOOR * grid.shell_means((np.abs(images[0]) ** 2).mean(axis=0))
        residuals = images[0] - weighted(largest.opposite[0].project(images[2]), images[1])
        power = np.maximum(grid.shell_means((np.abs(residuals) ** 2).mean(axis=0)), floor)
        noise = np.sqrt(np.maximum(power, 1e-4 * power.mean()))[grid.shells].astype(np.float32)
        model = SymmetricModel(largest.opposite[0], noise, np.full(NUISANCES, 1e-30))
        return replace(model, prior_variances=estimate_prior_variances(fit_images(model, *images).products))

    def _conformations(self, state: _State) -> np.ndarray:
        """Each class's number, or UNFIT."""
        classes, grid = state.sorter.classes, self._grid
        if len(classes) == 1:
            return np.ones(1, int)
        whitened = state.matches[0][0].fit.ctfs
        weights = np.sqrt(grid.shell_means((whitened**2).mean(axis=0)) / np.maximum(np.arange(grid.size // 2), 1))
        by_size = sorted(range(len(classes)), key=lambda label: -state.count(label))
        powers = [np.median(1 / own.variance) for own in state.matches[0]]
        main = next(label for label in by_size if powers[label] >= thresholds.WEAKER * max(powers) / 2)
        numbers, accepted = np.zeros(len(classes), int), [main]
        for label in by_size:
            if label != main and state.count(label) >= self._least:
                found = [
                    likeness(classes[own].half_maps, classes[label].half_maps, weights, grid, self._group)
                    for own in accepted
                ]
                misplaced = any(
                    own.moved > max(thresholds.SAME_MAP, own.in_place + thresholds.MOVED_BETTER) for own in found
                )
                akin = found[0].in_place > thresholds.SAME_POSE and max(found[0][:2]) > thresholds.SAME_PROTEIN
                akin = akin or found[0].holds_first > thresholds.CONTAINED
                if akin and found[0].strength > thresholds.WEAKER and not misplaced:
                    accepted.append(label)
        numbers[accepted] = np.arange(len(accepted)) + 1
        return numbers

    def _named(self, state: _State) -> Sorter:
        numbers = self._conformations(state)
        pairs = combinations(np.flatnonzero(numbers), 2)
        distinct = numbers.max() > 1 and all(self._are_two(state, *pair) for pair in pairs)
        return replace(state.sorter, conformations=numbers, distinct=distinct)

    def _are_two(self, state: _State, first: int, second: int) -> bool:
        """Whether, on the line from one class's map to the other's, the particles lie at two places and not between."""
        places, variances = [], []
        for half, (labels, matches) in enumerate(zip(state.labels, state.matches)):
            rows, (start, end) = np.isin(labels, (first, second)), (matches[own] for own in (first, second))
            gap = [state.sorter.classes[own].opposite[half].project(start.fit.poses[rows]) for own in (first, second)]
            step = weighted(gap[1] - gap[0], start.fit.ctfs[rows])
            variances.append(1 / (dots(step, step) + 1e-30))
            places.append((end.log_likelihoods - start.log_likelihoods)[rows] * variances[-1])
        place, labels = np.concatenate(places), np.concatenate(state.labels)
        won = labels[np.isin(labels, (first, second))]
        ends = np.array([np.median(place[won == own]) for own in (first, second)])
        return two_peaks_nats(place, np.concatenate(variances), ends) > thresholds.TWO_PEAKS_NATS


def _alike(members: np.ndarray, others: np.ndarray) -> bool:
    return bool((members != others).sum() <= thresholds.SETTLED_SHARE * members.sum())
