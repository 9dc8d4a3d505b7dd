"""Plants features in a sample of the residuals, to find the smallest that the search would have found."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import joined, split
from symstat.models.held_out import Gains, HeldOut, held_out_gains, weigh_gains
from symstat.models.interface import Scheduler
from symstat.models.local import thresholds
from symstat.models.local.planting import Plant, detection_limit_kda, surface_sites
from symstat.models.local.probes import BlobProbe
from symstat.models.local.search import Candidate
from symstat.models.mass import density_per_kda
from symstat.models.source import Residuals


def measure_limit(
    run: Scheduler,
    source: Residuals,
    halves: list[np.ndarray],
    points: np.ndarray,
    significance: float,
    seed: int,
    least_z: float = 0.0,
) -> float | None:
    """The mass in kDa, at those of the (P, 3) searched points that lie on the particle's surface."""
    grid, volume, half_set = source.grid, source.symmetric.volume, sum(map(len, halves)) // 2
    rows = np.stack([half[: min(map(len, halves))] for half in halves], axis=1).ravel()[: thresholds.PLANTINGS]
    parts = split(rows, thresholds.PLANTINGS_PER_SITE)
    # A small set is used several times over, with other sites and decoys.
    parts = [np.sort(part) for part in parts] * -(-thresholds.PLANTINGS // len(rows))
    tasks = list(zip(range(len(parts)), parts, surface_sites(volume, grid, points, len(parts), seed)))

    def test(plant: Plant, count: int) -> HeldOut:
        chosen = tasks[: -(-count // len(parts[0]))]
        return weigh_gains(joined(run.map(partial(_test_planted, source, plant, seed), chosen, "Planting a feature")))

    def measure() -> float | None:
        power, per_kda = source.ctf_power(halves[0]), density_per_kda(volume, grid)
        return detection_limit_kda(test, source.surroundings, power, per_kda, half_set, significance, least_z)

    return run.checkpoint("limit", measure)


def _test_planted(source: Residuals, plant: Plant, seed: int, task: tuple[int, np.ndarray, np.ndarray]) -> Gains:
    (number, rows, site), surroundings = task, source.surroundings
    batch = source.read(rows)
    plant.add_to(*batch, site, source.group, source.grid)
    height = float(np.clip(plant.height, thresholds.FAINT_HEIGHT, 2 * thresholds.FAINT_HEIGHT))
    probe = BlobProbe(Candidate(site, plant.width, height, 0), source.group, surroundings)
    rng = np.random.default_rng([seed, number])
    return held_out_gains(*batch, source.symmetric, probe, surroundings.guarding_outline, rng)
