"""Find sites one after another: search one half of the particles, test on the other, then fit the feature."""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from symstat.asymmetry import search
from symstat.asymmetry.held_out import held_out_gains, significance
from symstat.jobs.images import Images
from symstat.jobs.site_fit import Residuals, Site, fit_site, restored_site
from symstat.jobs.symmetric import summed
from symstat.jobs.workspace import Arrays, Workspace
from symstat.options import LocateOptions

log = logging.getLogger(__name__)

_SEARCH_STAGES = {750: 1, 1500: 1, 2500: 2, 5000: 3, 10000: 3, 20000: 3}  # particles so far: decoys for each
_LATER_SEARCH_LIMIT = 10000
_ENOUGH_Z = 10.0  # the search stops early once a place is this clear
_LATER_SITE_Z = 6.0  # what a first feature leaves behind must not pass for a second
_LATER_SITE_SHARE = 0.15


@dataclass(frozen=True)
class Findings:
    """The sites, and the first search and its test, whatever came of it."""

    sites: list[Site]
    first_search: Arrays


def find_sites(
    work: Workspace, source: Residuals, images: Images, points: np.ndarray, options: LocateOptions
) -> Findings:
    rng = np.random.default_rng(options.seed)
    halves = [rng.permutation(images.half(number)) for number in (1, 2)]
    group, searches = source.group, []
    sites: list[Site] = []
    for number in range(1, options.max_sites + 1):
        found = work.checkpoint(f"search-{number}", partial(_search_both_ways, work, source, halves, points, options))
        searches.append(found)
        if found["p_value"] >= options.significance or (sites and _is_remnant(found, searches[0])):
            break
        log.info("Site %d holds on particles that the search did not see: p = %.2g.", number, found["p_value"])
        fitted = work.checkpoint(f"site-{number}", partial(fit_site, work, source, halves, found, options))
        sites.append(restored_site(fitted, found, source))
        feature = sites[-1].feature
        gaps = np.linalg.norm(points[:, None] - group.matrices @ feature.template.centre, axis=2).min(axis=1)
        points = points[gaps > 0.6 * feature.template.radius]
        if sites[-1].copies.several or len(points) == 0:
            break
        source = replace(source, known=(*source.known, feature))
    return Findings(sites, searches[0])


def _is_remnant(found: Arrays, first: Arrays) -> bool:
    """Enough particles make any remnant significant, so its evidence per particle is weighed against the first's."""
    own, leading = (one["z_score"] / np.sqrt(one["tested"]) for one in (found, first))
    return bool(found["z_score"] < _LATER_SITE_Z or own < _LATER_SITE_SHARE * leading)


def _search_both_ways(
    work: Workspace, source: Residuals, halves: list[np.ndarray], points: np.ndarray, options: LocateOptions
) -> Arrays:
    """A faint first site gets a second chance with the halves swapped. Doubling the p-value pays for that."""
    found = _search(work, source, halves, points, options.seed)
    if not source.known and 2 * found["p_value"] >= options.significance:
        found = min(
            found, _search(work, source, halves[::-1], points, options.seed), key=lambda one: float(one["p_value"])
        )
    return {**found, "p_value": np.clip(2 * found["p_value"], 1e-300, 1)}


def _search(work: Workspace, source: Residuals, halves: list[np.ndarray], points: np.ndarray, seed: int) -> Arrays:
    candidate, sums, searched = _search_in_stages(work, source, halves[0], points, seed)
    tested = halves[1][:searched]
    z_score, p_value = 0.0, 1.0
    if not source.known or candidate.z_score > _LATER_SITE_Z - 1:
        task = partial(_test_batch, source, candidate, seed)
        z_score, p_value = significance(
            np.concatenate([*work.executor.map(task, source.batches(tested), "Testing it")])
        )
    values = {"position": candidate.position, "blob": candidate.blob, "points": points, "evidence": sums[0].max(axis=1)}
    values.update(z_score=z_score, p_value=p_value, searched=searched, tested=len(tested))
    return {name: np.asarray(value) for name, value in values.items()}


def _search_in_stages(
    work: Workspace, source: Residuals, rows: np.ndarray, points: np.ndarray, seed: int
) -> tuple[search.Candidate, np.ndarray, int]:
    """The best place, the sums behind it, and how many of the rows it took."""
    rows = rows[:_LATER_SEARCH_LIMIT] if source.known else rows
    stages = [
        [(batch, decoys) for batch in source.batches(rows[start:stop])]
        for start, (stop, decoys) in zip([0, *_SEARCH_STAGES], _SEARCH_STAGES.items())
        if start < len(rows)
    ]
    label = "Searching for more" if source.known else "Searching for a site"
    sums, searched = np.zeros((2, len(points), len(search.BLOBS))), 0
    # One run of tasks for all stages, so that no worker waits at the end of each.
    tasks = [task for stage in stages for task in stage]
    with closing(work.executor.map(partial(_search_batch, source, points, seed), tasks)) as results:
        for stage in stages:
            sums += summed(work.executor.progress(islice(results, len(stage)), label, len(stage)))
            searched += sum(len(batch) for batch, _ in stage)
            candidate = search.best_candidate(sums, points)
            if candidate.z_score > _ENOUGH_Z:
                break
    return candidate, sums, searched


def _search_batch(source: Residuals, points: np.ndarray, seed: int, task: tuple[np.ndarray, int]) -> np.ndarray:
    rows, decoys = task
    rng = np.random.default_rng([seed, rows[0]])
    return search.search_sums(*source.read(rows), source.grid, source.group, points, decoys, rng)


def _test_batch(source: Residuals, candidate: search.Candidate, seed: int, rows: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng([seed, rows[0]])
    return held_out_gains(*source.read(rows), source.symmetric, source.group, candidate, rng)
