"""Finding the axes, and what every image protocol corrects: the frame, unfit particles and conformations."""

import importlib.util
import os
import subprocess
import sys

import mrcfile
import numpy as np
import pytest
import relion_programs as relion
from scipion_plugin import flawed
from scipion_plugin.projects import column, finished, new_run, poses_and_origins

from symstat.io import read_particles
from symstat_plugin import protocols
from symstat_plugin.convert.to_star import item_ids
from symstat_plugin.protocols.wording import misfit

pytestmark = pytest.mark.usefixtures("in_project")
_EXPORT = """
import sys
from pwem.objects import SetOfParticles
from relion.convert import writeSetOfParticles
particles = SetOfParticles(filename=sys.argv[1])
particles.loadAllProperties()
writeSetOfParticles(particles, sys.argv[2])
"""


def assert_as_in_file(run, output, name):
    expected, (poses, origins) = read_particles(run.result_folder() / name), poses_and_origins(output)
    assert column(output, "_objId").tolist() == item_ids(expected).tolist()
    np.testing.assert_allclose(poses, expected.poses, atol=1e-5)
    np.testing.assert_allclose(origins, expected.origins_angstrom, atol=1e-3)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def test_aligned_particles_are_the_commands_and_the_lost_ones_are_apart(aligned, in_c1):
    assert "D3" in aligned.summary()[0] and "D3" in aligned.methods()[0]
    assert_as_in_file(aligned, aligned.outputParticles, "fit.star")
    assert_as_in_file(aligned, aligned.outputUnfit, "unfit.star")
    unfit = np.isin(np.arange(700) + 1, column(aligned.outputUnfit, "_objId"))
    assert np.mean(unfit == in_c1.lost) > 0.97 and len(aligned.outputParticles) == np.sum(~unfit)
    assert "outputUnfit" in " ".join(aligned.summary()) and ".star" not in " ".join(aligned.summary())
    volume, free = (mrcfile.read(own.getFileName()) for own in (aligned.outputVolume, aligned.outputC1Volume))
    assert 0.8 < correlation(volume, free) < 0.9999


@relion.needs_relion
@pytest.mark.skipif(not importlib.util.find_spec("relion"), reason="scipion-em-relion is not installed")
def test_relion_finds_the_group_on_its_own_axes(aligned, project, tmp_path):
    """In another process, which keeps scipion-em-relion out of the other tests."""
    command = [sys.executable, "-c", _EXPORT, aligned.outputParticles.getFileName(), tmp_path / "exported.star"]
    subprocess.run(command, check=True, capture_output=True, env={**os.environ, "RELION_HOME": str(tmp_path)})
    theirs = relion.reconstruct(tmp_path / "exported.star", "D3", project.path, options=())
    assert correlation(theirs, mrcfile.read(aligned.outputVolume.getFileName())) > 0.95


def test_later_runs_take_the_group_that_was_found_on_relions_axes(project, aligned, explored_c1):
    """The particles came from cryoSPARC, whose D3 has other axes."""
    for source in (aligned, explored_c1):
        for output in ("outputParticles", "outputConformation2", "outputUnfit"):
            run = new_run(project, protocols.SymstatProtLocateFeatures, inputParticles=(source, output))
            assert run.validate() == [] and run.point_group().symbol == "D3"
    again = new_run(project, protocols.SymstatProtAlignSymmetry, inputParticles=(aligned, "outputParticles"))
    assert again._options().sym == ""


def test_exploring_with_no_symmetry_keeps_the_unfit_out_of_every_other_set(explored_c1):
    run = explored_c1
    assert run.stored_result().summary["kind"] == "feature"
    assert_as_in_file(run, run.outputParticles, "fit.star")
    assert_as_in_file(run, run.outputUnfit, "unfit.star")
    fit = column(run.outputParticles, "_objId").tolist()
    assert sorted([*column(run.outputWithFeature, "_objId"), *column(run.outputWithoutFeature, "_objId")]) == fit
    assert sorted(item.getObjId() for group in run.outputClasses for item in group) == fit
    assert not hasattr(run.outputUnfit.getFirstItem(), "_symstatFeatureProbability")
    assert {name for name, _ in run.iterOutputAttributes()} <= set(run.getPossibleOutputs())


def test_conformations_have_their_particles_and_maps(explored_c1, in_c1):
    run = explored_c1
    assert len(run.outputConformations) == len(run.outputConformationVolumes) == 2
    for group in run.outputConformations:
        number = group.getObjId()
        for output in (group, getattr(run, f"outputConformation{number}")):
            assert_as_in_file(run, output, f"conformation{number}.star")
        assert np.mean(in_c1.lifted[column(group, "_objId") - 1] == (number == 2)) > 0.95
        assert set(column(group, "_symstatConformation")) == {number}
        name = group.getRepresentative().getFileName()
        assert name == run.outputConformationVolumes[number].getFileName()
        assert correlation(mrcfile.read(name), run.stored_result().image(f"conformation{number}.mrc")) > 0.99
    assert "outputConformations" in " ".join(run.summary())


@pytest.mark.parametrize("elsewhere", ["D3", None])
def test_a_group_that_does_not_fit_leads_to_the_protocol_and_not_to_the_command(explored_c1, elsewhere):
    summary = {**explored_c1.stored_result().summary, "fitting_symmetry": "C1", "symmetry_elsewhere": elsewhere}
    message = explored_c1.in_form_words(misfit(summary))
    assert '"find symmetry axes"' in message and "symstat" not in message and "--" not in message


def test_subunits_of_a_tilted_set_are_in_the_corrected_frame(project, tmp_path):
    star = str(flawed.with_tilted_states(tmp_path).star)
    source = (finished(project, protocols.SymstatProtImportParticles, particlesFile=star), "outputParticles")
    run = finished(
        project, protocols.SymstatProtSubunitStates, inputParticles=source, symmetryGroup="C4", chosenCounts="0"
    )
    assert run.stored_result().summary["tilt_degrees"] == pytest.approx(6, abs=1)
    assert_as_in_file(run, run.outputParticles, "fit.star")
    assert_as_in_file(run, run.outputChosen, "count0.star")
    expected = read_particles(run.result_folder() / "subunits.star")
    expected = expected.take(expected.table.numbers("rlnClassNumber") > 0)
    poses, origins = poses_and_origins(run.outputSubunits)
    assert len(poses) == 4 * (400 - len(run.outputUnfit)) == sum(map(len, run.outputClasses))
    np.testing.assert_allclose(poses, expected.poses, atol=1e-5)
    np.testing.assert_allclose(origins, expected.origins_angstrom, atol=1e-3)
    assert not hasattr(run, "outputArrangement0")
