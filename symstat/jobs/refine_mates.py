"""The mates from which `refine --relax` starts, where no earlier job vouches for those of the input."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from symstat.errors import InputError
from symstat.execution.workspace import Workspace
from symstat.io import ImageStacks, Particles
from symstat.jobs.relax import relax
from symstat.jobs.structures import Structure
from symstat.options import RefineOptions, RelaxOptions
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.rounds import Refinement
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)


def first_mates(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    structure: Structure,
    images: Images,
    halves: list[Alignment],
    options: RefineOptions,
) -> list:
    """The halves at their first mates, and whether those show any asymmetry.

    The input's mates stay if they do. Otherwise `relax` seeks them, and if it finds none they are drawn at random.
    """
    refinement = Refinement(work, images)
    if refinement.shows_asymmetry(refinement.start(halves)):
        return [halves, True]
    larger = PointGroup.parse(structure.relaxed_from or "")
    log.info("The input's mates show no asymmetric part, so they are sought as by `symstat relax`.")
    with work.section("relax"):
        found = relax(work, particles, stacks, larger, RelaxOptions(seed=options.seed, contrast=options.contrast))
    mates = np.random.default_rng(options.seed).integers(len(images.mates), size=len(particles))
    if found.summary.get("structures"):
        onto = _onto_given_axes(
            larger, found.summary["true_symmetry"], found.summary["standard_rotation"], structure.group
        )
        operators = larger.matrices[found.arrays["operators"]] @ onto
        mates[found.arrays["rows"]] = np.einsum("nij,gij->ng", operators, images.all_operators).argmax(axis=1) // len(
            images.symmetry
        )
    return [[replace(half, mates=mates[half.rows]) for half in halves], bool(found.summary.get("structures"))]


def _onto_given_axes(larger: PointGroup, symbol: str, rotation: np.ndarray, given: PointGroup) -> np.ndarray:
    """An operator that, after each pose, gives the structure that was found the `given` symmetry."""
    true = rotation.T @ PointGroup.parse(symbol).matrices @ rotation
    for operator in larger.matrices:
        if np.einsum("aij,bij->ab", given.matrices, operator.T @ true @ operator).max(axis=1).min() > 3 - 1e-6:
            return operator
    raise InputError(f"The particles are {symbol}, and not {given} on these axes. Refine them in {symbol}, or in C1.")
