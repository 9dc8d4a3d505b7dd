"""Particle sets as arrays, for the tests of the models."""

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.simulation import make_particle
from symstat.imaging.spectra import InMemory, Raw
from symstat.models.consensus.fit import ResidualsOnRead, fit_consensus
from symstat.models.interface import Serial
from symstat.models.source import Residuals

GRID = Grid(32, 400.0)


def raw_images(group, count, occupancy=1.0, snr=0.3, seed=0):
    """The images at scrambled poses, the symmetric map, the site, and where each image has it (NaN without it)."""
    rng = np.random.default_rng(seed)
    shell, feature, site = make_particle(group, np.array([0.6, 0.35, 0.72]), GRID)
    poses, bound = Rotation.random(count, random_state=rng).as_matrix(), rng.random((count, 1)) < occupancy
    clean = Projector(shell, GRID).project(poses) + bound * Projector(feature / 2, GRID).project(poses)
    noise = GRID.to_spectra(rng.normal(size=(count, 32, 32)))
    spectra = (clean * np.sqrt(snr) * noise.std() / clean.std() + noise).astype("c8")
    given = poses @ group.matrices[rng.integers(group.order, size=count)]
    return Raw(spectra, np.ones(spectra.shape, "f4"), given), shell, site, np.where(bound, poses @ site, np.nan)


def residuals_of(raw, group):
    """With the rows of two half sets."""
    rows = np.arange(len(raw.poses))
    halves = [rows[::2], rows[1::2]]
    consensus = fit_consensus(Serial(), InMemory(raw), halves, GRID, group)
    whitened = InMemory(ResidualsOnRead(InMemory(raw), consensus, 0).read(rows))
    return Residuals.surveyed(Serial(), whitened, rows, group, consensus, 0), halves
