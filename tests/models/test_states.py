from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import special

from symstat import PointGroup
from symstat.imaging.simulation import random_states
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors import potts
from symstat.models.priors.calibration import calibrated
from symstat.models.priors.census import take_census
from symstat.models.priors.potts import Potts, moments_of

SITE = np.array([50.0, 13.0, 21.0])


def overlapping(states, shares, rng, norm=4.0, common=0.3):
    """Evidence from vectors for each (state, copy), all of which share a part."""
    count, size = len(states), len(shares) * states.shape[1]
    vectors = rng.normal(size=(count, size, 3 * size + 20))
    vectors += np.sqrt(common / (1 - common)) * rng.normal(size=(count, 1, vectors.shape[2]))
    vectors *= np.sqrt(norm) / np.linalg.norm(vectors, axis=2, keepdims=True)
    centred = np.concatenate([(states == k) - share for k, share in enumerate(shares, 1)], axis=1)
    images = np.einsum("nf,nfp->np", centred, vectors) + rng.normal(size=vectors[:, 0].shape)
    evidence = Evidence.of_pairs(
        np.einsum("nfp,np->nf", vectors, images).astype("f4"), np.float32(vectors @ vectors.swapaxes(1, 2))
    )
    return evidence, vectors, images


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(("symbol", "shares"), [("C5", [0.3]), ("C4", [0.3, 0.2])])
def test_posteriors_are_those_of_brute_force(monkeypatch, symbol, shares, sampled):
    rng, copies = np.random.default_rng(0), Copies.free(PointGroup.parse(symbol), SITE)
    count, kinds = len(copies), len(shares) + 1
    evidence, vectors, images = overlapping(rng.integers(kinds, size=(12, count)), shares, rng)
    prior = replace(
        Potts.independent(np.array(shares), copies.neighbours), coupling=1.2, by_count=rng.normal(size=count + 1)
    )
    every = np.array(list(product(range(kinds), repeat=count)))
    each = np.concatenate([every == k for k in range(1, kinds)], axis=1)
    misfits = ((images[:, None] - (each - np.repeat(shares, count)) @ vectors) ** 2).sum(axis=2)
    priors = np.append(0, prior.fields)[every].sum(axis=1) + prior.by_count[(every > 0).sum(axis=1)]
    priors += 0.6 * sum(every[:, a] == every[:, b] for a, b in np.argwhere(np.triu(copies.neighbours)))
    weights = special.softmax(priors - misfits / 2, axis=1)
    monkeypatch.setattr(potts, "_MOST_ENUMERATED", 0 if sampled else 1024)
    found, tolerance = moments_of(evidence, prior, sweeps=20000), 0.03 if sampled else 1e-4
    np.testing.assert_allclose(found.means, weights @ each, atol=tolerance)
    np.testing.assert_allclose(found.pairs, np.einsum("ns,si,sj->nij", weights, each, each), atol=tolerance)
    np.testing.assert_allclose(
        found.counts[:, 1], weights @ np.eye(count + 1)[(every == 1).sum(axis=1)], atol=tolerance
    )


@pytest.mark.parametrize(("symbol", "coupling"), [("C4", 0), ("C4", 1.5), ("C3", -1), ("C12", 0), ("C12", 1)])
def test_overlap_and_wrong_labels_do_not_pass_for_coupling(symbol, coupling):
    rng, copies = np.random.default_rng(1), Copies.free(PointGroup.parse(symbol), SITE)
    states = random_states(24000 // len(copies), copies.neighbours, 0.3, coupling, rng)
    evidence = overlapping(states, [states.mean()], rng)[0]
    census = take_census(
        evidence, replace(Potts.independent(np.array([0.4]), copies.neighbours), amplitude=0.8), copies
    )
    found = census.calibration
    assert abs(found.prior.coupling - coupling) < 3 * found.coupling_error < 0.35
    assert found.shares[1] == pytest.approx(states.mean(), abs=0.02) and found.prior.amplitude == pytest.approx(
        1, abs=0.05
    )
    assert (
        np.abs(census.counts[1] - np.bincount(states.sum(axis=1), minlength=len(copies) + 1) / len(states)).max() < 0.04
    )
    assert census.dispersion < 1.5 and found.prior.concerted_share == 0
    if coupling == 0:  # counting labels does see a coupling here
        labels = evidence.scores > np.quantile(evidence.scores, 0.7)
        assert np.corrcoef(labels[:, 0], labels[:, 1])[0, 1] > 0.2


@pytest.mark.parametrize(("symbol", "coupling", "state"), [("C3", 0, 1), ("C3", 0, 0), ("C4", 1, 1)])
def test_a_population_with_all_subunits_alike_does_not_pass_for_coupling(symbol, coupling, state):
    rng, copies = np.random.default_rng(4), Copies.free(PointGroup.parse(symbol), SITE)
    states = random_states(10000, copies.neighbours, 0.35, coupling, rng)
    states[rng.random(len(states)) < 0.3] = state
    evidence = overlapping(states, [states.mean()], rng, norm=16)[0]
    found = take_census(evidence, Potts.independent(np.array([0.4]), copies.neighbours), copies).calibration
    assert abs(found.prior.coupling - coupling) < 3 * found.coupling_error < 0.5
    assert found.prior.concerted_state == state and found.prior.concerted_share == pytest.approx(0.3, abs=0.05)


def test_the_error_of_the_coupling_is_its_scatter():
    rng, copies, scores = np.random.default_rng(2), Copies.free(PointGroup.parse("C4"), SITE), []
    for _ in range(40):
        states = rng.random((800, 4)) < 0.3
        found = calibrated(
            overlapping(states, [states.mean()], rng)[0], Potts.independent(np.array([0.3]), copies.neighbours), 9
        )
        scores.append(found.prior.coupling / found.coupling_error)
    assert 0.7 < np.std(scores) < 1.35 and abs(np.mean(scores)) < 0.5


def test_adjacent_and_opposite_are_told_apart():
    rng, copies = np.random.default_rng(3), Copies.free(PointGroup.parse("C4"), SITE)
    opposite = np.append(True, ~copies.neighbours[0, 1:])
    states = np.where(rng.random((3000, 1)) < 0.5, opposite, False)[
        np.arange(3000)[:, None], copies.seen_under[rng.integers(4, size=3000)]
    ]
    found = take_census(
        overlapping(states, [0.25], rng, 9)[0], Potts.independent(np.array([0.3]), copies.neighbours), copies
    )
    fractions = dict(zip(map(tuple, found.arrangements.patterns), found.arrangements.fractions))
    assert len(fractions) == 6 and fractions[tuple(opposite)] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(("symbol", "site", "count"), [("D3", SITE, 6), ("O", [3, 2, 80], 6), ("I2", [70, 4, 1], 30)])
def test_turning_a_particle_keeps_its_states_on_their_subunits(symbol, site, count):
    group, rng = PointGroup.parse(symbol), np.random.default_rng(0)
    copies = Copies.free(group, np.array(site, float))
    copies = copies.on_axis(15) or copies
    states = rng.integers(3, size=(5, len(copies)))
    mates, turned = copies.canonical(states)
    assert len(copies) == count
    for own, mate, shown in zip(states, mates, turned):
        gaps = np.linalg.norm(
            (copies.positions_angstrom @ group.matrices[mate].T)[:, None] - copies.positions_angstrom, axis=2
        )
        assert np.array_equal(shown, own[gaps.argmin(axis=1)])
        assert (copies.canonical(own[copies.seen_under])[1] == shown).all()
