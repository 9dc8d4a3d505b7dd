"""Files that other people's programs wrote."""

import mrcfile
import numpy as np
import pytest
from public_data import DATA, needs

from symstat import PointGroup
from symstat.errors import InputError
from symstat.io import new_particles, read_map, read_particles, require_images, write_particles

PUBLIC = DATA / "public"
pytestmark = needs("public")


@pytest.mark.parametrize(
    ("name", "rows", "pixel_sizes"),
    [
        ("cs/cryosparc_P12_J24_001_particles.cs", 2019, [2.95]),
        ("stacks/aspire_sample/sample_particles_relion30.star", 17, [1.338]),
        ("stacks/aspire_sample/sample_particles_relion31.star", 17, [1.4]),
        ("stacks/aspire_sample/sample_relion_one_image.star", 1, [1.338]),
        ("stacks/cryodrgn/relion31.star", 5, [2.806]),
        ("stacks/relion_project_ctf_pointmass/relion_proj_batch_pfac2.star", 24, [3.54]),
        ("stacks/trpv1/trpv1_small_stack.star", 10, [4.88]),
        ("star/cryodrgn_relion31.6opticsgroups.star", 139, [1.24, 1.25]),
        ("star/cryodrgn_relion5.star", 17, [0.89]),
        ("star/isecc_virus_I1_one_particle.star", 1, [1.1]),
        ("star/relion4_betagal_D2/run_it016_data.star", 4748, [1.2448]),
    ],
)
def test_particle_files_are_read_and_written(tmp_path, name, rows, pixel_sizes):
    particles = read_particles(PUBLIC / name)
    assert len(particles) == rows
    assert np.unique(particles.pixel_size_angstrom) == pytest.approx(pixel_sizes, abs=1e-4)
    assert particles.ctf is not None
    assert not particles.image_refusals
    write_particles(tmp_path / "out.star", particles)
    again = read_particles(tmp_path / "out.star")
    for label in particles.table.columns:
        assert again.column(label) == particles.column(label)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cs/4k_dataset.cs", "no particle rows"),
        ("cs/cryosparc_J2_particles_exported.cs", "only 2D angles"),
        ("stacks/cryodrgn/empiar_10076_7.cs", "no 3D angles"),
        ("stacks/cryodrgn/empiar_10076_7.star", "no 3D angles"),
        ("star/relion4_betagal_D2/run_it016_optimiser.star", "run_it016_data.star"),
        ("star/scipion_export_no_angles.star", "no 3D angles"),
        ("star/warp1_subtomo_one_loop.star", "subtomograms"),
        ("star/warp2_tomo_particles.star", "subtomograms"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(InputError, match=cause):
        read_particles(PUBLIC / name)


def test_the_expanded_virus_is_one_image_at_the_sixty_mates_of_its_pose():
    particles = read_particles(PUBLIC / "star/isecc_virus_I1_expanded60.star")
    assert (len(particles), len(particles.unique_images())) == (60, 1)
    mates = particles.poses[0] @ PointGroup.parse("I1").matrices
    distances = np.abs(particles.poses[:, None] - mates).max(axis=(2, 3))
    assert distances.min(axis=0).max() < 5e-3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("aspire_sample/sample.mrcs", None),
        ("aspire_sample/sample_one_image.mrcs", None),
        ("cryodrgn/empiar_10076_7.mrc", None),
        ("cryodrgn/relion31.mrcs", None),
        ("mrcfile/float16.mrc", None),
        ("xmipp/smallStack.stk", "xmipp/smallStack.mrcs"),
    ],
)
def test_stacks_read_as_mrcfile_reads_them(name, reference):
    data = mrcfile.read(PUBLIC / "stacks" / (reference or name))
    expected = data.reshape(-1, *data.shape[-2:])
    names = [f"{number + 1}@{PUBLIC / 'stacks' / name}" for number in range(len(expected))]
    particles = new_particles([np.eye(3)] * len(names), image_names=names, pixel_size_angstrom=1, box=data.shape[-1])
    np.testing.assert_array_equal(require_images(particles).read(), expected)


@pytest.mark.parametrize("name", ["maps/betaGal.mrc", "stacks/trpv1/trpv1_volume.mrc"])
def test_maps_read_as_mrcfile_reads_them(name):
    volume, pixel_size = read_map(PUBLIC / name)
    with mrcfile.open(PUBLIC / name, permissive=True) as mrc:
        np.testing.assert_array_equal(volume, mrc.data)
        assert pixel_size == pytest.approx(float(mrc.voxel_size.x))
