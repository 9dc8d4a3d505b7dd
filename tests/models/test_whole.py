from dataclasses import replace

import numpy as np
import pytest
from scenes import GRID, raw_images, residuals_of
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import ball_mask
from symstat.imaging.resample import rotated_map, sum_of_copies
from symstat.imaging.spectra import InMemory, Whitened
from symstat.models.interface import Serial
from symstat.models.whole.binned import BinnedImages
from symstat.models.whole.filtering import Agreement
from symstat.models.whole.model import WholeModel
from symstat.models.whole.regions import own_symmetry
from symstat.models.whole.search import Request, StructureSearch, searched_images, training_and_held_out
from symstat.models.whole.slices import chunks
from symstat.models.whole.synchronise import synchronised
from symstat.models.whole.thresholds import PADDING
from symstat.models.whole.training import Binned
from symstat.models.whole.verdict import search_and_decide

ALONE, INSIDE = np.zeros(1, int), np.float32(GRID.distances_angstrom(3) < 120)


def lumps(rng, count=1):
    return np.float32([ndimage.gaussian_filter(rng.normal(size=INSIDE.shape), 1) * INSIDE for _ in range(count)])


def noisy(spectra, poses, rng):
    noise = GRID.to_spectra(rng.normal(size=(len(poses), 32, 32)) / 32)
    return Whitened((spectra + noise).astype("c8"), np.ones(noise.shape, "f4"), poses)


@pytest.mark.parametrize("repeats", [1, 4], ids=["exact", "binned"])
def test_posteriors_are_those_of_brute_force(repeats):
    rng, group = np.random.default_rng(repeats), PointGroup.parse("D3")
    maps, fractions = lumps(rng, 2) / 200, np.array([0.5, 0.3])
    batch = noisy(0, Rotation.random(12, random_state=rng).as_matrix().repeat(repeats, axis=0), rng)
    seen = np.array(
        [Projector(volume, GRID, PADDING).project(batch.poses @ g) for volume in maps for g in group.matrices]
    )
    priors = np.append(fractions.repeat(6) / 6, 0.2)
    seen = np.concatenate([seen, 0 * seen[:1]]) - np.tensordot(priors[:-1], seen, 1)
    logs = (np.abs(batch.residuals) ** 2 - np.abs(batch.residuals - seen) ** 2).sum(axis=2).T + np.log(priors)
    posteriors, totals = WholeModel(maps, fractions, True, ALONE, INSIDE, GRID, group).weigh(batch)
    np.testing.assert_allclose(posteriors, special.softmax(logs, axis=1), atol=1e-3)
    np.testing.assert_allclose(totals, special.logsumexp(logs, axis=1), atol=1e-2)


def test_the_filter_keeps_what_is_local_and_drops_the_noise_elsewhere():
    rng = np.random.default_rng(0)
    signal = 10 * lumps(rng)[0] * (GRID.distances_angstrom(3, np.array([60, 0, 0])) < 45)
    pair = signal + rng.normal(size=(2, *signal.shape))
    filtered = Agreement(pair, ball_mask(GRID), GRID)
    assert np.linalg.norm(filtered.mean() - signal) < 0.55 * np.linalg.norm(signal)
    assert filtered.degrees_of_freedom < 0.1 * signal.size


def test_a_structure_between_the_mates_is_brought_into_step():
    rng, group = np.random.default_rng(0), PointGroup.parse("C5")
    truth, poses = lumps(rng) / 70, Rotation.random(1500, random_state=rng).as_matrix()
    copies = np.array([rotated_map(truth[0], operator) for operator in group.matrices])
    truth = truth - copies.mean(axis=0)
    batch = noisy(Projector(truth[0], GRID).project(poses), poses @ group.matrices[rng.integers(5, size=1500)], rng)
    right = WholeModel(truth, np.ones(1), False, ALONE, INSIDE, GRID, group)
    found = synchronised(replace(right, maps=-truth), [batch], rng)
    best, before, after = (model.log_likelihoods(batch).mean() for model in (right, replace(right, maps=-truth), found))
    assert before < 0.7 * best and after > 0.93 * best


def test_a_ring_of_twelve_on_a_five_fold_is_named_and_random_lumps_are_not():
    grid, group, rng = Grid(48, 240.0), PointGroup.parse("C5"), np.random.default_rng(0)

    def difference(centres):
        def blobs(points):
            return sum(np.exp(-(grid.distances_angstrom(3, point) ** 2) / 50) for point in points)

        return np.array([blobs(centres) - blobs(np.concatenate(centres @ group.matrices)) / 5] * 2)

    angles = np.arange(12) * np.pi / 6
    ring = np.stack([45 * np.cos(angles), 45 * np.sin(angles), np.full(12, 60)], axis=1)
    part = own_symmetry(difference(ring), grid, group, 1)
    assert (part.fold, part.axis_fold) == (12, 5) and part.position_angstrom == pytest.approx([0, 0, 60], abs=6)
    assert own_symmetry(difference(rng.normal([0, 0, 60], 25, (6, 3))), grid, group, 1) is None


@pytest.mark.parametrize("start_degrees", [0, 10, 20])
def test_a_wide_ring_keeps_its_own_axis_although_its_rim_is_nearer_to_others(start_degrees):
    grid, group = Grid(64, 360.0), PointGroup.parse("I2")
    axis, angles = group.axes[0][0], np.radians(start_degrees + 30 * np.arange(12))
    across = np.linalg.svd(axis[None])[2][1:]
    ring = 100 * axis + 55 * np.stack([np.cos(angles), np.sin(angles)], axis=1) @ across
    volume = sum(np.exp(-(grid.distances_angstrom(3, point) ** 2) / 50) for point in ring)
    part = own_symmetry(np.array([volume] * 2), grid, group, 1)
    assert {group.nearest_axis(point)[1] for point in ring} <= {2, 3}
    assert (part.fold, part.axis_fold) == (12, 5) and part.position_angstrom == pytest.approx(100 * axis, abs=6)


@pytest.mark.parametrize(("spread", "kind"), [(0, "none"), (1, "variation")])
def test_gaussian_variation_is_never_an_ordered_structure(spread, kind):
    group, rng = PointGroup.parse("C3"), np.random.default_rng(0)
    raw = raw_images(group, 1200, occupancy=0)[0]
    mode = Projector(lumps(rng)[0] / 2, GRID)
    change = sum(mode.project(raw.poses @ operator) * rng.normal(0, spread, (1200, 1)) for operator in group.matrices)
    source = residuals_of(raw._replace(spectra=(raw.spectra + change).astype("c8")), group)[0]
    training, held_out = training_and_held_out(np.arange(1200), 0)
    images = searched_images(Serial(), source, training, held_out)
    assert search_and_decide(Serial(), source, images, training, held_out, Request(32))[1].kind == kind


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


def source_with(maps, present, group, rng):
    """Images that hold the map where `present`, at a random mate, which is returned too."""
    source, mates = (
        residuals_of(raw_images(group, len(present), occupancy=0)[0], group)[0],
        rng.integers(group.order, size=len(present)),
    )
    poses = source.read(np.arange(len(present))).poses
    spectra = Projector(maps[0], GRID).project(poses @ group.matrices[mates]) * present[:, None]
    return replace(source, images=InMemory(noisy(spectra, poses, rng))), mates


@pytest.mark.parametrize("symbol", ["C5", "D3", "T"])
def test_binned_images_get_the_mates_of_their_own_poses(symbol):
    group, rng = PointGroup.parse(symbol), np.random.default_rng(0)
    maps, rows = lumps(rng) / 20, rng.permutation(80)
    source, mates = source_with(maps, np.ones(80), group, rng)
    some = Binned(Serial(), source, rows).part(rows[::-2])
    found = some.by_mate(WholeModel(maps, np.ones(1), False, ALONE, INSIDE, GRID, group))
    assert np.array_equal(found[:, 0].argmax(axis=1), mates[some.rows])


def test_a_share_is_fitted_until_it_holds_still():
    group, rng = PointGroup.parse("C5"), np.random.default_rng(0)
    maps, present = lumps(rng) / 90, np.arange(2000) % 5 < 2
    maps -= sum_of_copies(maps[0], group.matrices, np.full(5, 0.2))
    images = Binned(Serial(), source_with(maps, present, group, rng)[0], np.arange(2000))
    start = WholeModel(maps / 2, np.array([0.9]), True, ALONE, INSIDE, GRID, group)
    assert images.fit(start, 2).fractions[0] > 0.55
    assert images.settle(start).fractions[0] == pytest.approx(0.4, abs=0.05)


def test_the_sum_of_copies_is_that_of_spline_rotations():
    volume, operators = lumps(np.random.default_rng(0))[0], PointGroup.parse("C5").matrices[:3]
    volume, weights = ndimage.gaussian_filter(volume, 0.7), np.array([1, -0.5, 2])
    expected = sum(weight * rotated_map(volume, operator) for weight, operator in zip(weights, operators))
    assert np.linalg.norm(sum_of_copies(volume, operators, weights) - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("parts", [1, 2])
def test_a_stalled_template_gives_way_to_a_map_of_its_site_unless_there_is_more(monkeypatch, parts):
    group, rng, find_site = PointGroup.parse("T"), np.random.default_rng(0), StructureSearch._site
    centres = np.array([[30.0, 10.0, 90.0], [-20.0, -50.0, -70.0]])[:parts]
    maps = np.float32([sum(GRID.distances_angstrom(3, centre) < 30 for centre in centres) / 230])
    maps -= np.mean([rotated_map(maps[0], operator) for operator in group.matrices], axis=0)
    source = source_with(maps, np.ones(1600), group, rng)[0]

    def stalled(self, source, least_strength):
        site = find_site(self, source)
        blurred = site.feature.template.with_volume(ndimage.gaussian_filter(site.feature.template.volume, 1))
        return replace(site, feature=replace(site.feature, template=blurred, occupancy=0.5))

    monkeypatch.setattr(StructureSearch, "_site", stalled)
    monkeypatch.setattr(StructureSearch, "_spectral", lambda self: self._fit(self._started(self._blank(), 1), 1))
    training, held_out = training_and_held_out(np.arange(1600), 0)
    images = searched_images(Serial(), source, training, held_out)
    found = StructureSearch(Serial(), source, images, training, Request(32)).find()
    assert (found.confined, found.only_local) == (parts == 1, False)
    if parts == 1:
        truth = replace(found.model, maps=maps, support=INSIDE, leverage=None)
        own, best = (images.split(training)[1].rate(model).gain for model in (found.model, truth))
        assert found.model.fractions.tolist() == [1] and own > 0.85 * best


@pytest.mark.parametrize(("symbol", "size"), [("D3", 32), ("D3:C3", 20), ("O:D2", 24)])
def test_single_images_are_weighed_as_binned_ones_are(symbol, size):
    rng, group = np.random.default_rng(0), PointGroup.parse(symbol.split(":")[0])
    kept = PointGroup.parse(symbol).matrices if ":" in symbol else group.matrices[:1]
    subgroup = np.sort(np.abs(kept[:, None] - group.matrices).max(axis=(2, 3)).argmin(axis=1))
    model = WholeModel(lumps(rng, 2) / 200, np.array([0.5, 0.3]), True, subgroup, INSIDE, GRID, group).at_size(size)
    batch = noisy(0, Rotation.random(9, random_state=rng).as_matrix(), rng)
    batch = batch._replace(ctfs=np.float32(rng.normal(size=(9, 16)))[:, GRID.shells])
    binned = zip(*(model.weigh(chunk) for chunk in chunks(batch, model.band, group)))
    for own, parts in zip(model.weigh(batch), binned):
        np.testing.assert_allclose(own, np.concatenate(parts), atol=1e-3)
