"""Maps from the poses and poses from the maps, for each half set by itself, until the half maps gain no more."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, Iterator, Sequence

import numpy as np

from symstat.batches import batch_size, joined
from symstat.imaging.grid import Grid
from symstat.imaging.resample import crop_map
from symstat.models.scheduling import Scheduler
from symstat.refinement import shells, thresholds
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.denoising import Denoised, denoised, guess_of
from symstat.refinement.fsc import clear_beyond, shared_shell
from symstat.refinement.half_maps import parts_of
from symstat.refinement.prior import PosePrior, scatter
from symstat.refinement.reference import Reference
from symstat.refinement.search import Fitted, Reach, align

_TASK_BATCHES = 8  # the map travels with each task
_LEAST_SIZE = 24


@dataclass(frozen=True)
class State:
    """Both `halves` after `number` rounds, each with its prior; and the size at which to make their maps.

    `jumps` is the share of the poses that far starts have just improved, and `error_degrees` their median standard
    error. The asymmetric part's first `shared_shell` shells are all that the halves have in common.
    """

    halves: list[Alignment]
    size: int
    priors: list[PosePrior]
    number: int = 0
    jumps: float = 0.0
    error_degrees: float = 0.0
    shared_shell: int = 0


@dataclass(frozen=True)
class Rated:
    """A state, and the FSC of each part of its half maps."""

    state: State
    agreements: list[np.ndarray]


@dataclass(frozen=True)
class Refinement:
    """Of one structure. With a `mask` on the images' grid, only what lies within it counts."""

    run: Scheduler
    images: Images
    mask: np.ndarray | None = None

    def start(self, halves: Sequence[Alignment]) -> State:
        size = self._size_for(self.images.grid.field_angstrom / thresholds.FIRST_ANGSTROM)
        return State(list(halves), size, [PosePrior()] * 2)

    def shows_asymmetry(self, state: State) -> bool:
        """Whether the mates that came in give both halves the same asymmetric part."""
        parts = parts_of(self.run, self.images, state.halves, state.size)
        found = shells.products(*(shells.transform(own.asymmetric) for own in parts if own.asymmetric is not None))
        floor = (
            thresholds.INTERPOLATION_ERROR * shells.products(*(shells.transform(own.symmetric) for own in parts)).cross
        )
        return clear_beyond((found.cross - floor) / (found.power + 1e-30), 2, 0.4 / len(self.images.symmetry))

    def converge(self, state: State, name: str, tell: Callable[[Rated], None]) -> tuple[State, bool]:
        """The best state, and whether the poses have settled: the rounds gained no more, and left them in one place."""
        best, idle = None, 0
        while True:
            rated, following = self.run.checkpoint(f"{name}-{state.number}", partial(self._round, state, best, idle))
            tell(rated)
            best, idle = self._judged(rated, best, idle)
            if following is None:
                settled = idle >= thresholds.PATIENCE and not _wandering(rated.state)
                return replace(best.state, error_degrees=rated.state.error_degrees), settled
            state = following

    def _judged(self, rated: Rated, best: Rated | None, idle: int) -> tuple[Rated, int]:
        """The best so far, and for how many rounds that has hardly changed."""
        # The mates that came in were chosen with both halves, so their maps do not compete.
        if best is None or (self.images.relaxed and rated.state.number == 1):
            return rated, 0
        gain = _gain(rated.agreements, best.agreements)
        return (
            rated if gain > 0 else best,
            0 if gain > thresholds.LEAST_GAIN or rated.state.jumps > thresholds.MANY_JUMPS else idle + 1,
        )

    def _round(self, state: State, best: Rated | None, idle: int) -> list:
        """The state's rating, and the next state unless this is the last."""
        found, state = self.denoised(state)
        rated = Rated(state, [part.agreement for part in found])
        if self._judged(rated, best, idle)[1] >= thresholds.PATIENCE or state.number == thresholds.MOST_ROUNDS:
            return [rated, None]
        # One half's reference at a time, as its volume may be large.
        references, outcomes = self.references(found, state), []
        for number in (0, 1):
            outcomes.append(self._aligned(next(references), state, number))
        halves, priors, fitted, sizes = map(list, zip(*outcomes))
        size, both = self._size_for(min(1.2 * last_shell(found[0].agreement) + 2, 0.75 * max(sizes))), joined(fitted)
        jumps, error = float(both.jumped.mean()), float(np.degrees(np.median(both.errors_radians)))
        return [rated, State(halves, size, priors, state.number + 1, jumps, error, state.shared_shell)]

    def _aligned(self, reference: Reference, state: State, number: int) -> tuple[Alignment, PosePrior, Fitted, int]:
        """One half set after a round; and the size of the finest band that it used."""
        half, prior, jumps = state.halves[number], state.priors[number], state.jumps
        if state.number == 0:
            prior, jumps = self._first_prior(reference, half.sample(thresholds.SAMPLE))
        learning = state.number < (thresholds.LEARNING_ROUNDS if self.images.relaxed else 2)
        # A symmetric refinement leaves poses that only the asymmetric part can show to be far off.
        far = jumps > thresholds.LEAST_JUMPS or (self.images.relaxed and prior.fixed and learning and state.number > 0)
        search = partial(
            align,
            self.images,
            reference,
            prior,
            Reach.FAR if far else Reach.MATES,
            not learning and (self.images.relaxed or not far),
        )
        tasks = half.batches(_TASK_BATCHES * batch_size(reference.sizes[-1]))
        label = f"Round {state.number + 1}, half {number + 1}"
        moved, fitted = map(joined, zip(*self.run.map(search, tasks, label)))
        contrasts = np.clip(moved.contrasts / max(np.median(moved.contrasts), 0.1), 0.1, 2)
        return (
            replace(moved, contrasts=contrasts),
            prior.fitted(fitted.curvatures, fitted.pulls),
            fitted,
            reference.sizes[-1],
        )

    def _first_prior(self, reference: Reference, sample: Alignment) -> tuple[PosePrior, float]:
        """And the share of the poses that far starts improve."""
        near = align(self.images, reference, PosePrior(), Reach.NOTHING, False, sample)[1]
        far = align(replace(self.images, choosing=False), reference, PosePrior(), Reach.FAR, False, sample)[1]
        prior = PosePrior(fixed=scatter(near.curvatures, near.pulls) < thresholds.FITTED_SCATTER)
        return prior.fitted(far.curvatures, far.pulls), float(far.jumped.mean())

    def denoised(self, state: State) -> tuple[list[Denoised], State]:
        """The parts of the half maps. Before the first round, the state's size grows until it holds them."""
        images, grid = self.images, self.images.grid_of(state.size)
        parts = parts_of(self.run, images, state.halves, state.size)
        count, asymmetric = state.size // 2, [own.asymmetric for own in parts if own.asymmetric is not None]
        if state.number == 0 and asymmetric:
            images_per_half = len(state.halves[0]) * len(images.symmetry)
            count = shared_shell(shells.products(*map(shells.transform, asymmetric)), images_per_half, grid) + 1
            state = replace(state, shared_shell=count - 1)
        orders = len(images.all_operators if images.relaxed else images.symmetry), len(images.symmetry)
        found = denoised(parts, grid, orders, self._mask_on(grid), count)
        larger = self._size_for(0.75 * state.size)
        if state.number == 0 and found[0].agreement[-3:].mean() > 0.5 and larger > state.size:
            return self.denoised(replace(state, size=larger))
        return found, state

    def references(self, found: Sequence[Denoised], state: State) -> Iterator[Reference]:
        """Of each half in turn."""
        size = min(self._size_for(max(last_shell(part.factors) for part in found) + 2), state.size)
        for number, half in enumerate(state.halves):
            yield Reference.of(
                guess_of(found, number, self.images.grid_of(size), len(self.images.mates)), self.images, half
            )

    def _mask_on(self, grid: Grid) -> np.ndarray | None:
        return None if self.mask is None else crop_map(self.mask, self.images.grid.pixel_angstrom, grid).clip(0, 1)

    def _size_for(self, shell: float) -> int:
        """A size that has that shell, and a quick FFT."""
        return min(max(8 * int(np.ceil(shell / 4)), _LEAST_SIZE), self.images.grid.size, thresholds.LARGEST_SIZE)


def _wandering(state: State) -> bool:
    """Whether the poses have left the input's, though the map is too blurred to fix them anywhere else."""
    moved = np.median(joined(state.halves).turns_degrees)
    return bool(min(moved, state.error_degrees) > thresholds.VAGUE_DEGREES)


def last_shell(curve: np.ndarray, level: float = 0.1) -> int:
    """The last of three shells in a row above the level."""
    above = np.convolve(curve > level, np.ones(3), "valid") == 3
    return int(np.flatnonzero(above)[-1]) + 2 if above.any() else 2


def _gain(new: Sequence[np.ndarray], old: Sequence[np.ndarray]) -> float:
    """The relative growth of the information that the halves share, summed over the parts of the map."""
    count = min(len(new[0]), len(old[0]))
    now, before = (
        np.arctanh(np.clip([own[:count] for own in curves], -0.99, 0.999)) @ np.arange(count) ** 2
        for curves in (new, old)
    )
    return float(((now - before) / (np.maximum(before, 0) + 0.1 * abs(before[0]) + 1e-9)).sum())
