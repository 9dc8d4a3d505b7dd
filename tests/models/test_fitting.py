"""The evidence by each of its three ways, the one-copy prior, the update and the filter."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scenes import GRID, lumps, noisy, one_copy_model, one_mate, raw_images, residuals_of, source_with
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.batches import joined
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.resample import rotated_map, sum_of_copies
from symstat.imaging.spectra import InMemory, Whitened
from symstat.models.evidence.binned import BinnedImages
from symstat.models.evidence.interface import Evidence
from symstat.models.evidence.projections import PADDING, chunks
from symstat.models.evidence.single import single_term_evidence
from symstat.models.fitting.images import Binned
from symstat.models.fitting.model import Expected
from symstat.models.fitting.supports import ball
from symstat.models.fitting.synchronise import synchronised
from symstat.models.fitting.wiener import Agreement
from symstat.models.priors.one_copy import OneCopy
from symstat.models.priors.states import States
from symstat.models.scheduling import Serial
from symstat.models.search.symmetry import Tying

SITE = np.array([70.0, 30.0, 50.0])
BLOB = np.float32(np.exp(-(GRID.distances_angstrom(3, SITE) ** 2) / 700))


def binned_evidence(model, batch):
    return joined(model.binned_evidence(chunk) for chunk in chunks(batch, model.band, model.group))


@pytest.mark.parametrize("repeats", [0, 1, 12], ids=["single", "binned", "crowded"])
def test_posteriors_are_those_of_brute_force(repeats):
    rng, group = np.random.default_rng(repeats), PointGroup.parse("D3")
    model = one_copy_model(lumps(rng, 2) / 200, group, (0.5, 0.3))
    batch = noisy(0, Rotation.random(12, random_state=rng).as_matrix().repeat(repeats or 1, axis=0), rng)
    seen = np.array(
        [Projector(own, GRID, PADDING).project(batch.poses @ g) for own in model.maps for g in group.matrices]
    )
    priors = np.append(model.prior.fractions.repeat(6) / 6, 0.2)
    seen = np.concatenate([seen, 0 * seen[:1]]) - np.tensordot(priors[:-1], seen, 1)
    logs = (np.abs(batch.residuals) ** 2 - np.abs(batch.residuals - seen) ** 2).sum(axis=2).T + np.log(priors)
    single = single_term_evidence(batch, model.band, model.projectors, model.copies)
    found = model.prior.posterior(binned_evidence(model, batch) if repeats else single)
    np.testing.assert_allclose(found.means, special.softmax(logs, axis=1)[:, :-1], atol=1e-3)
    np.testing.assert_allclose(found.logs, special.logsumexp(logs, axis=1), atol=1e-2)


@pytest.mark.parametrize(("symbol", "size"), [("D3", 32), ("D3:C3", 20), ("O:D2", 24)])
def test_single_images_give_the_evidence_of_binned_ones(symbol, size):
    rng, group = np.random.default_rng(0), PointGroup.parse(symbol.split(":")[0])
    kept = PointGroup.parse(symbol).matrices if ":" in symbol else group.matrices[:1]
    subgroup = np.sort(np.abs(kept[:, None] - group.matrices).max(axis=(2, 3)).argmin(axis=1))
    model = one_copy_model(lumps(rng, 2) / 200, group, (0.5, 0.3)).tied_to(subgroup).at_size(size)
    batch = noisy(0, Rotation.random(9, random_state=rng).as_matrix(), rng)
    batch = batch._replace(ctfs=np.float32(rng.normal(size=(9, 16)))[:, GRID.shells])
    single, binned = (
        single_term_evidence(batch, model.band, model.projectors, model.copies),
        binned_evidence(model, batch),
    )
    for name in ("scores", "norms", "shared"):
        np.testing.assert_allclose(getattr(single, name), getattr(binned, name), atol=2e-3)


def test_patches_give_the_evidence_of_whole_projections():
    rng, group = np.random.default_rng(0), PointGroup.parse("C4")
    model = one_copy_model(BLOB[None] / 60, group, (0.6,), ball(GRID, SITE, 90)).at_size(24)
    source = source_with(BLOB / 60, one_mate(100, group, rng), group, rng)
    batch = source.read(np.arange(100))
    patched, whole = pickle.loads(pickle.dumps(model)).evidence(source, batch), binned_evidence(model, batch)
    assert model.patched and whole.norms.mean() > 4
    for name in ("scores", "norms", "shared"):
        ours, theirs = getattr(patched, name), getattr(whole, name)
        assert np.abs(ours - theirs).mean() < 0.12 * np.abs(theirs).mean(), name


def test_what_a_model_expects_is_taken_out_of_the_images():
    rng, group = np.random.default_rng(0), PointGroup.parse("D3")
    volume = lumps(rng)[0] / 20
    source, rows = source_with(volume, one_mate(200, group, rng), group, rng), np.arange(200)
    rest = source.without(Expected(one_copy_model(volume[None], group), source))
    before, after = (np.mean(np.abs(own.read(rows).residuals) ** 2) - 1 for own in (source, rest))
    assert before > 0.1 and abs(after) < 0.1 * before


def test_tying_by_the_overlaps_is_tying_the_maps():
    rng, group = np.random.default_rng(0), PointGroup.parse("D3")
    volume = lumps(rng)[0] / 60
    images = Binned(Serial(), source_with(volume, one_mate(200, group, rng), group, rng), np.arange(200))
    model, three_fold = one_copy_model(volume[None], group, (0.8,)), np.arange(3)
    tying = Tying(images, model)
    np.testing.assert_allclose(tying.rated(three_fold).logs, images.rate(model.tied_to(three_fold)).logs, atol=0.02)
    copies = np.array([rotated_map(volume, operator) for operator in group.matrices])
    kept = (copies[:3].mean(axis=0) - copies.mean(axis=0)).var() / (volume - copies.mean(axis=0)).var()
    assert tying.similarities[three_fold].mean() == pytest.approx(kept, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_fraction_is_recovered_whatever_the_scale_of_the_map(seed):
    rng = np.random.default_rng(seed)
    scale, fraction, norms = rng.uniform(0.7, 1.5), rng.uniform(0.25, 0.9), np.full((4000, 6), 9, "f4")
    present = np.eye(6)[rng.integers(6, size=4000)] * (rng.random((4000, 1)) < fraction)
    scores = np.float32(9 * scale * (present - present.mean()) + rng.normal(0, 3, norms.shape))
    evidence = Evidence.of_single_terms(scores, norms, norms[..., None] / 6)
    assert OneCopy(np.array([0.5]), 6, True).refitted(evidence).fractions[0] == pytest.approx(fraction, abs=0.04)


@pytest.mark.parametrize("prior", ["one copy", "states"])
def test_one_update_fits_the_map_and_the_share_under_either_prior(prior):
    group, rng = PointGroup.parse("C5"), np.random.default_rng(0)
    volume, support = BLOB * (1 + 3 * lumps(rng)[0]) / 200, ball(GRID, SITE, 75)
    start = one_copy_model(BLOB[None] / 400, group, (0.9,), support)
    if prior == "states":
        amounts = rng.random((2000, 5)) < 0.3
        start = replace(start, prior=States.independent(np.array([0.45]), start.copies.moved_to(SITE)))
    else:
        amounts = one_mate(2000, group, rng) * (np.arange(2000) % 5 < 2)[:, None]
    fitted = Binned(Serial(), source_with(volume, amounts, group, rng), np.arange(2000)).fit(start, 6)
    assert fitted.prior.mean[0] == pytest.approx(amounts.mean(), rel=0.15)
    assert np.linalg.norm(fitted.maps[0] - volume) < 0.45 * np.linalg.norm(volume)


def test_the_filter_keeps_what_is_local_and_drops_the_noise_elsewhere():
    rng = np.random.default_rng(0)
    signal = 10 * lumps(rng)[0] * (GRID.distances_angstrom(3, np.array([60, 0, 0])) < 45)
    pair = signal + rng.normal(size=(2, *signal.shape))
    filtered = Agreement(pair, ball_mask(GRID), GRID)
    assert np.linalg.norm(filtered.mean() - signal) < 0.55 * np.linalg.norm(signal)
    assert filtered.degrees_of_freedom < 0.1 * signal.size


def test_the_filter_of_a_site_gives_back_a_map_without_noise_in_its_place():
    support = np.float32(GRID.distances_angstrom(3, np.array([60, -20, 35])) < 45)
    signal = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=support.shape), 1.5, mode="wrap")
    filtered = Agreement(np.stack([signal, signal]), support, GRID)
    for volume in (filtered.mean(), *filtered.each()):
        assert np.abs(volume - signal * support).max() < 0.02 * signal.std()


def test_a_structure_between_the_mates_is_brought_into_step():
    rng, group = np.random.default_rng(0), PointGroup.parse("C5")
    truth = lumps(rng) / 70
    truth -= sum_of_copies(truth[0], group.matrices, np.full(5, 0.2))
    images = Binned(Serial(), source_with(truth[0], one_mate(1500, group, rng), group, rng), np.arange(1500))
    right, wrong = one_copy_model(truth, group), one_copy_model(-truth, group)
    found = synchronised(wrong, images.chunks(wrong.band), rng)
    best, before, after = (images.rate(model).gain for model in (right, wrong, found))
    assert before < 0.7 * best and after > 0.93 * best


@pytest.mark.parametrize("symbol", ["C2", "C5", "D3", "T", "I2"])
def test_binned_images_show_what_their_shared_pose_would(symbol):
    group, rng = PointGroup.parse(symbol), np.random.default_rng(0)
    source = residuals_of(raw_images(group, 60, occupancy=0)[0], group)[0]
    projector, poses = Projector(ndimage.gaussian_filter(lumps(rng)[0], 1), GRID), source.read(np.arange(60)).poses
    spectra = projector.project(poses)
    source = replace(source, images=InMemory(Whitened(spectra, np.ones(spectra.shape, "f4"), poses)))
    binned = BinnedImages.of(Serial(), source, rng.permutation(60))
    for frames, least in ((binned.bins.fine, 0.95), (binned.bins.coarse, 0.88)):
        mates = np.stack([projector.project(frames[binned.views] @ operator) for operator in group.matrices])
        fits = (mates.conj() * binned.data).real.sum(axis=2) / np.linalg.norm(mates, axis=2)
        assert (fits.max(axis=0) / np.linalg.norm(binned.data, axis=1)).min() > least


@pytest.mark.parametrize("symbol", ["C5", "D3", "T"])
def test_binned_images_get_the_mates_of_their_own_poses(symbol):
    group, rng = PointGroup.parse(symbol), np.random.default_rng(0)
    maps, rows, amounts = lumps(rng) / 20, rng.permutation(80), one_mate(80, group, rng)
    some = Binned(Serial(), source_with(maps[0], amounts, group, rng), rows).part(rows[::-2])
    assert np.array_equal(
        some.by_mate(one_copy_model(maps, group))[:, 0].argmax(axis=1), amounts[some.rows].argmax(axis=1)
    )


def test_the_sum_of_copies_is_that_of_spline_rotations():
    volume, operators = lumps(np.random.default_rng(0))[0], PointGroup.parse("C5").matrices[:3]
    volume, weights = ndimage.gaussian_filter(volume, 0.7), np.array([1, -0.5, 2])
    expected = sum(weight * rotated_map(volume, operator) for weight, operator in zip(weights, operators))
    assert np.linalg.norm(sum_of_copies(volume, operators, weights) - expected) < 0.03 * np.linalg.norm(expected)


def test_a_poor_map_is_fitted_until_it_settles():
    rng, group = np.random.default_rng(3), PointGroup.parse("C5")
    source = source_with(BLOB / 120, one_mate(2400, group, rng), group, rng)
    fitted, unseen = (Binned(Serial(), source, rows) for rows in np.split(np.arange(2400), 2))
    blended = 0.52 * BLOB + 0.48 * rotated_map(BLOB, group.matrices[1])
    start = replace(one_copy_model(blended[None] / 240, group, (1.0,)), support=ball(GRID, SITE, 130))
    brief, settled, long = (
        unseen.rate(own).gain for own in (fitted.fit(start, 2), fitted.settled(start, ""), fitted.fit(start, 20))
    )
    assert brief < 0.9 * long < 0.95 * settled
