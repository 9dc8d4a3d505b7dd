"""What the protocols hand over, against the simulation's truth."""

import subprocess
import sys

import mrcfile
import numpy as np
import pytest
from pwem.objects import Class3D, SetOfClasses3D
from pwem.protocols import EMProtocol
from pyworkflow.object import RELATION_SOURCE, Pointer
from scipion_plugin.projects import column, finished, launch, log_of, new_run, poses_and_origins
from scipy import ndimage

from symstat import PointGroup
from symstat.io import read_particles
from symstat_plugin import protocols

pytestmark = pytest.mark.usefixtures("in_project")


def site_of(run):
    return np.array(run.stored_result().summary["sites"][0]["position_angstrom"])


def test_a_protocol_gives_the_result_of_its_command(classified, case, tmp_path):
    options = [
        "--resolution",
        "27.5",
        "--clusters",
        "4",
        "--only-clusters",
        "1,2,4",
        "--classes",
        "8",
        "--threads",
        "1",
    ]
    command = [
        sys.executable,
        "-m",
        "symstat",
        "classify",
        case.star,
        "--sym",
        "D3",
        *options,
        "--out",
        tmp_path / "out",
    ]
    subprocess.run(command, check=True, capture_output=True)
    expected, output = read_particles(tmp_path / "out" / "particles.star"), classified.outputParticles
    poses, origins = poses_and_origins(output)
    np.testing.assert_allclose(poses, expected.poses, atol=1e-6)
    np.testing.assert_allclose(origins, expected.origins_angstrom, atol=1e-4)
    assert column(output, "_classId").tolist() == list(map(int, expected.column("rlnClassNumber")))


def test_classes_have_members_and_averages_in_the_particles_box(classified):
    numbers, clusters = (column(classified.outputParticles, name) for name in ("_classId", "_symstatCluster"))
    assert len(numbers) == 499 and ((numbers == 0) == (clusters == 3)).all()
    assert len(classified.outputClasses) == len(classified.outputAverages) == 24
    small = classified.stored_result().image("classes.mrcs")
    for group in classified.outputClasses:
        number, average = group.getObjId(), group.getRepresentative()
        assert sorted(item.getObjId() for item in group) == (np.flatnonzero(numbers == number) + 1).tolist()
        assert group.getSize() == np.sum(numbers == number) and group.hasAlignmentProj()
        assert group._symstatCluster.get() == clusters[numbers == number][0]
        assert average.getSamplingRate() == pytest.approx(440 / 48)
        image = mrcfile.read(average.getFileName())[average.getIndex() - 1]
        np.testing.assert_allclose(image[::3, ::3], small[number - 1, ::2, ::2], atol=0.02 * np.abs(image).max())
    assert classified.outputClasses.getImages().getFileName() == classified.outputParticles.getFileName()
    assert classified.outputDifferenceAverages.getDim() == (48, 48, 1)


def test_a_run_tells_its_story(classified, project):
    assert "class averages" in classified.summary()[0] and "left out: 1" in " ".join(classified.summary())
    assert "D3" in classified.methods()[0] and "Zhang et al." in " ".join(classified.citations())
    assert "Balanced K-means" in log_of(classified) and "100%" in log_of(classified)
    assert (classified.result_folder() / "report.html").stat().st_size > 10000
    children = {row["object_child_id"] for row in classified.getRelations() if row["name"] == RELATION_SOURCE}
    assert children == {output.getObjId() for _, output in classified.iterOutputAttributes()}


def test_statistics_of_each_class(described, classified):
    summary, group = described.stored_result().summary, PointGroup.parse("D3")
    originals = {item.getObjId(): item.getRepresentative().getLocation() for item in classified.outputClasses}
    assert len(described.outputClasses) == 24
    for item in described.outputClasses:
        rot, tilt = np.radians([item._symstatMeanRot.get(), item._symstatMeanTilt.get()])
        mean = [np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)]
        cosines = (poses_and_origins(item)[0][:, None] @ group.matrices)[:, :, 2] @ mean
        assert (cosines.argmax(axis=1) == 0).all()
        angles = np.degrees(np.arccos(cosines[:, 0]))
        np.testing.assert_allclose(column(item, "_symstatAngleToMean"), angles, atol=0.01)
        assert item._symstatSpreadDegrees.get() == pytest.approx(np.sqrt(np.mean(angles**2)), abs=0.01)
        assert item.getRepresentative().getLocation() == originals[item.getObjId()]
    assert summary["comparison"]["count"] == len(described.outputParticles) < 499
    assert summary["comparison"]["rms_degrees"] < 0.01
    assert len(described.summary()) < 15 and any("other refinement" in line for line in described.summary())


def test_statistics_of_3d_classes_skip_the_empty_and_the_disabled(project, located, tmp_path):
    classes = SetOfClasses3D(filename=str(tmp_path / "classes.sqlite"))
    classes.setImages(Pointer(located, extended="outputParticles"))
    for number in (1, 2, 3, 4):
        group = Class3D(objId=number)
        group.copyInfo(located.outputParticles)
        group.setRepresentative(located.outputVolume.clone())
        group.setEnabled(number != 3)
        classes.append(group)
        for item in located.outputParticles.iterItems(where=f"id > {100 * number}", limit=20) if number > 1 else ():
            group.append(item)
        classes.update(group)
    classes.write()
    run = new_run(project, protocols.SymstatProtOrientationStatistics, symmetryGroup="D3", space=1)
    holder = project.newProtocol(EMProtocol)
    project.saveProtocol(holder)
    holder._defineOutputs(outputClasses=classes)
    run.inputParticles = Pointer(holder, extended="outputClasses")
    launch(run)
    assert isinstance(run.outputClasses, SetOfClasses3D)
    assert [(group.getObjId(), len(group)) for group in run.outputClasses] == [(2, 20), (4, 20)]
    assert run.outputClasses.getFirstItem().getRepresentative().getFileName() == located.outputVolume.getFileName()


def test_located_poses_put_the_feature_in_one_place(located, case):
    rows = column(located.outputWithFeature, "_objId") - 1
    places = np.einsum("nji,njk,k->ni", poses_and_origins(located.outputWithFeature)[0], case.poses[rows], case.site)
    assert np.mean(np.linalg.norm(places - site_of(located), axis=1) < 20) > 0.9
    without = column(located.outputWithoutFeature, "_objId") - 1
    assert case.bound[rows].mean() > 0.95 and case.bound[without].mean() < 0.1
    assert sorted([*rows, *without]) == list(range(499))
    assert (column(located.outputParticles, "_rlnRandomSubset") == np.arange(499) % 2 + 1).all()
    confident = read_particles(located.result_folder() / "confident.star").column("rlnImageId")
    assert column(located.outputConfident, "_objId").tolist() == list(map(int, confident))
    assert column(located.outputConfident, "_symstatSiteProbability").min() >= 0.9
    assert sum(group.getSize() for group in located.outputClasses) == 499


def test_located_maps_are_in_the_particles_box(located):
    volumes = [located.outputVolume, located.outputDifferenceVolume, located.outputSymmetricVolume, located.outputMask]
    assert {(volume.getDim(), round(volume.getSamplingRate(), 3)) for volume in volumes} == {((48, 48, 48), 9.167)}
    whole, difference, symmetric, mask = (mrcfile.read(volume.getFileName()) for volume in volumes)
    assert not located.outputVolume.hasHalfMaps()  # they are not independent
    assert all("not gold standard" in curve.getObjLabel() for curve in located.outputFSCs)
    halves = [mrcfile.read(located._getExtraPath(f"half{number}.mrc")) for number in (1, 2)]
    assert np.corrcoef(whole.ravel(), np.mean(halves, axis=0).ravel())[0, 1] > 0.99
    assert np.corrcoef(whole.ravel(), (symmetric + difference).ravel())[0, 1] > 0.99
    peak = ndimage.maximum_position(ndimage.gaussian_filter(difference, 1))
    assert np.linalg.norm((np.array(peak[::-1]) - 24) * 440 / 48 - site_of(located)) < 20
    assert (mask[peak], mask.min()) == (pytest.approx(1), 0)
    curves = [list(map(list, curve.getData())) for curve in located.outputFSCs]
    arrays = located.stored_result().arrays
    np.testing.assert_allclose(curves, [[arrays["fsc_frequencies"], arrays[name]] for name in ("fsc", "fsc_site")])


def test_subparticles_are_centred_on_the_site(located):
    whole, parts = located.outputParticles, located.outputSubparticles
    (poses, origins), (own_poses, own_origins) = poses_and_origins(whole), poses_and_origins(parts)
    offsets = poses @ site_of(located)
    np.testing.assert_allclose(own_poses, poses, atol=1e-6)
    np.testing.assert_allclose(offsets[:, :2] - origins + own_origins, 0, atol=0.2)
    defocus = [[item.getCTF().getDefocusU() for item in items] for items in (parts, whole)]
    np.testing.assert_allclose(np.abs(np.subtract(*defocus)), np.abs(offsets[:, 2]), atol=0.2)
    assert parts.getIsSubparticles()


def test_subset_and_union_lead_back_to_our_protocols(clustered):
    assert sorted(column(clustered.outputParticles, "_index")) == list(range(1, 500))
    for group in clustered.outputClasses:
        assert group.getRepresentative().getLocation() in [item.getLocation() for item in group]
        assert set(column(group, "_symstatCluster")) == {group.getObjId()}
    summary = clustered.stored_result().summary
    assert np.shape([cluster["mean"] for cluster in summary["clusters"]]) == (5, 3, 3)


def test_relaxed_particles_also_come_in_the_standard_frame(relaxed):
    assert "relaxed to C2" in relaxed.summary()[0]
    assert relaxed.stored_result().summary["asymmetric_share"] > 0.6  # the feature lies beyond the particle's outline
    for output, name in (
        (relaxed.outputParticles, "particles.star"),
        (relaxed.outputStandardParticles, "standard.star"),
    ):
        expected, (poses, origins) = read_particles(relaxed.result_folder() / name), poses_and_origins(output)
        np.testing.assert_allclose(poses, expected.poses, atol=1e-5)
        np.testing.assert_allclose(origins, expected.origins_angstrom, atol=1e-3)
    first = relaxed.outputParticles.getFirstItem()
    assert first.hasAttribute("_symstatMateProbability") and not first.hasAttribute("_symstatSiteProbability")
    volume = mrcfile.read(relaxed.outputStandardVolume.getFileName())[:, 1:, 1:]
    assert volume.shape[0] == 48 and np.corrcoef(volume.ravel(), volume[:, ::-1, ::-1].ravel())[0, 1] > 0.98
    mask, other = (mrcfile.read(own.getFileName()) for own in (relaxed.outputStandardMask, relaxed.outputMask))
    expected = mrcfile.read(relaxed.result_folder() / "standard_mask_full.mrc")
    assert np.abs(mask - expected).max() < 0.01 and np.abs(other - expected).max() > 0.5


def test_subunits_come_expanded_by_state_by_arrangement_and_extracted(with_states):
    folder, summary = with_states.result_folder(), with_states.stored_result().summary
    for output, name in (
        (with_states.outputSubunits, "subunits.star"),
        (with_states.outputParticles, "particles.star"),
        (with_states.outputArrangement2, "arrangement2.star"),
        (with_states.outputExtracted, "extracted.star"),
    ):
        expected, (poses, origins) = read_particles(folder / name), poses_and_origins(output)
        assert np.allclose(poses, expected.poses, atol=1e-5) and np.allclose(
            origins, expected.origins_angstrom, atol=1e-3
        )
    states = [particle.getClassId() for particle in with_states.outputSubunits]
    assert states == list(map(int, read_particles(folder / "subunits.star").column("rlnClassNumber")))
    assert [own.getSize() for own in with_states.outputClasses] == [state["subunits"] for state in summary["states"]]
    assert {particle._symstatCount.get() for particle in with_states.outputChosen} == {1, 2}
    assert with_states.outputExtracted.getFirstItem().getDim() == (20, 20, 1)


def test_exploring_takes_the_symmetry_from_the_run_before_and_gives_that_kind_its_outputs(project, with_states):
    source = (with_states, "outputParticles")
    run = finished(project, protocols.SymstatProtExploreAsymmetry, inputParticles=source)
    assert run.summary()[0] == "Each subunit has a state of its own." and run.outputSubunits.getSize() == 1600
    assert "chooses them anew" in run.warnings()[0] and "chooses them anew" in run.summary()[-1]
    assert "\n" not in run.getHelpText()


def test_a_wrong_setting_of_the_axes_fails_the_run(project, imported):
    source = (imported, "outputParticles")
    run = new_run(
        project, protocols.SymstatProtLocateFeatures, inputParticles=source, symmetryGroup="D3y", resolution=27.5
    )
    assert "run again with D3x" in launch(run, succeeds=False).getErrorMessage() and not list(
        run.iterOutputAttributes()
    )
