import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
import textbook
from public_data import DATA, needs
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import PointGroup, read_particles
from symstat.execution.workspace import Workspace
from symstat.imaging.averaging import align
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map
from symstat.imaging.resample import crop_map, warped_map
from symstat.imaging.scaling import standardise, weighted
from symstat.imaging.simulation import make_particle
from symstat.io import require_images
from symstat.jobs.images import load_images
from symstat.options import Execution

PUBLIC = DATA / "public" / "stacks"
GRID = Grid(48, 240.0)


@pytest.fixture(scope="module")
def lumps():
    volume = np.zeros((48,) * 3, np.float32)
    volume[tuple(np.random.default_rng(0).integers(14, 34, (3, 30)))] = 1
    return ndimage.gaussian_filter(volume, 1.0)


def random_poses(count, seed=0):
    return Rotation.random(count, random_state=seed).as_matrix()


def agreement(star, volume, pixel, grid, scratch, **reading):
    """Per image, the correlation of what a job reads with our model of it."""
    particles = read_particles(star, **reading)
    with Workspace(scratch, Execution(threads=1, quiet=True)) as work:
        images = load_images(work, particles, require_images(particles), grid, np.arange(len(particles)), 0)
    spectra, ctfs, poses = images.raw.read(images.rows)
    models = ctfs * Projector(crop_map(volume, pixel, grid), grid).project(poses)
    return np.array([known.correlation(*pair) for pair in zip(grid.to_images(spectra), grid.to_images(models))])


@relion.needs_relion
@pytest.mark.parametrize(
    "more",
    [{}, {"rlnPhaseShift": np.linspace(20, 120, 8)}, {"rlnCtfBfactor": np.full(8, 1500.0)}],
    ids=["plain", "phase plate", "B-factor"],
)
@pytest.mark.parametrize("grid", [GRID, Grid(32, 240.0), Grid(40, 250.0)], ids=["whole", "cropped", "other field"])
def test_images_are_relions(tmp_path, lumps, more, grid):
    columns = {**relion.angle_columns(random_poses(8)), **known.imaging_columns(8, np.random.default_rng(0)), **more}
    mrcfile.write(tmp_path / "s.mrcs", relion.project(lumps, 5.0, columns, rlnVoltage=200), voxel_size=5)
    columns["rlnImageName"] = [f"{row}@s.mrcs" for row in range(1, 9)]
    relion.write_star(tmp_path / "s.star", columns, 48, 5.0, rlnVoltage=200)
    assert agreement(tmp_path / "s.star", lumps, 5.0, grid, tmp_path).min() > 0.99


@relion.needs_relion
def test_anisotropic_magnification_is_relions(tmp_path, lumps):
    """RELION's projector leaves it out, so its reconstruction is the reference: both must undo the same distortion."""
    matrix, columns = np.array([[1.1, 0.12], [-0.05, 0.93]]), relion.angle_columns(random_poses(200))
    warp = np.linalg.inv(matrix).T[::-1, ::-1]
    images = [
        ndimage.affine_transform(image, warp, 24 - warp @ [24, 24]) for image in relion.project(lumps, 5, columns)
    ]
    mrcfile.write(tmp_path / "s.mrcs", np.array(images), voxel_size=5)
    columns["rlnImageName"] = [f"{row}@s.mrcs" for row in range(1, 201)]
    ours, theirs = [], []
    for number, given in enumerate([matrix, matrix.T]):
        optics, star = {f"rlnMagMat{i}{j}": given[i, j] for i, j in np.ndindex(2, 2)}, tmp_path / f"{number}.star"
        relion.write_star(star, columns, 48, 5.0, **optics)
        (tmp_path / str(number)).mkdir()
        ours.append(agreement(star, lumps, 5.0, GRID, tmp_path / str(number)).mean())
        theirs.append(known.correlation(relion.reconstruct(star, "C1", tmp_path, []), lumps))
    assert ours[0] > 0.99 > 0.95 > ours[1]
    assert theirs[0] > 0.95 > theirs[1]


@needs("public/stacks")
def test_public_images(tmp_path):
    folder = PUBLIC / "relion_project_ctf_pointmass"
    star, volume = folder / "relion_proj_batch_pfac2.star", mrcfile.read(folder / "pointmass.mrc")
    pixel = read_particles(star).pixel_size_angstrom[0]
    (tmp_path / "a").mkdir()
    point_mass = agreement(star, volume, pixel, Grid(64, 64 * pixel), tmp_path / "a").mean()
    (tmp_path / "batch_0_restacked.mrc").symlink_to(PUBLIC / "trpv1" / "trpv1_small_stack.mrcs")
    star, volume = PUBLIC / "trpv1" / "trpv1_small_stack.star", mrcfile.read(PUBLIC / "trpv1" / "trpv1_volume.mrc")
    pixel = read_particles(star).pixel_size_angstrom[0]
    trpv1 = agreement(star, volume, pixel, Grid(48, 48 * pixel), tmp_path, stacks_folder=tmp_path).mean()
    print(f"point mass {point_mass:.3f}, TRPV1 {trpv1:.3f}")
    assert point_mass >= 0.90
    assert trpv1 >= 0.19


@pytest.mark.parametrize("box", [47, 48, 96])
def test_cropping_keeps_the_origin(box):
    offsets = (np.arange(box) - box // 2) * 240 / box
    image = np.exp(-((offsets - 30) ** 2 + (offsets[:, None] + 45) ** 2) / 200).astype(np.float32)
    expected = np.exp(-(Grid(32, 240.0).distances_angstrom(2, np.array([30, -45])) ** 2) / 200)
    found = Grid(32, 240.0).to_images(Grid(32, 240.0).to_spectra(image[None], 240 / box))[0]
    np.testing.assert_allclose(found, expected - expected.mean(), atol=2e-3)


def test_spectra_are_numpys():
    images = np.random.default_rng(0).normal(size=(2, 48, 48))
    x, y = GRID.indices.T
    np.testing.assert_allclose(
        GRID.to_spectra(images), np.fft.fft2(np.fft.ifftshift(images, (1, 2)))[:, y, x], atol=1e-3
    )


def test_shifts_by_whole_pixels_roll_the_image():
    spectra = GRID.to_spectra(np.random.default_rng(0).normal(size=(1, 48, 48)))
    moved = GRID.to_images(GRID.shifted(spectra, np.array([[35.0, -10.0]])))
    np.testing.assert_allclose(moved, np.roll(GRID.to_images(spectra), (-2, 7), (1, 2)), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_warped_map_is_scipys(seed):
    rng = np.random.default_rng(seed)
    volume, matrix = rng.random((20,) * 3, np.float32), 2 * random_poses(1, seed)[0]
    offset = rng.uniform(8, 12, 3) - matrix @ [6, 6, 6]
    expected = ndimage.affine_transform(volume, matrix[::-1, ::-1], offset[::-1], (12,) * 3, order=1)
    assert 0.1 < (expected == 0).mean() < 0.9
    np.testing.assert_allclose(warped_map(volume, matrix, offset, 12), expected, atol=1e-6)


def test_projections_do_not_depend_on_whether_derivatives_came_first():
    volume, poses = np.random.default_rng(0).standard_normal((48,) * 3), random_poses(3)
    projector = Projector(volume, GRID)
    projector.fourier_volume(True)
    assert np.array_equal(projector.project(poses), Projector(volume, GRID).project(poses))


def test_projections_are_added_inside_the_band_alone(lumps):
    projector, poses, band = Projector(lumps, GRID), random_poses(3), GRID.band(0.5).kept
    weights = np.random.default_rng(0).random((3, len(GRID.indices)), np.float32)
    spectra, expected = np.ones((2, *weights.shape), np.complex64)
    expected[:, band] += (weights * projector.project(poses))[:, band]
    projector.add_to(spectra, poses, weights, band)
    np.testing.assert_allclose(spectra, expected, atol=1e-4)


@pytest.mark.parametrize("symbol", ["C1", "D5", "I1", "I3"])
def test_reconstruction_inverts_projection(symbol):
    group, grid = PointGroup.parse(symbol), Grid(40, 400.0)
    shell, poses = make_particle(group, np.ones(3), grid)[0], random_poses(600)
    sums, spectra = empty_sums(grid), Projector(shell, grid).project(poses)
    back_project(sums, grid, poses, spectra, np.ones(spectra.shape))
    again = Projector(solve_map(sums, grid, group.matrices), grid).project(poses[:20])
    assert np.linalg.norm(again - spectra[:20]) < 0.15 * np.linalg.norm(spectra[:20])


@pytest.mark.parametrize(("size", "padding"), [(48, 2), (48, 1.5), (46, 1.5)])
def test_any_padding_projects_and_reconstructs_as_exact_sums_do(size, padding):
    grid, rng, poses = Grid(size, float(size)), np.random.default_rng(0), random_poses(800)
    centres = rng.normal(size=(20, 3))
    centres *= 0.35 * size * rng.random((20, 1)) ** (1 / 3) / np.linalg.norm(centres, axis=1, keepdims=True)
    volume = sum(np.exp(-(grid.distances_angstrom(3, centre) ** 2) / 4.5) for centre in centres) / (4.5 * np.pi) ** 1.5
    exact = np.exp(-2j * np.pi * grid.frequencies @ poses[:, :2] @ centres.T).sum(axis=2) * grid.gaussian(1.5)
    assert np.linalg.norm(Projector(volume, grid, padding).project(poses) - exact) < 0.07 * np.linalg.norm(exact)
    sums = empty_sums(grid, padding)
    back_project(sums, grid, poses, exact, np.ones(exact.shape))
    assert known.correlation(solve_map(sums, grid), volume) > 0.98


def test_alignment_gives_the_frames_view(lumps):
    frame, projector = random_poses(1), Projector(lumps, GRID)
    poses = Rotation.from_euler("z", [10, 100, 230], degrees=True).as_matrix() @ frame
    spectra = projector.project(poses)
    turned, _, turned_poses = align(spectra, np.ones(spectra.shape, np.float32), poses, frame, GRID)
    np.testing.assert_allclose(turned_poses, np.repeat(frame, 3, axis=0), atol=1e-9)
    inside = GRID.distances_angstrom(2) < 110
    for image in GRID.to_images(turned):
        assert known.correlation(image[inside], GRID.to_images(projector.project(frame))[0][inside]) > 0.998


@relion.needs_relion
def test_the_stand_in_for_relion_makes_its_images(lumps):
    columns = {**relion.angle_columns(random_poses(6)), **known.imaging_columns(6, np.random.default_rng(0))}
    ours, theirs = textbook.project(lumps, 5.0, columns), relion.project(lumps, 5.0, columns)
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_images_are_standardised_as_numpy_would_and_damaged_ones_are_blanked():
    rng = np.random.default_rng(0)
    images = np.float32(rng.normal(size=(6, 33, 33)) * rng.uniform(0.1, 50, (6, 1, 1)) + 1000)
    spreads, flat = rng.choice([-2.0, 0.5], 6), images.reshape(6, -1).astype(float)
    expected = (flat - flat.mean(axis=1, keepdims=True)) * (spreads / flat.std(axis=1))[:, None]
    images[1], images[3, 4, 5], images[4, 0, 0] = 7.1, np.nan, np.inf
    usable = standardise(images, spreads)
    assert usable.tolist() == [True, False, True, False, False, True] and not images[~usable].any()
    np.testing.assert_allclose(images[usable].reshape(3, -1), expected[usable], atol=1e-3)


@pytest.mark.parametrize("shape", [(37,), (5, 37)])
def test_weighted_spectra_are_the_plain_product(shape):
    rng = np.random.default_rng(0)
    spectra, weights = rng.normal(size=(5, 148)).view(complex)[:, ::2], rng.normal(size=shape)
    np.testing.assert_allclose(weighted(spectra, weights), spectra * weights, rtol=1e-5)
