"""One search for a site: propose candidates on one half of the particles, and try them on the other."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from symstat.batches import summed
from symstat.models.blobs import blob_widths_pixels
from symstat.models.held_out import HeldOut
from symstat.models.interface import Scheduler
from symstat.models.judgement import FEW_IMAGES, NEIGHBOURS, Judgement, judge
from symstat.models.local import search, thresholds
from symstat.models.local.fit import Finding, fit_from_blob
from symstat.models.local.probes import BlobProbe
from symstat.models.local.search import Candidate
from symstat.models.source import Residuals
from symstat.models.surroundings import survey
from symstat.models.testing import held_out_test
from symstat.models.thresholds import SETTLED, SURVEYED_IMAGES


@dataclass(frozen=True)
class Search:
    """The (P, 3) points with the evidence at each, and the candidates that were tried."""

    points: np.ndarray
    evidence: np.ndarray
    findings: list[Finding]

    @property
    def best(self) -> Finding:
        return min(self.findings, key=lambda finding: finding.judgement.p_value)


@dataclass(frozen=True)
class Trials:
    """`halves` are shuffled rows. Candidates whose z-score is below `least_z`, or below `least_strength` times the
    root of the number of images, are not worth testing."""

    run: Scheduler
    source: Residuals
    halves: list[np.ndarray]
    significance: float
    seed: int
    least_z: float = 0.0
    least_strength: float = 0.0

    def search(self, points: np.ndarray, swap: bool = True) -> Search:
        """A failed search gets a second chance with the halves swapped, which every p-value pays for."""
        found = self._one_way(points)
        if swap and not self.least_strength and found.best.judgement.p_value >= self.significance:
            other = replace(self, halves=self.halves[::-1])._one_way(points)
            better = min(found, other, key=lambda one: one.best.judgement.p_value)
            return replace(better, findings=found.findings + other.findings)
        return found

    def _one_way(self, points: np.ndarray) -> Search:
        sums, searched = self._search_in_stages(points)
        candidates = [search.best_candidate(sums, points)]
        if self.source.surroundings.crowded or candidates[0].z_score > thresholds.RIVAL_Z:
            rival, sigma = search.safest_candidate(sums, points), blob_widths_pixels(self.source.grid)[-1]
            gap = np.linalg.norm(self.source.group.matrices @ rival.position - candidates[0].position, axis=1).min()
            candidates += [rival] * bool(gap > sigma)
        findings: list[Finding] = []
        for candidate in candidates:
            findings.append(self._try(candidate, searched, 2 * len(candidates)))
            if findings[-1].judgement.p_value < self.significance:
                break
        return Search(points, sums[0, 0, ..., :3].max(axis=(1, 2)), findings)

    def _search_in_stages(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """The sums, and how many images it took until a position was clear."""
        source, rows, sizes = self.source, self.halves[0], dict(thresholds.FIRST_STAGES)
        if self.least_strength:
            rows = rows[: max(int((thresholds.CLEAR_Z / self.least_strength) ** 2), min(sizes))]
        while max(sizes) < len(rows):
            sizes[2 * max(sizes)] = sizes[max(sizes)]
        stages = [
            [(batch, decoys) for batch in source.batches(rows[start:stop])]
            for start, (stop, decoys) in zip([0, *sizes], sizes.items())
            if start < len(rows)
        ]
        label, sums, searched = "Searching for more" if source.known else "Searching for a site", np.zeros(()), 0
        # One run of tasks for all stages, so that no worker waits at the end of each.
        tasks = [task for stage in stages for task in stage]
        with closing(self.run.map(partial(search_batch, source, points, self.seed), tasks)) as results:
            for stage in stages:
                sums = sums + summed(self.run.progress(islice(results, len(stage)), label, len(stage)))
                searched += sum(len(batch) for batch, _ in stage)
                clear = search.best_candidate(sums, points).z_score > thresholds.ENOUGH_Z
                if clear and search.safest_candidate(sums, points).z_score > thresholds.ENOUGH_OVER_PARTICLE_Z:
                    break
        return sums, searched

    def _try(self, candidate: Candidate, searched: int, tries: int) -> Finding:
        source, surroundings, rows = self.source, self.source.surroundings, self.halves[1]
        if candidate.z_score < max(self.least_z - 1, self.least_strength * np.sqrt(searched)):
            return Finding(candidate, searched, min(searched, len(rows)), 0.0, Judgement(1.0, 1.0))
        sigma = blob_widths_pixels(source.grid)[candidate.width]
        copies = source.group.order // len(source.group.stabiliser(candidate.position, 2 * sigma)) or 1
        judged = partial(judge, copies=copies, tries=tries, significance=self.significance)

        def settled(earlier: list[HeldOut], look: HeldOut) -> bool:
            judgement = judged([*earlier, look], surroundings)
            return judgement.order_shown and judgement.p_value < SETTLED * self.significance

        blob = BlobProbe(candidate, source.group, surroundings)
        looks = [held_out_test(self.run, source, blob, rows, searched, partial(settled, []), self.seed)]
        finding = Finding(candidate, searched, looks[0].count, looks[0].decoys, judged(looks, surroundings))
        promising = finding.z_score > max(thresholds.PROMISING_Z, self.least_z)
        if finding.judgement.order_shown or finding.judgement.cause == FEW_IMAGES or not promising:
            return finding
        (model,) = fit_from_blob(self.run, source, self.halves[:1], finding, None)
        tested = rows[: max(thresholds.MOST_TEMPLATE_IMAGES, searched // 2)]
        looks = [*looks, held_out_test(self.run, source, model, tested, searched, partial(settled, looks), self.seed)]
        judgement = judged(looks, surroundings)
        if judgement.cause == NEIGHBOURS:  # a clear tail far from the particle crowds the images all by itself
            rest = source.without(model.feature).read(np.sort(rows[:SURVEYED_IMAGES]))
            without = survey(*rest, source.symmetric, surroundings.poses_fit_noise)
            if not without.crowded or without.excess < thresholds.EXPLAINED_EXCESS * surroundings.excess:
                judgement = judged(looks, replace(surroundings, crowded=False))
        return replace(finding, judgement=judgement)


def search_batch(source: Residuals, points: np.ndarray, seed: int, task: tuple[np.ndarray, int]) -> np.ndarray:
    rows, decoys = task
    rng = np.random.default_rng([seed, rows[0]])
    return search.search_sums(*source.read(rows), source.group, source.surroundings, points, decoys, rng)
