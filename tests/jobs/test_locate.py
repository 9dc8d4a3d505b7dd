import formats
import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import read_particles
from symstat.imaging.ctf import ctf_values
from symstat.imaging.grid import Grid
from symstat.io import new_particles, require_images, write_particles
from symstat.jobs.export import recentred
from symstat.results.folder import Table


@pytest.fixture(scope="module")
def result(octahedral, tmp_path_factory):
    out = tmp_path_factory.mktemp("locate") / "out"
    return out, known.run("locate", octahedral.star, out, "--sym", "O", "--subparticles", "--min-probability", 0.9)


def locate(case, star, out, *options):
    """The first site, and the share of particles placed on it."""
    summary = known.run("locate", star, out, "--sym", case.group.symbol, *options)
    site, rows = summary["sites"][0], np.load(out / "arrays.npz")["rows"]
    return site, case.share_placed(read_particles(out / "particles.star").poses, site["position_angstrom"], rows)


def peak_angstrom(volume):
    place = np.unravel_index(ndimage.gaussian_filter(volume, 1.5).argmax(), volume.shape)
    return (np.array(place[::-1]) - len(volume) // 2) * known.PIXEL


def test_site_occupancy_and_poses(octahedral, result):
    out, summary = result
    (site,) = summary["sites"]
    assert summary["detected"] and summary["p_value"] < 1e-10
    assert np.linalg.norm(octahedral.group.matrices @ octahedral.site - site["position_angstrom"], axis=1).min() < 6
    assert (site["kind"], site["nearest_axis"], site["on_axis"], site["copies"]["several"]) == (
        "added",
        3,
        False,
        False,
    )
    assert summary["whole_particle_gain"] is None
    assert summary["confident_particles"] == len(read_particles(out / "confident.star"))
    assert site["occupancy"] == pytest.approx(octahedral.bound.mean(), abs=0.06)
    particles = read_particles(out / "particles.star")
    assert octahedral.share_placed(particles.poses, site["position_angstrom"]) > 0.9
    assert ((np.array(particles.column("symstatFeatureProbability"), float) > 0.5) == octahedral.bound).mean() > 0.9
    assert particles.column("rlnRandomSubset") == read_particles(octahedral.star).column("rlnRandomSubset")


def test_confident_particles_are_right(octahedral, result):
    sure = read_particles(result[0] / "confident.star")
    rows = np.array([int(name.split("@")[0]) - 1 for name in sure.image_names])
    assert len(rows) > 500 and octahedral.bound[rows].mean() > 0.97
    assert octahedral.share_placed(sure.poses, result[1]["sites"][0]["position_angstrom"], rows) > 0.97


@relion.needs_relion
def test_maps_and_relions_reconstruction_show_the_feature_at_the_site(octahedral, result):
    out, summary = result
    position = summary["sites"][0]["position_angstrom"]
    maps = {name: mrcfile.read(out / f"{name}.mrc") for name in ("symmetric", "asymmetric", "half1", "half2", "mask")}
    theirs = relion.reconstruct(out / "particles.star", "C1", octahedral.folder)
    assert known.correlation(theirs, maps["asymmetric"]) > 0.9
    differences = [maps[name] - maps["symmetric"] for name in ("asymmetric", "half1", "half2")]
    for volume in (*differences, theirs - relion.reconstruct(octahedral.star, "O", octahedral.folder)):
        assert np.linalg.norm(peak_angstrom(volume) - position) < 10
    assert np.linalg.norm((np.array(ndimage.center_of_mass(maps["mask"]))[::-1] - 20) * known.PIXEL - position) < 3
    heights = [
        image[round(entry["highlights"][0]["y"]), round(entry["highlights"][0]["x"])] / image.std()
        for entry, image in zip(summary["classes"], mrcfile.read(out / "differences.mrcs"))
    ]
    assert np.quantile(heights, 0.05) > 2  # the particles without the feature may fill a view


@relion.needs_relion
def test_subparticles_put_the_feature_in_the_centre(octahedral, result):
    centred = relion.reconstruct(result[0] / "subparticles.star", "C1", octahedral.folder)
    whole = relion.reconstruct(result[0] / "particles.star", "C1", octahedral.folder)
    moved = ndimage.shift(whole, -np.array(result[1]["sites"][0]["position_angstrom"])[::-1] / known.PIXEL)
    assert known.correlation(centred[12:28, 12:28, 12:28], moved[12:28, 12:28, 12:28]) > 0.95


@relion.needs_relion
def test_subparticle_defocus_has_the_sign_of_relions_ewald_sphere(tmp_path):
    """Images of a point made with our defocus at its height. RELION's curvature correction must sharpen it more than
    the correction for the opposite beam direction does."""
    grid, point, count = Grid(40, 40.0), np.array([8.0, -6.0, 7.0]), 200
    poses = Rotation.random(count, random_state=0).as_matrix()
    columns = {**relion.angle_columns(poses), "rlnDefocusU": [150.0] * count, "rlnDefocusV": [150.0] * count}
    columns.update(rlnDefocusAngle=[0] * count, rlnImageName=[f"{row + 1}@s.mrcs" for row in range(count)])
    relion.write_star(tmp_path / "whole.star", columns, 40, 1.0, rlnVoltage=20, rlnSphericalAberration=0.001)
    whole = read_particles(tmp_path / "whole.star")
    table = recentred(Table(whole, whole.poses), point)
    write_particles(tmp_path / "sub.star", whole, origins_angstrom=table.origins_angstrom, columns=table.columns)
    sub = read_particles(tmp_path / "sub.star")
    spectra = grid.shifted(ctf_values(sub.ctf, grid.frequencies).astype(np.complex64), -sub.origins_angstrom)
    mrcfile.write(tmp_path / "s.mrcs", grid.to_images(spectra), voxel_size=1)
    voxel = tuple(point[::-1].astype(int) + 20)
    right, reverse = (
        relion.reconstruct("whole.star", "C1", tmp_path, ["--ctf", "--ewald", "--mask_diameter", "36", *more])[voxel]
        for more in ([], ["--reverse_curvature"])
    )
    assert right > 1.3 * abs(reverse)


@pytest.mark.parametrize(
    ("symbol", "site", "fold"), [("D3", (0, 0, 1), 3), ("T", (0, 2**0.5, 1), 2), ("C2", (1, 0, 0.4), 0)]
)
def test_other_groups_and_sites_on_an_axis(tmp_path, symbol, site, fold):
    case = known.make(tmp_path, symbol, site=site)
    found, placed = locate(case, case.star, tmp_path / "out")
    assert placed > 0.9
    assert (found["on_axis"], found["equivalent_mates"], bool(found["ambiguity"])) == (fold > 0, fold or 1, fold > 0)


def test_crowded_assignments_get_a_warning(octahedral, result, tmp_path):
    rows = np.flatnonzero(octahedral.poses[:, 2, 2] > 0.6)
    write_particles(octahedral.folder / "top.star", read_particles(octahedral.star).take(rows[octahedral.bound[rows]]))
    assert "crowd" in known.run("locate", octahedral.folder / "top.star", tmp_path / "out", "--sym", "O")["warnings"][0]
    assert result[1]["warnings"] == []


def test_a_lost_subunit(tmp_path):
    def all_but_one(project, feature, poses, group, rng):
        return sum(project(feature, poses @ operator) for operator in group.matrices[1:]) - project(feature, poses)

    case = known.make(tmp_path, "D3", extra=all_but_one, snr_db=0)
    site, placed = locate(case, case.star, tmp_path / "out")
    assert site["kind"] == "missing" and placed > 0.9


def test_several_copies_are_counted(tmp_path):
    occupied = np.random.default_rng(5).random((12, 800)) < 0.2
    occupied[0] = True

    def more(project, feature, poses, group, rng):
        return sum(project(feature, poses @ g) * on[:, None, None] for g, on in zip(group.matrices[1:], occupied[1:]))

    case = known.make(tmp_path, "T", extra=more, snr_db=0, site=(0.9, 0.3, 0.1))
    site, _ = locate(case, case.star, tmp_path / "out")
    assert site["copies"]["several"]
    assert site["copies"]["mean"] == pytest.approx(occupied.sum(axis=0).mean(), abs=0.35)
    arrays, poses = np.load(tmp_path / "out" / "arrays.npz"), read_particles(tmp_path / "out" / "particles.star").poses
    real = np.einsum("nij,gj->ngi", case.poses, case.group.matrices @ case.site)
    seen = np.einsum("nij,mj->nmi", poses, arrays["copy_positions"])
    truth = np.take_along_axis(occupied.T, np.linalg.norm(seen[:, :, None] - real[:, None], axis=3).argmin(axis=2), 1)
    assert ((arrays["copy_probabilities"] > 0.5) == truth).mean() > 0.93


def test_two_sites_are_ranked_and_the_search_can_be_restricted(tmp_path):
    def inner(project, feature, poses, group, rng):
        mates = poses @ group.matrices[rng.integers(group.order, size=len(poses))]
        return project(np.roll(feature, (-7, 2, -2), (0, 1, 2)), mates) * (rng.random((len(poses), 1, 1)) < 0.5)

    case = known.make(tmp_path, "D3", count=1000, extra=inner)
    second = np.linalg.norm(case.site + np.array([-2, 2, -7]) * known.PIXEL)
    sites = known.run("locate", case.star, tmp_path / "both", "--sym", "D3")["sites"]
    assert [site["distance_angstrom"] for site in sites] == pytest.approx([np.linalg.norm(case.site), second], abs=8)
    mask = Grid(40, 400.0).distances_angstrom(3) < second + 12
    mrcfile.write(tmp_path / "mask.mrc", mask.astype(np.float32), voxel_size=known.PIXEL)
    for name, limit in {"radii": ["--radii", 0, second + 12], "mask": ["--search-mask", tmp_path / "mask.mrc"]}.items():
        site, _ = locate(case, case.star, tmp_path / name, *limit, "--max-sites", 1)
        assert site["distance_angstrom"] == pytest.approx(second, abs=8)


@pytest.mark.parametrize(("symbol", "snr_db"), [("O", 0), ("C3", 5), ("D2", -10)])
def test_nothing_is_found_on_a_symmetric_particle(tmp_path, symbol, snr_db):
    case = known.make(tmp_path, symbol, occupancy=0, snr_db=snr_db)
    summary = known.run("locate", case.star, tmp_path / "out", "--sym", symbol)
    assert not summary["detected"] and summary["p_value"] > 0.01 and summary["sites"] == summary["warnings"] == []
    assert [path.name for path in (tmp_path / "out").glob("*.mrc*")] == ["symmetric.mrc"]
    assert np.allclose(read_particles(tmp_path / "out" / "particles.star").poses, read_particles(case.star).poses)


@pytest.mark.parametrize(("true", "given"), [("I2", "I1"), ("D3y", "D3"), ("T222", "T"), ("C5", "C6")])
def test_a_wrong_setting_is_named_not_reported_as_a_feature(tmp_path, true, given):
    case = known.make(tmp_path, true, occupancy=0)
    summary = known.run("locate", case.star, tmp_path / "out", "--sym", given)
    assert not summary["detected"] and summary["fitting_symmetry"] == true
    assert f"{true} fits" in summary["warnings"][0]


def test_three_formats_give_one_result(octahedral, tmp_path):
    source = read_particles(octahedral.variant(tmp_path)).take(np.arange(600))
    given = {"origins_angstrom": source.origins_angstrom, "ctf": source.ctf, "half_sets": source.half_sets}
    particles = new_particles(
        source.poses, image_names=source.image_names, pixel_size_angstrom=known.PIXEL, box=40, **given
    )
    sites, operators = [], []
    for name, path in formats.write_all(tmp_path, particles, 40).items():
        sites.append(known.run("locate", path, tmp_path / name, "--sym", "O")["sites"][0])
        operators.append(np.load(tmp_path / name / "arrays.npz")["operators"])
    for site, chosen in zip(sites[1:], operators[1:]):
        assert site["position_angstrom"] == pytest.approx(sites[0]["position_angstrom"], abs=0.11)
        assert (chosen == operators[0]).mean() > 0.995


@pytest.mark.parametrize("kind", ["rlnCtfDataAreCtfPremultiplied", "rlnCtfDataArePhaseFlipped"])
def test_images_already_corrected_for_the_ctf(octahedral, tmp_path, kind):
    ctfs = ctf_values(
        read_particles(octahedral.star).ctf,
        np.stack(np.meshgrid(*[np.fft.fftfreq(40, known.PIXEL)] * 2), -1).reshape(-1, 2),
    )
    factor = (ctfs if "Premultiplied" in kind else np.sign(ctfs)).reshape(-1, 40, 40)
    star = octahedral.variant(tmp_path, np.fft.ifft2(np.fft.fft2(octahedral.images) * factor).real, **{kind: 1})
    assert locate(octahedral, star, tmp_path / "out")[1] > 0.9


def test_no_ctf_mixed_pixel_sizes_and_blank_images(tmp_path):
    case = known.make(tmp_path, "D3", ctf=False)
    images, odd = case.images, np.arange(800) % 3 == 0
    offset = 20 - 20 * 0.94
    images[odd] = [ndimage.affine_transform(image, 0.94 * np.eye(2), offset) for image in images[odd]]
    images[4], images[10, 3, 3] = 0, np.nan
    with pytest.warns(RuntimeWarning):
        source = read_particles(case.variant(tmp_path / "mixed", images))
    given = {"image_names": source.image_names, "origins_angstrom": source.origins_angstrom, "box": 40}
    star = tmp_path / "mixed" / "two.star"
    write_particles(star, new_particles(source.poses, pixel_size_angstrom=np.where(odd, 9.4, 10), **given))
    assert len(require_images(read_particles(star))) == 800
    site, placed = locate(case, star, tmp_path / "out")
    assert placed > 0.9 and site["distance_angstrom"] == pytest.approx(np.linalg.norm(case.site), abs=2)
    assert sorted(set(range(800)) - set(np.load(tmp_path / "out" / "arrays.npz")["rows"])) == [4, 10]
