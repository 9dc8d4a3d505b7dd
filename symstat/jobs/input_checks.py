"""What every job has to say about its particles before it starts, and the warnings that a result keeps."""

from __future__ import annotations

import logging
import threading
from contextlib import contextmanager
from typing import Iterator

import numpy as np

from symstat.io import Particles, labels
from symstat.io.priors import without_unmovable_priors

log = logging.getLogger(__name__)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread = threading.get_ident()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread and not getattr(record, "passing", False):
            self.messages.append(record.getMessage())


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """All that this thread logs as a warning, but for what is marked as `passing`, which is no matter of the result."""
    collector, logger = _Collector(), logging.getLogger("symstat")
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)


def ready_to_move(particles: Particles, sorts: bool = False, goes_on: bool = False) -> Particles:
    """Without the columns that a choice of new mates would make wrong, or a job that `sorts` the particles anew.

    They stay for a job that `goes_on` from them.
    """
    stale = [label for label in labels.OF_CHOSEN_MATES if label in particles.table and not goes_on]
    if stale:
        log.warning(
            "An earlier job chose these particles' mates, and this job chooses them anew. Its output is no longer "
            "aligned on that feature, and leaves out %s. To go on with the earlier mates, use the earlier file.",
            ", ".join(stale),
        )
    particles = without_unmovable_priors(particles)
    if labels.HALF_SET in particles.table and len(particles) > 1 and np.ptp(particles.half_sets) == 0:
        log.warning(
            "All particles are in one half set, which would leave a refinement's other half empty. %s is left out, so "
            "that the next program splits them itself.",
            labels.HALF_SET,
        )
        stale.append(labels.HALF_SET)
    return particles.without([*stale, *(labels.OF_SORTING if sorts and not goes_on else ())])
