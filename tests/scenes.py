"""Particle sets as arrays, for the tests of the models."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.simulation import make_particle
from symstat.imaging.spectra import InMemory, Raw, Whitened
from symstat.models.consensus.fit import ResidualsOnRead, fit_consensus
from symstat.models.evidence.copies import Copies
from symstat.models.evidence.residuals import Residuals
from symstat.models.evidence.surroundings import survey
from symstat.models.fitting.model import Model
from symstat.models.fitting.supports import Support
from symstat.models.priors.one_copy import OneCopy
from symstat.models.scheduling import Serial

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


INSIDE = np.float32(GRID.distances_angstrom(3) < 120)


def lumps(rng, count=1):
    return np.float32([ndimage.gaussian_filter(rng.normal(size=INSIDE.shape), 1) * INSIDE for _ in range(count)])


def noisy(spectra, poses, rng):
    noise = GRID.to_spectra(rng.normal(size=(len(poses), 32, 32)) / 32)
    return Whitened((spectra + noise).astype("c8"), np.ones(noise.shape, "f4"), poses)


def one_copy_model(maps, group, fractions=(1.0,), support=None):
    prior = OneCopy(np.array(fractions), group.order, partial=sum(fractions) < 1)
    return Model.of(maps, prior, Copies.free(group, np.zeros(3)), support or Support(INSIDE), GRID)


def source_with(volume, amounts, group, rng):
    """Residuals that hold (N, G) amounts of a map's copies, less their average."""
    source = residuals_of(raw_images(group, len(amounts), occupancy=0)[0], group)[0]
    poses, projector = source.read(np.arange(len(amounts))).poses, Projector(volume, GRID)
    centred = amounts - amounts.mean()
    spectra = sum(projector.project(poses @ g) * own[:, None] for g, own in zip(group.matrices, centred.T))
    images = noisy(spectra, poses, rng)
    return replace(source, images=InMemory(images), surroundings=survey(*noisy(0, poses, rng), source.symmetric, False))


def one_mate(count, group, rng):
    return np.eye(group.order)[rng.integers(group.order, size=count)]
