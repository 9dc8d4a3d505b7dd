import numpy as np
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.asymmetry import search
from symstat.asymmetry.held_out import held_out_gains, significance
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.residuals import NUISANCES, SymmetricModel, fit_images
from symstat.imaging.simulation import make_particle

GRID, GROUP = Grid(32, 400.0), PointGroup.parse("C2")
SHELL, FEATURE, SITE = make_particle(GROUP, np.array([0.6, 0.35, 0.72]), GRID)
SYMMETRIC = Projector(SHELL, GRID)


def residuals(seed, feature_share=0.0):
    """Images that are quieter in the middle than the noise model believes, as they are among neighbours."""
    rng = np.random.default_rng(seed)
    poses = Rotation.random(2500, random_state=rng).as_matrix()
    noise = rng.normal(size=(len(poses), 32, 32)) * np.where(GRID.distances_angstrom(2) < 160, 0.15, 1.3) / 32
    spectra = GRID.to_spectra(noise) + Projector(SHELL + feature_share * FEATURE, GRID).project(poses)
    model = SymmetricModel(SYMMETRIC, np.ones(spectra.shape[1], "f4"), np.full(NUISANCES, 1.0))
    fit = fit_images(model, spectra, np.ones(spectra.shape, "f4"), poses, rng)
    return fit.residuals, fit.ctfs, fit.poses


def held_out_z(data, candidate):
    return significance(held_out_gains(*data, SYMMETRIC, GROUP, candidate, np.random.default_rng(0)))[0]


def test_uneven_noise_misleads_the_search_but_not_the_test():
    points = search.search_points(GRID, GROUP)
    sums = search.search_sums(*residuals(0), GRID, GROUP, points, 2, np.random.default_rng(0))
    candidate = search.best_candidate(sums, points)
    assert candidate.z_score > 7
    assert abs(held_out_z(residuals(1), candidate)) < 3


def test_a_feature_passes_in_the_same_noise():
    assert held_out_z(residuals(1, 0.3), search.Candidate(SITE / GRID.pixel_angstrom, 0, 0)) > 8
