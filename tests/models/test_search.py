"""The one search, on arrays."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import GRID, lumps, one_mate, source_with

from symstat import PointGroup
from symstat.imaging.spectra import InMemory
from symstat.jobs.explore import route
from symstat.models.evidence.copies import Copies
from symstat.models.fitting.model import Model
from symstat.models.fitting.supports import ball
from symstat.models.priors.motion import Motion
from symstat.models.scheduling import Serial
from symstat.models.search import search as searching
from symstat.models.search.form import FormSearch
from symstat.models.search.kinds import FEATURE, KINDS, STATES, STRUCTURE
from symstat.models.search.parts import PartImages, Parts
from symstat.models.search.request import Request
from symstat.models.testing.held_out import HeldOutTest
from symstat.models.testing.judgement import NEIGHBOURS

GROUP, COUNT = PointGroup.parse("C5"), 1600
SITE = np.array([80.0, 20.0, 40.0])
BLOB = np.float32(np.exp(-(GRID.distances_angstrom(3, SITE) ** 2) / 600)) / 50


def images_of(truth):
    rng = np.random.default_rng(0)
    volume, amounts = {
        "none": (BLOB, np.zeros((COUNT, 5))),
        "feature": (BLOB, one_mate(COUNT, GROUP, rng) * (rng.random((COUNT, 1)) < 0.7)),
        "structure": (lumps(rng)[0] / 40, one_mate(COUNT, GROUP, rng)),
        "states": (BLOB, rng.random((COUNT, 5)) < 0.3),
        "pair": (BLOB, rng.random((COUNT, 5)).argsort(axis=1) < 2),
        "variation": (lumps(rng)[0] / 120, rng.normal(size=(COUNT, 5))),
    }[truth]
    source = source_with(volume, amounts, GROUP, rng)
    return PartImages(Serial(), source, Parts.of(np.split(np.arange(COUNT), 2)))


def searched(truth, kinds, **more):
    return searching.search(Serial(), images_of(truth), Request(kinds, **more))


@pytest.mark.parametrize(
    ("truth", "job"),
    [("none", "relax"), ("feature", "locate"), ("structure", "relax"), ("states", "subunits"), ("variation", "relax")],
)
def test_explore_routes_each_kind_to_its_job(truth, job):
    outcome = searched(truth, KINDS, faint_allowed=True)
    assert route(outcome, conformations=False) == (truth, job) and outcome.referral is None
    assert route(outcome, conformations=True)[0] == (truth if outcome.found else "conformations")
    if truth == "none":  # it may only say that nothing was found after it has tried each kind
        assert {entry.kind for entry in outcome.entries} == {kind.name for kind in KINDS}


@pytest.mark.parametrize("own", [FEATURE, STATES])
@pytest.mark.parametrize("truth", [FEATURE, STRUCTURE, STATES], ids=lambda kind: kind.name)
def test_a_referral_is_the_best_row_with_its_own_test(own, truth):
    outcome = searched(truth.name, [own])
    assert (outcome.referral and outcome.referral.job) == (None if own is truth else truth.job)
    assert outcome.winner is None or outcome.winner.entry.kind == own.name
    if outcome.referral:
        assert outcome.referral.p_value < 0.01 and outcome.referral.p_value != outcome.judgement.p_value


@pytest.mark.parametrize(("cause", "job"), [("", "subunits"), (NEIGHBOURS, None)])
def test_a_row_that_leads_by_the_neighbours_overrules_no_finding(monkeypatch, cause, job):
    images, screened = images_of("states"), searching._Search._screened
    search = searching._Search(Serial(), images, Request([FEATURE]))
    assert search.outcome().referral.job == "subunits"
    search._source = replace(images.source, surroundings=replace(images.source.surroundings, crowded=True))
    monkeypatch.setattr(searching._Search, "_screened", lambda *given: replace(screened(*given), cause=cause))
    referral = search._referral(search._chosen(), found=True)
    assert (referral and referral.job) == job


def test_the_third_part_is_read_only_to_test_the_winner_once(monkeypatch):
    images, read, tests, test = images_of("states"), [], [], HeldOutTest.of

    class Watched:
        def read(self, rows):
            read.extend(rows)
            return images.source.images.read(rows)

    def watched_test(self, *arguments, **named):
        if self.rows is images.parts.testing:
            tests.append(np.intersect1d(read, self.rows))
        return test(self, *arguments, **named)

    monkeypatch.setattr(HeldOutTest, "of", watched_test)
    watched = PartImages(Serial(), replace(images.source, images=Watched()), images.parts)
    assert searching.search(Serial(), watched, Request(KINDS)).found
    assert len(tests) == 1 and len(tests[0]) == 0
    assert not np.intersect1d(watched.fitting.rows, watched.choosing.rows).size


def test_a_mask_elsewhere_hides_a_feature():
    def within(centre):
        return np.float32(GRID.distances_angstrom(3, np.array(centre)) < 45)

    finding = searched("feature", KINDS, mask=within(GROUP.matrices[2] @ SITE)).finding
    assert np.linalg.norm(finding.position_angstrom - GROUP.matrices[2] @ SITE) < 12
    ghost = searched("feature", KINDS, mask=within([20, 0, -110])).finding
    assert ghost is None or ghost.rated.gain < finding.rated.gain / 10


def test_the_recipe_for_a_new_prior_works():
    manual = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    recipe, before = {"__name__": __name__}, list(KINDS)
    try:
        exec(re.search(r"## Adding a prior.*?```python\n(.*?)```", manual, re.DOTALL)[1], recipe)
        alone, among_all = (searched("pair", kinds) for kinds in ([recipe["PAIR"]], KINDS))
    finally:
        KINDS[:] = before
    assert alone.found and alone.referral is None
    assert max(alone.entries, key=lambda entry: entry.gain_nats).kind == "pair"
    assert among_all.found and "pair" in {entry.kind for entry in among_all.entries}
    assert np.linalg.norm(GROUP.matrices @ SITE - alone.finding.position_angstrom, axis=1).min() < 12


@pytest.mark.parametrize("modes", [1, 2])
def test_a_second_mode_is_more_than_what_further_fitting_gives_the_path(modes):
    rng, rows = np.random.default_rng(modes), np.arange(COUNT)
    slopes = [np.float32(np.gradient(BLOB, axis=axis)) for axis in range(2)]
    source = source_with(slopes[0] / 2, rng.normal(size=(COUNT, 5)), GROUP, rng)
    if modes == 2:
        first = source.read(rows)
        second = source_with(slopes[1] / 2, rng.normal(size=(COUNT, 5)), GROUP, rng).read(rows)
        both = first._replace(residuals=(first.residuals + second.residuals) / np.float32(np.sqrt(2)))
        source = replace(source, images=InMemory(both))
    images, copies = PartImages(Serial(), source, Parts.of(np.split(rows, 2))), Copies.free(GROUP, SITE)
    prior = Motion(np.full(2, 8.0), copies.neighbours)
    too_faint = images.choosing.rate(Model.of(slopes[0][None] / 4, prior, copies, ball(GRID, SITE, 70), GRID))
    found = FormSearch(Serial(), images, too_faint, 0)._one_more_mode(too_faint)[0]
    assert found.model.prior.modes == modes
