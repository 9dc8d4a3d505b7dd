"""Small sets with the flaws of a real project: a frame that is off, lost poses and a second conformation."""

from dataclasses import replace
from types import SimpleNamespace

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging import simulation
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.io import new_particles, write_particles

GRID = Grid(32, 320.0)


def _written(folder, group, poses, images, origins, rng, turn, centre_angstrom, source):
    """With a tenth of the poses lost, and the others at random mates in a frame that is turned and shifted."""
    count, lost = len(poses), rng.random(len(poses)) < 0.1
    mrcfile.write(folder / "images.mrcs", (images / images.std() + rng.normal(0, 0.7, images.shape)).astype("f4"))
    recorded = poses @ group.matrices[rng.integers(group.order, size=count)] @ turn.as_matrix()
    recorded[lost] = Rotation.random(lost.sum(), random_state=rng).as_matrix()
    particles = new_particles(
        recorded,
        image_names=[f"{row + 1}@images.mrcs" for row in range(count)],
        pixel_size_angstrom=GRID.pixel_angstrom,
        box=GRID.size,
        origins_angstrom=origins + (recorded @ centre_angstrom)[:, :2],
        half_sets=np.arange(count) % 2 + 1,
    )
    write_particles(folder / "particles.star", replace(particles, source=source))
    return {"star": folder / "particles.star", "lost": lost}


def refined_in_c1(folder, count=700):
    """D3 particles from cryoSPARC, in any frame. Seven in ten have a feature, and a third have all domains lifted."""
    group, rng = PointGroup.parse("D3"), np.random.default_rng(0)
    shell, feature, _ = simulation.make_particle(group, np.array([0.6, 0.35, 0.72]), GRID)
    lift = Projector(simulation.make_hinged_particle(group, GRID)[1], GRID)
    poses, origins = Rotation.random(count, random_state=rng).as_matrix(), rng.normal(0, 5, (count, 2))
    bound, lifted = rng.random(count) < 0.7, rng.random(count) < 0.35
    images = simulation.clean_images(Projector(shell, GRID), Projector(feature, GRID), poses, bound, origins, None)
    every_copy = np.tile(lifted[:, None], group.order)
    images += simulation.clean_images(
        Projector(0 * shell, GRID), lift, poses, every_copy, origins, None, group.matrices
    )
    turn = Rotation.from_rotvec([0.5, -0.9, 0.3])
    written = _written(folder, group, poses, images, origins, rng, turn, np.array([9.0, -6, 8]), "cryosparc")
    return SimpleNamespace(**written, lifted=lifted)


def with_tilted_states(folder, count=400):
    """C4 particles whose subunits are each up or down, with the axis 6 degrees and 6 A off."""
    group, rng = PointGroup.parse("C4"), np.random.default_rng(1)
    shell, lift = (Projector(own, GRID) for own in simulation.make_hinged_particle(group, GRID)[:2])
    poses, origins = Rotation.random(count, random_state=rng).as_matrix(), rng.normal(0, 5, (count, 2))
    images = simulation.clean_images(shell, lift, poses, rng.random((count, 4)) < 0.3, origins, None, group.matrices)
    turn = Rotation.from_euler("x", 6, degrees=True)
    return SimpleNamespace(
        **_written(folder, group, poses, images, origins, rng, turn, np.array([0, 6.0, 0]), "relion")
    )
