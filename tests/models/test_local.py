import itertools
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scenes import GRID, raw_images, residuals_of
from scipy import special

from symstat import PointGroup
from symstat.imaging.projection import Projector
from symstat.models.em import fit_models, log_likelihoods
from symstat.models.interface import Serial
from symstat.models.local.copies import CopyModel, copy_evidence, copy_probabilities
from symstat.models.local.mates import fit_scale_and_occupancy
from symstat.models.local.model import LocalModel
from symstat.models.local.poses import assign_mates
from symstat.models.local.region import Region
from symstat.models.local.search import search_points
from symstat.models.local.sites import SiteSearch
from symstat.models.whole.final import _sought_again
from symstat.models.whole.search import Request

GROUP = PointGroup.parse("C4")


@pytest.fixture(scope="module")
def found():
    raw, _, site, seen_at = raw_images(GROUP, 800, occupancy=0.6)
    source, halves = residuals_of(raw, GROUP)
    (fitted,) = SiteSearch(Serial(), source, halves, search_points(GRID, GROUP), Region(GRID)).find().sites
    return source, fitted, site, seen_at, raw.poses


def test_the_whole_search_runs_on_arrays(found):
    source, fitted, site, seen_at, poses = found
    centre, bound = fitted.feature.template.centre * GRID.pixel_angstrom, np.isfinite(seen_at[:, 0])
    assert np.linalg.norm(GROUP.matrices @ site - centre, axis=1).min() < 6
    assert fitted.feature.occupancy == pytest.approx(bound.mean(), abs=0.05)
    mates = assign_mates(source, fitted, 0, (np.arange(800), np.arange(800) % 2 + 1))
    gaps = np.linalg.norm(poses @ GROUP.matrices[mates.operators] @ centre - seen_at, axis=1)
    assert (gaps[bound] < 15).mean() > 0.93


def test_log_likelihoods_are_those_of_whole_projections(found):
    source, feature, rows = found[0], found[1].feature, np.arange(100)
    model, (residuals, ctfs, poses) = pickle.loads(pickle.dumps(LocalModel(feature, 1))), source.read(rows)
    single, band = Projector(feature.template.in_particle(GROUP.matrices[:1]), GRID), model.band
    mates = np.stack([band.cut(single.project(poses @ operator) * ctfs) for operator in GROUP.matrices])
    explanations = np.concatenate([mates, 0 * mates[:1]]) - feature.occupancy * mates.mean(axis=0)
    logs = (np.abs(band.cut(residuals)) ** 2 - np.abs(band.cut(residuals) - explanations) ** 2).sum(axis=2)
    priors = np.array([feature.occupancy / 4] * 4 + [1 - feature.occupancy])
    expected, ours = special.logsumexp(logs, axis=0, b=priors[:, None]), log_likelihoods(Serial(), source, model, rows)
    assert expected.mean() > 1 and np.abs(ours - expected).mean() < 0.15 * np.abs(expected).mean()


@dataclass(frozen=True)
class Counting:
    """A model that only notes what the loop shows it."""

    seen: tuple = ()

    def gather(self, batches, own_set):
        return np.concatenate([batch.poses[:, 0, 0] for batch in batches])

    def updated(self, sums):
        return Counting((*self.seen, [np.concatenate(sums[start::2]) for start in (0, 1)]))


def test_the_loop_shows_each_model_two_disjoint_sets_of_its_own_part(found):
    source, parts = found[0], [np.arange(300), np.arange(300, 800)]
    labels = source.read(np.arange(800)).poses[:, 0, 0]
    for model, part in zip(fit_models(Serial(), source, [Counting()] * 2, parts, [100, 400]), parts):
        for (first, second), count in zip(model.seen, (100, 400)):
            assert len(first) == len(second) and sorted([*first, *second]) == sorted(labels[part[:count]])


@pytest.mark.parametrize("seed", range(3))
def test_scale_and_occupancy_are_recovered(seed):
    rng = np.random.default_rng(seed)
    scale, occupancy, norms = rng.uniform(0.7, 1.5), rng.uniform(0.2, 0.9), np.full((4000, 6), 9, "f4")
    present = np.eye(6)[rng.integers(6, size=4000)] * (rng.random((4000, 1)) < occupancy)
    scores = np.float32(9 * scale * present + rng.normal(0, 3, norms.shape))
    assert fit_scale_and_occupancy(scores, norms) == pytest.approx((scale, occupancy), abs=0.05)


def test_the_sampler_agrees_with_all_arrangements_of_overlapping_copies():
    positions, distribution = np.array([[0.0, 0], [1, 0], [6, 0]]), np.array([0.2, 0.4, 0.3, 0.1])
    overlap = np.exp(-((np.arange(40) / 4) ** 2) / 4)
    products, scores = 4 * np.exp(-((positions[:, :1] - positions[:, 0]) ** 2) / 4), np.array([1.5, 0.5, -0.5])
    model, states = CopyModel(1.0, distribution), np.array(list(itertools.product((0, 1), repeat=3)))
    centred, counts = states - model.mean / 3, states.sum(axis=1)
    logs = centred @ scores - np.einsum("si,ij,sj->s", centred, products, centred) / 2
    exact = special.softmax(logs + np.log(distribution[counts] / special.comb(3, counts))) @ states
    data = copy_evidence(np.tile(scores, (400, 1)), np.full((400, 3), 4.0), np.tile(positions, (400, 1, 1)), overlap)
    assert copy_probabilities(data, model, 0)[0].mean(axis=0) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("masked", [False, True])
def test_a_faint_site_is_sought_again_in_the_whole_half_sets_and_within_the_mask(found, masked):
    source, fitted = found[:2]
    centre, halves = fitted.feature.template.centre, [np.arange(0, 800, 2), np.arange(1, 800, 2)]
    astray = centre * (1 - 3.5 / np.linalg.norm(centre))
    faint = replace(fitted.finding, candidate=replace(fitted.finding.candidate, position=astray, z_score=4.0))
    mask = np.float32(GRID.distances_angstrom(3) < GRID.pixel_angstrom * np.linalg.norm(astray)) if masked else None
    again = _sought_again(Serial(), source, halves, replace(fitted, finding=faint), Request(32, mask=mask))
    gap = fitted.feature.template.gaps_to_copies(again.candidate.position[None], GROUP.matrices)[0]
    assert gap > 2.5 if masked else gap < 1.5
