"""Plants features in a sample of the residuals, to find the smallest that the search would have found."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import joined, split
from symstat.models.evidence.blobs import Blob
from symstat.models.evidence.residuals import Residuals
from symstat.models.fitting.mass import density_per_kda
from symstat.models.scheduling import Scheduler
from symstat.models.search.parts import Parts
from symstat.models.search.planting import PLANTINGS, Plant, detection_limit_kda, surface_sites
from symstat.models.search.region import Region
from symstat.models.search.request import Request
from symstat.models.search.scan import FAINT_HEIGHT
from symstat.models.testing.probes import BlobProbe
from symstat.models.testing.statistics import Gains, HeldOut, held_out_gains, weigh_gains

_PLANTINGS_PER_SITE = 100


def measure_limit(run: Scheduler, source: Residuals, searched: Parts, request: Request) -> float | None:
    """Return the mass in kDa, at those of the searched points that lie on the particle's surface."""
    grid, volume, seed = source.grid, source.symmetric.volume, request.seed
    points = (request.region or Region(grid)).points_to_search(source.group)
    rows = np.concatenate([searched.fitting, searched.choosing, searched.testing])[:PLANTINGS]
    parts = split(rows, _PLANTINGS_PER_SITE)
    # A small set is used several times over, with other sites and decoys.
    parts = [np.sort(part) for part in parts] * -(-PLANTINGS // len(rows))
    tasks = list(zip(range(len(parts)), parts, surface_sites(volume, grid, points, len(parts), seed)))

    def test(plant: Plant, count: int) -> HeldOut:
        chosen = tasks[: -(-count // len(parts[0]))]
        return weigh_gains(joined(run.map(partial(_test_planted, source, plant, seed), chosen, "Planting a feature")))

    def measure() -> float | None:
        power, per_kda = source.ctf_power(rows), density_per_kda(volume, grid)
        counts = len(searched.fitting[: request.scanned]), len(searched.testing)
        return detection_limit_kda(
            test, source.surroundings, power, per_kda, *counts, request.significance, request.least_z
        )

    return run.checkpoint("limit", measure)


def _test_planted(source: Residuals, plant: Plant, seed: int, task: tuple[int, np.ndarray, np.ndarray]) -> Gains:
    (number, rows, site), surroundings = task, source.surroundings
    batch = source.read(rows)
    plant.add_to(*batch, site, source.group, source.grid)
    height = float(np.clip(plant.height, FAINT_HEIGHT, 2 * FAINT_HEIGHT))
    probe = BlobProbe(Blob(site, plant.width, height), source.group, surroundings, decoys=4)
    rng = np.random.default_rng([seed, number])
    return held_out_gains(*batch, source.symmetric, probe, surroundings.guarding_outline, rng)
