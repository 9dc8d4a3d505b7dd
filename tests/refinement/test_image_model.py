"""Beam tilt, Zernike terms and magnification, against RELION's reconstruction of the same images."""

import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import InputError, read_particles
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import ball_mask, shell_correlation, shell_products
from symstat.io import require_images
from symstat.io.aberrations import read_aberrations, unapplied_terms
from symstat.jobs.refine_images import store_images
from symstat.options import Execution
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.half_maps import whole_maps

BOX, PIXEL, COUNT = 32, 1.0, 1000
GRID = Grid(BOX, BOX * PIXEL)
MAGNIFICATION = {"rlnMagMat00": 1.06, "rlnMagMat01": 0.07, "rlnMagMat10": -0.02, "rlnMagMat11": 0.95}
TERMS = {
    "tilt": {"rlnBeamTiltX": 1.2, "rlnBeamTiltY": -0.7},
    "odd": {"rlnOddZernike": "[20,-16,30,10,-8,-45]"},
    "even": {"rlnEvenZernike": "[0.3,6,-2,-5,40,3,-1,-2,-30]"},
    "magnification": MAGNIFICATION,
    "all": {"rlnBeamTiltX": 0.5, "rlnOddZernike": "[0,0,30,0,0,-20]", "rlnEvenZernike": "[0,3,0,2]", **MAGNIFICATION},
}


@pytest.fixture(scope="module")
def projected(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    volume = ndimage.gaussian_filter(rng.normal(size=(BOX,) * 3), 0.5) * (GRID.distances_angstrom(3) < 9)
    defocus = rng.uniform(500, 1200, COUNT).round()
    columns = {"rlnDefocusU": defocus + 100, "rlnDefocusV": defocus, "rlnDefocusAngle": rng.uniform(0, 180, COUNT)}
    columns.update(relion.angle_columns(Rotation.random(COUNT, random_state=rng).as_matrix()))
    columns.update(rlnOriginXAngst=rng.normal(0, 1, COUNT), rlnOriginYAngst=rng.normal(0, 1, COUNT))
    images = known.project(volume, PIXEL, columns)
    mrcfile.write(folder / "images.mrcs", (images / images.std(axis=(1, 2), keepdims=True)).astype(np.float32))
    return folder, {"rlnImageName": [f"{n + 1}@images.mrcs" for n in range(COUNT)], **columns}


def our_map(star, folder):
    particles, rows = read_particles(star), np.arange(COUNT)
    folder.mkdir()
    with Workspace(folder, Execution(threads=1, quiet=True)) as work:
        file, same = store_images(work, particles, require_images(particles), GRID, rows, 1).file, np.eye(3)[None]
        images = Images(file, GRID, same, same, 1.1)
        return whole_maps(work, images, [Alignment.as_given(rows, particles.magnification)])[0]


@relion.needs_relion
@pytest.mark.parametrize("name", TERMS)
def test_each_term_acts_as_in_relion(projected, tmp_path, name):
    folder, columns = projected
    stars = folder / f"{name}.star", folder / "plain.star"
    relion.write_star(stars[0], columns, BOX, PIXEL, **TERMS[name])
    relion.write_star(stars[1], columns, BOX, PIXEL)
    inner = ball_mask(GRID) * (GRID.distances_angstrom(3) < 11)
    theirs = relion.reconstruct(stars[0], "C1", folder) * inner
    ours, without = (
        shell_correlation(our_map(star, tmp_path / star.stem) * inner, theirs)[6:14].mean() for star in stars
    )
    assert ours > 0.97 and 1 - without > 3 * (1 - ours)


@relion.needs_relion
def test_relion_undoes_our_magnification_and_not_its_transpose_or_inverse(tmp_path):
    rng, matrix = np.random.default_rng(0), np.reshape(list(MAGNIFICATION.values()), (2, 2))
    volume = ndimage.gaussian_filter(rng.normal(size=(BOX,) * 3), 0.8) * (GRID.distances_angstrom(3) < 11)
    poses, band = Rotation.random(COUNT, random_state=rng).as_matrix(), GRID.band_of(26)
    columns = {"rlnImageName": [f"{n + 1}@images.mrcs" for n in range(COUNT)], **relion.angle_columns(poses)}
    relion.write_star(tmp_path / "in.star", columns, BOX, PIXEL, **MAGNIFICATION)

    def lost_power(tried):
        slices = Alignment.as_given(np.arange(COUNT), np.tile(tried, (COUNT, 1, 1))).slices(poses)
        images = band.to_images(Projector(volume, GRID).project(slices, band.kept))
        mrcfile.write(tmp_path / "images.mrcs", images, overwrite=True)
        cross, _, power = shell_products(relion.reconstruct(tmp_path / "in.star", "C1", tmp_path, ()), volume)
        return 1 - (cross / power)[9:11].mean() / (cross / power)[2:4].mean()

    assert abs(lost_power(matrix)) < 0.03 < 0.08 < min(lost_power(matrix.T), lost_power(np.linalg.inv(matrix)))


def test_what_is_not_applied_is_named_and_what_cannot_be_read_is_refused(projected):
    folder, columns = projected
    relion.write_star(folder / "mtf.star", columns, BOX, PIXEL, rlnMtfFileName="k2.star", rlnOddZernike="[1,x]")
    particles = read_particles(folder / "mtf.star")
    assert "MTF" in unapplied_terms(particles)[0]
    with pytest.raises(InputError, match="rlnOddZernike"):
        read_aberrations(particles)
