"""Keeps a job within its memory budget, by running fewer tasks at once."""

from __future__ import annotations

import logging
import os

from symstat.errors import InputError
from symstat.execution.executor import Executor
from symstat.imaging.grid import Grid

log = logging.getLogger(__name__)

_PROGRAM_BYTES = 400e6
_PARTICLE_BYTES = 2000
# Per working voxel: the main thread holds projection tables and sums; a task holds sums, and more wait their turn.
_SHARED_VOXEL_BYTES, _TASK_VOXEL_BYTES = 900, 150
_BATCH_BYTES = 80e6


def fit_to_budget(
    executor: Executor, particles: int, grid: Grid | None = None, largest_task_bytes: float = 0, shared_bytes: float = 0
) -> None:
    """Lower the thread count until the estimate for that many particles fits; refuse if one thread does not."""
    voxels = grid.size**3 if grid else 0
    shared = _PROGRAM_BYTES + _PARTICLE_BYTES * particles + _SHARED_VOXEL_BYTES * voxels + shared_bytes
    per_task = _BATCH_BYTES + max(_TASK_VOXEL_BYTES * voxels, largest_task_bytes)
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    budget = executor.memory_gb * 1e9 if executor.memory_gb else max(machine / 2, min(shared + per_task, machine))
    affordable = int((budget - shared) / per_task + 1e-9)
    if affordable < 1:
        raise InputError(
            f"This job needs about {(shared + per_task) / 1e9 + 0.05:.1f} GB, but its budget is {budget / 1e9:.1f} GB. "
            "Raise --memory, or ask for a coarser --resolution or, in classify, more --clusters."
        )
    if affordable < executor.threads:
        log.info(
            "The memory budget of %.1f GB allows %d of the %d threads.", budget / 1e9, affordable, executor.threads
        )
        executor.threads = affordable
