"""Each kind of false finding, built on arrays, must fail the test that is meant for it; features must pass."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging.grid import Grid
from symstat.imaging.outline import Outline, within, within_at
from symstat.imaging.projection import Projector
from symstat.imaging.simulation import make_particle
from symstat.models.consensus.nuisances import NUISANCES, SymmetricModel, fit_images, without_nuisances
from symstat.models.evidence.blobs import Blob
from symstat.models.evidence.surroundings import survey
from symstat.models.search import scan
from symstat.models.testing.judgement import judge
from symstat.models.testing.probes import BlobProbe
from symstat.models.testing.statistics import held_out_gains, weigh_gains

GRID, COUNT = Grid(32, 400.0), 2000


class Scene:
    """Noisy residuals of a shell, to which blobs of a height in noise units are added."""

    def __init__(self, symbol, radius_pixels=8.0):
        self.group, self.rng = PointGroup.parse(symbol), np.random.default_rng(0)
        self.symmetric = Projector(
            np.float32(GRID.distances_angstrom(3) < 110) + make_particle(self.group, np.ones(3), GRID)[0] / 1e3, GRID
        )
        self.poses = Rotation.random(COUNT, random_state=self.rng).as_matrix()
        self.residuals = GRID.to_spectra(self.rng.normal(size=(COUNT, 32, 32)) / 32)
        self.site = radius_pixels * np.array([0.8, 0.48, 0.36])
        self.places = self.group.matrices @ self.site @ self.poses[:, :2].swapaxes(1, 2)

    def add(self, heights, places=None):
        blob = GRID.gaussian(1.7 * GRID.pixel_angstrom)
        phases = np.exp(-2j * np.pi * (self.places if places is None else places) @ GRID.indices.T / GRID.size)
        self.residuals += (np.einsum("ng,ngm->nm", heights, phases) * blob / np.sqrt(2 * blob @ blob)).astype("c8")

    def one_mate(self):
        return np.eye(self.group.order)[self.rng.integers(self.group.order, size=COUNT)]

    def judged(self, poses_fit_noise=True):
        data = self.residuals, np.ones(self.residuals.shape, "f4"), self.poses
        surroundings = survey(*data, self.symmetric, poses_fit_noise)
        probe = BlobProbe(Blob(self.site, 0, 2.4), self.group, surroundings)
        held_out = weigh_gains(held_out_gains(*data, self.symmetric, probe, surroundings.guarding_outline, self.rng))
        return judge(held_out, surroundings, 0.01, self.group.order)


@pytest.mark.parametrize(("symbol", "occupancy"), [("C5", 1), ("C5", 0.2), ("C2", 1), ("C2", 0.4)])
def test_a_feature_passes_all_tests(symbol, occupancy):
    scene = Scene(symbol)
    present = scene.one_mate() * (scene.rng.random((COUNT, 1)) < occupancy)
    scene.add(3.5 * (present - present.mean()))
    judgement = scene.judged()
    assert judgement.p_value < 1e-4 and judgement.order_shown and not judgement.cause


def test_noise_alone_is_no_evidence():
    judgement = Scene("C5").judged()
    assert judgement.decoy_p_value > 0.01 and not judgement.cause


@pytest.mark.parametrize(
    ("symbol", "poses_fit_noise", "spread"), [("C5", True, 1.2), ("C2", True, 1.2), ("C5", False, 1.2), ("C2", True, 8)]
)
def test_variance_in_both_signs_is_called_variation(symbol, poses_fit_noise, spread):
    scene = Scene(symbol, 6)
    scene.add(scene.rng.normal(0, spread, scene.places.shape[:2]))
    judgement = scene.judged(poses_fit_noise)
    assert judgement.decoy_p_value < 1e-10 and judgement.p_value > 0.01 and judgement.cause == "variation"


def test_blobs_that_keep_beside_the_particle_are_called_neighbours():
    scene = Scene("C5", 13)
    beside = np.linalg.norm(scene.places, axis=2) > 12
    present = beside & (scene.rng.random(beside.shape) < 0.3)
    scene.add(4 * (present - 0.3 * beside))
    judgement = scene.judged()
    assert judgement.decoy_p_value < 1e-10 and judgement.p_value > 0.01 and judgement.cause == "neighbours"


def test_a_tail_among_neighbours_passes():
    scene = Scene("C5", 13)
    angles = scene.rng.uniform(0, 2 * np.pi, (COUNT, 3))
    scene.add(np.full(angles.shape, 4.0), 13 * np.stack([np.cos(angles), np.sin(angles)], axis=2))
    scene.add(4 * (scene.one_mate() - 0.2))
    assert scene.judged().p_value < 1e-4


def test_evidence_from_one_image_in_a_hundred_is_called_that():
    scene = Scene("C5", 6)
    scene.add(9 * scene.one_mate() * (np.arange(COUNT) % 100 == 0)[:, None])
    judgement = scene.judged()
    assert judgement.decoy_p_value < 0.01 < judgement.p_value and judgement.cause == "few_images"


def test_a_faint_feature_counts_only_where_the_noise_knows_nothing_of_the_pose():
    verdicts = []
    for poses_fit_noise in (False, True):
        scene = Scene("C2")
        scene.add(1.0 * (scene.one_mate() - 0.5))
        verdicts.append(scene.judged(poses_fit_noise))
    assert verdicts[0].p_value < 0.01 and not verdicts[0].order_shown and verdicts[1].cause == "variation"


def test_uneven_noise_that_the_fit_has_changed_does_not_pass():
    scene = Scene("C2")
    shell = Projector(make_particle(scene.group, np.ones(3), GRID)[0], GRID)
    noise = scene.rng.normal(size=(COUNT, 32, 32)) * np.where(GRID.distances_angstrom(2) < 160, 0.15, 1.3) / 32
    model = SymmetricModel(shell, np.ones(len(GRID.indices), "f4"), np.full(NUISANCES, 1.0))
    spectra = GRID.to_spectra(noise) + shell.project(scene.poses)
    fit = fit_images(model, spectra, np.ones(spectra.shape, "f4"), scene.poses, scene.rng)
    scene.symmetric, scene.residuals, scene.poses = shell, fit.residuals, fit.poses
    points, surroundings = (
        scan.search_points(GRID, scene.group),
        survey(fit.residuals, fit.ctfs, fit.poses, shell, False),
    )
    sums = scan.search_sums(fit.residuals, fit.ctfs, fit.poses, scene.group, surroundings, points, 2, scene.rng)
    candidate = scan.best_blob(sums, points)
    scene.site = candidate.position
    assert candidate.z_score > 6 and scene.judged().decoy_p_value > 0.001


def test_any_small_strain_is_projected_out():
    rng, band = np.random.default_rng(1), GRID.band(0.6).kept
    shell = Projector(make_particle(PointGroup.parse("C3"), np.ones(3), GRID)[0], GRID)
    poses = Rotation.random(40, random_state=rng).as_matrix().reshape(20, 2, 3, 3)
    strained = poses[:, 0] @ (np.eye(3) + rng.normal(0, 0.01, (20, 3, 3)))
    change = shell.project(strained, band) - shell.project(poses[:, 0], band)
    left = without_nuisances(shell, change, np.ones(change.shape, "f4"), poses, band)
    assert (np.abs(left) ** 2).sum() < 0.05 * (np.abs(change) ** 2).sum()


def test_what_is_left_is_at_right_angles_to_the_nuisances_of_both_poses():
    rng, band = np.random.default_rng(2), GRID.band(0.6).kept
    shell = Projector(make_particle(PointGroup.parse("C3"), np.ones(3), GRID)[0], GRID)
    poses, ctfs = Rotation.random(3, random_state=rng).as_matrix(), rng.random((3, len(band)), "f4")[[0, 0, 0]]
    basis, image = np.empty((3, NUISANCES, len(band)), "c8"), rng.standard_normal(2 * len(band), "f4")
    shell.project_with_derivatives(poses, ctfs, basis, band)
    left = without_nuisances(shell, image.view("c8")[None], ctfs[:1], poses[None], band, stretches=False)[0]
    for decoy in (1, 2):
        columns = np.concatenate(basis[[0, decoy]]).view("f4").T
        expected = image - columns @ np.linalg.lstsq(columns, image, rcond=None)[0]
        np.testing.assert_allclose(left[decoy - 1].view("f4"), expected, atol=0.02)


def test_the_outline_is_that_of_the_projected_particle():
    z, y, x = np.indices((32,) * 3) - 16
    body = np.float32((np.abs(x - 2) <= 10) & (np.abs(y) <= 3) & (np.abs(z) <= 5))
    poses = Rotation.random(12, random_state=2).as_matrix()
    radii = Outline.of(body, GRID).radii(poses)
    masks, corners = within(radii, 32), np.argwhere(body)[:, ::-1] - 16
    for pose, mask, own in zip(poses, masks, radii):
        shadow = np.zeros((32, 32), bool)
        shadow[tuple(np.rint(corners @ pose[:2].T).astype(int).T[::-1] + 16)] = True
        assert shadow[mask > 0.5].all() and (mask > 0).sum() > 0.8 * shadow.sum()
        assert np.allclose(within_at(own, np.stack([x[0].ravel(), y[0].ravel()], axis=1)), mask.ravel(), atol=1e-5)
