"""The first step of every image job: does the symmetry lie on the axes that the poses assume?"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from symstat.batches import batch_size, sample_of, split
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.spectra import Raw
from symstat.io import ImageStacks, Particles
from symstat.io.cryosparc import explicit_symbol
from symstat.io.writing import with_alignment
from symstat.jobs.images import StackBatch, half_sets_of, read_raw
from symstat.models.axes.check import FrameCheck, check_frame
from symstat.models.axes.frame import Frame
from symstat.models.axes.search import AxisSearch, Candidate
from symstat.options import MAX_OPERATORS
from symstat.results.describe_input import describe_candidates, describe_frame
from symstat.results.summaries import FrameSummary
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_SIZE = 48
_CHECKED_PARTICLES, _ALIGNED_PARTICLES = 3000, 10000  # give the axes to about 0.2 and 0.1 degrees
_LEAST_PER_HALF = 10


@dataclass(frozen=True)
class Framed:
    """The particles with their poses on the axes of `group`, and the check that put them there.

    `candidates` are all the groups that were weighed, if none was given.
    """

    particles: Particles
    group: PointGroup
    check: FrameCheck = field(default_factory=FrameCheck)
    candidates: list[Candidate] | None = None

    def summary(self) -> FrameSummary:
        summary = describe_frame(self.check)
        if self.candidates is not None:
            summary["candidates"] = describe_candidates(self.candidates)
            summary["symmetry"], summary["symmetry_description"] = self.group.symbol, self.group.description
        return summary


def checked(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    grid: Grid,
    group: PointGroup,
    seed: int,
    may_fail: bool = False,
) -> Framed:
    """A small error of the axes is corrected. A large one, or a wrong group, is only named, unless it `may_fail`."""

    def run() -> FrameCheck:
        search = _search(work, particles, stacks, grid, _CHECKED_PARTICLES, seed)
        return FrameCheck() if search is None else check_frame(search, group, grid.pixel_angstrom)

    check = work.checkpoint("frame", run) if 1 < group.order <= MAX_OPERATORS else FrameCheck()
    if check.fitting_symbol and may_fail:
        check = FrameCheck()
    elif check.fitting_symbol:
        log.warning("The particles do not have the symmetry %s on these axes. %s", group, remedy(check))
    elif check.moved:
        log.warning(
            "The axes of %s lie %.1f degrees and %.1f A from where the poses put them. That is corrected in all poses "
            "and maps of the result.",
            *(group, check.frame.tilt_degrees, check.frame.offset_angstrom),
        )
    return Framed(_moved(particles, check.frame) if check.moved else particles, group, check)


def aligned(
    work: Workspace, particles: Particles, stacks: ImageStacks, grid: Grid, wanted: PointGroup | None, seed: int
) -> Framed:
    """The particles on RELION's standard axes of the group that they have, or of the `wanted` one."""

    def run() -> list[Candidate]:
        search = _search(work, particles, stacks, grid, _ALIGNED_PARTICLES, seed)
        found = [] if search is None else search.candidates(wanted)
        return [search.polished(found[0]), *found[1:]] if search is not None and found else []

    candidates = [] if wanted is not None and wanted.order == 1 else work.checkpoint("axes", run)
    if not candidates or not (wanted or candidates[0].shown):
        log.info("The particles have no symmetry.")
        return Framed(particles, PointGroup.parse("C1"), FrameCheck(), candidates)
    best = candidates[0]
    log.info("Symmetry %s, which holds to %.2f.", best.group.description, best.holds)
    if not best.shown:
        log.warning("%s holds only to %.2f, at best. The particles hardly have that symmetry.", best.group, best.holds)
    # From here on, a bare symbol means RELION's axes, whichever program refined the particles.
    moved = replace(_moved(particles, best.frame), source="relion")
    return Framed(moved, best.group, FrameCheck(best, best.frame), candidates)


def remedy(check: FrameCheck) -> str:
    if check.fitting_symbol != "C1":
        return f"{check.fitting_symbol} fits. Run again with symmetry {explicit_symbol(check.fitting_symbol or '')}."
    if check.elsewhere is not None:
        return f"They have {check.elsewhere.group} on other axes. Run `symstat align` first, or leave out the symmetry."
    return "No other symmetry was found either. Check that they were refined with this one; `symstat align` ranks all."


def _moved(particles: Particles, frame: Frame) -> Particles:
    shifts = particles.magnified((particles.poses @ frame.centre_angstrom)[:, :2])
    return with_alignment(particles, particles.poses @ frame.rotation.T, particles.origins_angstrom - shifts)


def _search(
    work: Workspace, particles: Particles, stacks: ImageStacks, grid: Grid, count: int, seed: int
) -> AxisSearch | None:
    """On a coarse sample of both half sets; None if they have too few images."""
    coarse, half_sets = Grid(min(_SIZE, grid.size), grid.field_angstrom), half_sets_of(particles, seed)
    rows = sample_of(np.arange(len(particles)), count, seed)
    work.require_shared(stacks.files[0])
    batches = [StackBatch.of(particles, stacks, own, None) for own in split(rows, batch_size(coarse.size))]
    parts, usable = zip(*work.map(partial(read_raw, coarse), batches, "Checking the axes"))
    images = [np.concatenate(column) for column in zip(*parts)]
    chosen = [np.concatenate(usable) & (half_sets[rows] == number) for number in (1, 2)]
    if min(own.sum() for own in chosen) < _LEAST_PER_HALF:
        return None
    return AxisSearch([Raw(*(column[own] for column in images)) for own in chosen], coarse, work.threads)
