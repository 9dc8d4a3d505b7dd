"""`align` on particles as a refinement in C1 leaves them: in any frame, and off centre."""

import known
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipy.spatial.transform import Rotation

from symstat import PointGroup, read_particles
from symstat.models.axes.frame import Frame

TURN, CENTRE = Rotation.from_rotvec([0.9, -0.4, 1.3]).as_matrix(), np.array([9.0, -7, 8])


def refined_in_c1(folder, symbol, **options):
    case = known.make(folder / "standard", symbol, snr_db=0, **{"occupancy": 0, **options})
    return case, case.reposed(folder / "free", case.poses, TURN, CENTRE)


def left_over(summary):
    """Of the test's change of frame and the job's, without what the group leaves free."""
    back = Frame(np.array(summary["frame_rotation"]), np.array(summary["frame_centre_angstrom"]))
    return Frame(TURN, -CENTRE @ TURN).then(back).least_move(PointGroup.parse(summary["symmetry"]))


@pytest.mark.parametrize("symbol", ["C2", "C5", "D2", "T", "I2"])
def test_the_group_its_axes_and_its_centre_are_found(tmp_path, symbol):
    summary = known.run("align", refined_in_c1(tmp_path, symbol)[1], tmp_path / "out")
    assert summary["symmetry"] == symbol and summary["candidates"][0]["fit"] == "exact"
    assert left_over(summary).tilt_degrees < 1 and left_over(summary).offset_angstrom < 1


@relion.needs_relion
def test_relion_finds_the_symmetry_on_its_own_axes(tmp_path):
    star, out = refined_in_c1(tmp_path, "D3")[1], tmp_path / "out"
    known.run("align", star, out)
    free, imposed = (relion.reconstruct(out / "particles.star", symbol, star.parent) for symbol in ("C1", "D3"))
    assert known.correlation(free, imposed) > 0.9
    assert known.correlation(imposed, mrcfile.read(out / "map.mrc")) > 0.9
    assert known.correlation(*(relion.reconstruct(star, symbol, star.parent) for symbol in ("C1", "D3"))) < 0.7


def test_a_particle_without_symmetry_keeps_its_poses(tmp_path):
    star = refined_in_c1(tmp_path, "C1", occupancy=1)[1]
    summary = known.run("explore", star, tmp_path / "out")
    assert (summary["symmetry"], summary["kind"], summary["answered_by"]) == ("C1", "none", "align")
    before, after = (read_particles(own) for own in (star, tmp_path / "out" / "particles.star"))
    np.testing.assert_allclose(after.poses, before.poses, atol=1e-4)


def test_one_group_can_be_asked_for(tmp_path):
    summary = known.run("align", refined_in_c1(tmp_path, "C6")[1], tmp_path / "out", "--sym", "C3")
    assert summary["symmetry"] == "C3" and left_over(summary).tilt_degrees < 1


def test_explore_needs_only_the_particles(tmp_path):
    case, star = refined_in_c1(tmp_path, "C4", occupancy=1)
    mates = case.group.matrices[np.random.default_rng(0).integers(4, size=len(case.poses))]
    star = case.reposed(tmp_path / "mixed", case.poses @ mates, TURN, CENTRE)
    summary = known.run("explore", star, tmp_path / "out")
    assert (summary["symmetry"], summary["kind"], summary["mates_known"]) == ("C4", "feature", False)


@pytest.mark.parametrize("symbol", ["C3", "D2", "D5", "T", "O", "I2"])
def test_the_least_move_keeps_the_group_on_its_axes(symbol):
    group = PointGroup.parse(symbol)
    for seed in range(10):
        frame = Frame(Rotation.random(random_state=seed).as_matrix(), CENTRE)
        least = frame.least_move(group)
        change = least.rotation @ frame.rotation.T
        products = np.einsum("gij,hij->gh", change @ group.matrices @ change.T, group.matrices)
        np.testing.assert_allclose(products.max(axis=1), 3, atol=1e-6)
        assert least.tilt_degrees <= frame.tilt_degrees + 1e-6
