"""The poses of one structure: the rounds on the whole particle, those within a mask, and which images fit."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from symstat.batches import batch_size
from symstat.execution.records import RecordFile
from symstat.execution.workspace import Workspace
from symstat.imaging.projection import Projector
from symstat.imaging.spectra import Raw
from symstat.models.consensus.classes import DetailMixture
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.denoising import guess_of
from symstat.refinement.focus import followed_by, rest_of, without_rest
from symstat.refinement.rounds import Rated, Refinement, State, last_shell
from symstat.refinement.search import details

log = logging.getLogger(__name__)

_TASK_BATCHES = 8


@dataclass(frozen=True)
class Refined:
    """The best `state`, whether the rounds `converged`, and for each half set which of its images `fit` the map."""

    state: State
    converged: bool
    fit: list[np.ndarray]

    @property
    def fitting(self) -> list[Alignment]:
        return [half.take(own) for half, own in zip(self.state.halves, self.fit)]


def refine_poses(work: Workspace, images: Images, halves: list[Alignment], mask: np.ndarray | None) -> Refined:
    whole = Refinement(work, images)
    state, converged = whole.converge(whole.start(halves), "round", partial(_tell, images))
    fit = work.checkpoint("fit", partial(_fitting, work, whole, state))
    if mask is None:
        return Refined(state, converged, fit)
    log.info("Refining within the mask, with the rest of the particle subtracted.")
    file = work.records(Raw, len(images.grid.indices))
    work.checkpoint("subtracted", partial(_store_parts, work, whole, state, mask, file))
    part = Refinement(work, replace(images, reader=file, mates=images.mates[:1]), mask)
    start = part.start([Alignment.as_given(half.rows, half.magnifications) for half in state.halves])
    focused, converged = part.converge(start, "focused", partial(_tell, images))
    work.discard(file)
    halves = [*map(followed_by, state.halves, focused.halves)]
    number = state.number + focused.number
    return Refined(replace(state, halves=halves, number=number, error_degrees=focused.error_degrees), converged, fit)


def _tell(images: Images, rated: Rated) -> None:
    reached = [f"{images.grid.field_angstrom / last_shell(own, 0.5):.1f} A" for own in rated.agreements]
    asymmetric = f", and in the asymmetric part at {reached[1]}" if len(reached) > 1 and rated.state.number else ""
    log.info("After %d rounds, the FSC falls to 0.5 at %s%s.", rated.state.number, reached[0], asymmetric)


def _tasks(images: Images, half: Alignment) -> list[Alignment]:
    return half.batches(_TASK_BATCHES * batch_size(images.grid.size))


def _fitting(work: Workspace, whole: Refinement, state: State) -> list[np.ndarray]:
    """Each half set is judged by its own map."""
    found = []
    for half, reference in zip(state.halves, whole.references(*whole.denoised(state))):
        rated = np.concatenate([*work.map(partial(details, whole.images, reference), _tasks(whole.images, half))])
        found.append(DetailMixture.fitted(*rated.T).fits(*rated.T))
    return found


def _store_parts(work: Workspace, whole: Refinement, state: State, mask: np.ndarray, file: RecordFile[Raw]) -> None:
    images, (found, state) = whole.images, whole.denoised(state)
    for number, half in enumerate(state.halves):
        guess = guess_of(found, number, images.grid_of(state.size), len(images.mates))
        task = partial(_store_part, images, rest_of(guess, mask, images.grid.pixel_angstrom), file)
        list(work.map(task, _tasks(images, half), "Subtracting"))


def _store_part(images: Images, rest: Projector, file: RecordFile[Raw], alignment: Alignment) -> None:
    for batch in alignment.batches(batch_size(images.grid.size)):
        file.write(batch.rows, without_rest(images, rest, batch))
