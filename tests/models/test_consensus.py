import numpy as np
import pytest
from scenes import GRID, raw_images
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging.projection import Projector
from symstat.imaging.spectra import InMemory
from symstat.models.consensus.fit import ResidualsOnRead, fit_consensus
from symstat.models.consensus.nuisances import SymmetricModel, fit_images
from symstat.models.scheduling import Serial

HALVES = [np.arange(0, 600, 2), np.arange(1, 600, 2)]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_map_the_noise_and_the_contrast_are_recovered(sign):
    group = PointGroup.parse("D3")
    raw, shell, _, _ = raw_images(group, 600, occupancy=0)
    images = InMemory(raw._replace(spectra=sign * raw.spectra))
    found = fit_consensus(Serial(), images, HALVES, GRID, group)
    assert (found.sign, found.poses_fit_noise) == (sign, False)
    assert np.corrcoef(found.model.projector.volume.ravel(), shell.ravel())[0, 1] > 0.95
    residuals = ResidualsOnRead(images, found, 0).read(HALVES[0]).residuals
    assert GRID.shell_means((np.abs(residuals) ** 2).mean(axis=0))[3:] == pytest.approx(1, abs=0.12)


def test_poses_that_were_fitted_to_the_noise_are_noticed():
    group = PointGroup.parse("D3")
    raw = raw_images(group, 600, occupancy=0)[0]
    model = fit_consensus(Serial(), InMemory(raw), HALVES, GRID, group).model
    free = SymmetricModel(model.projector, model.noise, np.array([1e-12] * 3 + [1] * 3 + [1e-12]))
    refined = raw._replace(poses=fit_images(free, *raw).poses)
    assert fit_consensus(Serial(), InMemory(refined), HALVES, GRID, group).poses_fit_noise


def test_errors_of_pose_shift_and_contrast_leave_no_residual():
    lumps = np.zeros((32,) * 3, np.float32)
    lumps[tuple(np.random.default_rng(0).integers(10, 22, (3, 30)))] = 1
    lumps = ndimage.gaussian_filter(lumps, 1.0)
    projector, poses, rng = (
        Projector(lumps, GRID),
        Rotation.random(20, random_state=0).as_matrix(),
        np.random.default_rng(0),
    )
    spectra = 1.2 * GRID.shifted(projector.project(poses), rng.normal(0, 3.5, (20, 2)))
    wrong = poses @ Rotation.from_rotvec(rng.normal(0, 0.02, (20, 3))).as_matrix()
    model = SymmetricModel(projector, np.full(spectra.shape[1], 0.01, np.float32), np.ones(7), steps=3)
    fit = fit_images(model, spectra, np.ones(spectra.shape, np.float32), wrong)
    assert np.linalg.norm(0.01 * fit.residuals) < 0.03 * np.linalg.norm(spectra - projector.project(wrong))
    assert np.abs(fit.poses - poses).max() < 0.002
