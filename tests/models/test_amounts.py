from itertools import product

import numpy as np
import pytest
from scipy import special

from symstat import PointGroup
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.interface import Evidence
from symstat.models.priors.amounts import Amounts, correlations
from symstat.models.priors.motion import Motion

NEIGHBOURS = Copies.free(PointGroup.parse("C3"), np.array([50.0, 13.0, 21.0])).neighbours


def evidence_for(centred, rng, norm=6.0):
    vectors = rng.normal(size=(*centred.shape, 40)) + 0.4 * rng.normal(size=(len(centred), 1, 40))
    vectors *= np.sqrt(norm) / np.linalg.norm(vectors, axis=2, keepdims=True)
    images = np.einsum("nf,nfp->np", centred, vectors) + rng.normal(size=vectors[:, 0].shape)
    return Evidence.of_pairs(np.einsum("nfp,np->nf", vectors, images), vectors @ vectors.swapaxes(1, 2))


@pytest.mark.parametrize("maps", [1, 2])
def test_the_cavities_come_close_to_the_sum_over_all_configurations(maps):
    rng = np.random.default_rng(maps)
    prior = Amounts(rng.normal(0, 0.6, (4, maps)), rng.dirichlet(np.full(4, 3)), NEIGHBOURS)
    every = np.array(list(product(range(4), repeat=3)))
    centred = prior.centred[every].swapaxes(1, 2).reshape(len(every), -1)
    weights = prior.weights[every].prod(axis=1)
    evidence = evidence_for(centred[rng.choice(len(every), 300, p=weights)], rng)
    logs = evidence.scores @ centred.T - np.einsum("si,nij,sj->ns", centred, evidence.overlaps, centred) / 2
    logs, found = logs + np.log(weights), prior.posterior(evidence)
    assert np.abs(found.logs - special.logsumexp(logs, axis=1)).mean() < 0.05 * np.abs(found.logs).mean()
    assert np.abs(found.means - prior.mean.repeat(3) - special.softmax(logs, axis=1) @ centred).mean() < 0.04


def test_the_bond_between_neighbours_is_recovered():
    rng, true = np.random.default_rng(0), correlations(NEIGHBOURS, 0.6)
    evidence = evidence_for(rng.multivariate_normal(np.zeros(3), true / 4, 4000), rng)
    bond = Motion(np.full(2, 8.0), NEIGHBOURS).refitted(evidence).bond
    assert correlations(NEIGHBOURS, bond)[0, 1] == pytest.approx(true[0, 1], abs=0.06)


def test_a_one_sided_motion_gets_a_skewed_shape_and_its_maps_are_independent():
    rng = np.random.default_rng(0)
    places = np.abs(rng.normal(size=(4000, 3)))
    motion = Motion(np.full(2, 2.0), NEIGHBOURS).refitted(
        evidence_for((places - places.mean()) / places.std() / 2, rng)
    )
    assert motion.weights @ motion.places**3 == pytest.approx(1, abs=0.25)
    bent = Motion(motion.shape, NEIGHBOURS, bent=True, modes=2).amounts
    np.testing.assert_allclose(bent.covariance, np.eye(9) / 4, atol=1e-4)
