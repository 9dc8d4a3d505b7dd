"""RELION's projections in through scipion-em-relion, two protocols chained, and out again to relion_reconstruct."""

import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import formats
import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from pyworkflow.project import Manager
from scipion_plugin.projects import column, inside, poses_and_origins
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_particle
from symstat.io import euler_degrees_to_poses, read_particles

pytestmark = relion.needs_relion
COUNT, BOX, PIXEL, GROUP = 1200, 44, 10.0, PointGroup.parse("I2")


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    try:
        importlib.metadata.version("scipion-em-relion")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("scipion-em-relion is not installed")
    folder, rng = tmp_path_factory.mktemp("relion"), np.random.default_rng(1)
    shell, feature, site = make_particle(GROUP, np.array([0.6, 0.35, 0.72]), Grid(BOX, BOX * PIXEL))
    true = Rotation.random(COUNT, random_state=1).as_matrix()
    recorded, origins = true @ GROUP.matrices[rng.integers(60, size=COUNT)], rng.normal(0, 12, (COUNT, 2))
    defocus = rng.uniform(15000, 40000, COUNT)
    columns = {
        "rlnImageName": [f"{number}@images.mrcs" for number in range(1, COUNT + 1)],
        "rlnOriginXAngst": origins[:, 0],
        "rlnOriginYAngst": origins[:, 1],
        "rlnDefocusU": defocus + rng.normal(0, 1500, COUNT),
        "rlnDefocusV": defocus,
        "rlnDefocusAngle": rng.uniform(0, 180, COUNT),
    }
    images = relion.project(shell + feature, PIXEL, {**columns, **relion.angle_columns(true)})
    mrcfile.write(folder / "images.mrcs", (images / images.std() + rng.normal(0, 0.5, images.shape)).astype("f4"))
    relion.write_star(folder / "refined.star", {**columns, **relion.angle_columns(recorded)}, BOX, PIXEL)
    sample = formats.sample(folder)[0]
    formats.write_relion5(folder / "relion5.star", sample, 16)
    script = Path(__file__).with_name("relion_chain.py")
    (folder / "relion-5.0").mkdir()  # the export wants an installation, though it runs nothing from it
    environment = {**os.environ, "RELION_HOME": str(folder / "relion-5.0")}
    done = subprocess.run([sys.executable, script, folder, str(PIXEL)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with inside("."):
        project = Manager().loadProject("relion-chain")
        _, clusters, classes, _ = sorted(project.getRuns(), key=lambda run: run.getObjId())
        yield SimpleNamespace(**locals())


def test_poses_move_to_mates_and_shifts_stay(chain):
    poses, origins = poses_and_origins(chain.classes.outputParticles)
    distances = np.abs(chain.recorded[:, None] @ GROUP.matrices - poses[:, None]).max(axis=(2, 3))
    assert distances.min(axis=1).max() < 1e-5 and np.mean(distances.argmin(axis=1) > 0) > 0.9
    np.testing.assert_allclose(origins, chain.origins, atol=1e-4)
    for group in chain.clusters.outputClasses:
        directions = poses_and_origins(group)[0][:, 2]
        assert np.degrees(np.arccos(directions @ directions.mean(axis=0))).max() < 25


def test_the_clusters_are_kept(chain):
    assert chain.classes.stored_result().summary["parameters"]["keep_clusters"]
    kept = column(chain.classes.outputParticles, "_symstatCluster")
    np.testing.assert_array_equal(kept, column(chain.clusters.outputParticles, "_classId"))
    for cluster in (1, 2):
        sizes = [len(group) for group in chain.classes.outputClasses if group._symstatCluster.get() == cluster]
        assert len(sizes) == 60 and max(sizes) - min(sizes) <= 1 and sum(sizes) == np.sum(kept == cluster)


def test_the_averages_show_the_feature_where_the_members_have_it(chain):
    summary, differences = chain.classes.stored_result().summary, chain.classes.outputDifferenceAverages
    views = euler_degrees_to_poses(np.array([cluster["euler_degrees"] for cluster in summary["clusters"]]))
    errors = []
    for group in chain.classes.outputClasses:
        view = group.getRepresentative().getTransform().getMatrix()[:3, :3].T
        np.testing.assert_allclose(view, views[group._symstatCluster.get() - 1], atol=1e-9)
        rows = column(group, "_index") - 1
        in_map = np.einsum("nji,njk,k->ni", poses_and_origins(group)[0], chain.true[rows], chain.site)
        index, name = differences[group.getObjId()].getLocation()
        y, x = np.unravel_index(mrcfile.read(name)[index - 1].argmax(), (BOX, BOX))
        peak = (np.array([x, y]) - BOX // 2) * PIXEL
        errors += np.linalg.norm(in_map @ view[:2].T - peak, axis=1).tolist()
    assert np.mean(np.array(errors) < 30) > 0.6  # 0.05 by chance
    assert np.mean(column(chain.classes.outputClasses, "_symstatHighlights") > 0) > 0.5


def test_relion_reconstructs_the_same_map_from_the_export(chain):
    star = next(Path(chain.project.path).glob("Runs/*ProtRelionExportParticles/**/*.star"))
    before = relion.reconstruct(chain.folder / "refined.star", "I2", chain.folder)
    after = relion.reconstruct(star, "I2", chain.project.path)
    assert np.abs(read_particles(star).poses - chain.recorded).max() > 1
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.9999
    assert np.corrcoef(chain.shell.ravel(), after.ravel())[0, 1] > 0.8


def test_the_relion_plugin_writes_the_optics_groups_of_our_import(chain):
    written = read_particles(chain.folder / "groups.star")
    np.testing.assert_allclose(written.poses, chain.sample.poses, atol=1e-6)
    np.testing.assert_array_equal(written.half_sets, chain.sample.half_sets)
    for name, values in vars(chain.sample.ctf).items():
        np.testing.assert_allclose(getattr(written.ctf, name) * 1.0, values * 1.0, atol=1e-4, err_msg=name)
