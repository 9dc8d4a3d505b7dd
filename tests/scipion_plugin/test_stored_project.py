"""Projects of format 1, which every later release must open."""

import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
from pwem import Domain
from pwem.objects import SetOfClasses, SetOfFSCs, Volume
from pyworkflow.project import Project
from scipion_plugin.projects import inside

from symstat.report import draw_figure, figure_names
from symstat_plugin.convert.images import read_with_scipion
from symstat_plugin.convert.to_star import as_particles, read_set

ARCHIVES = [Path(__file__).parents[1] / "fixtures" / f"scipion-{name}.tar.xz" for name in ("project", "structures")]
MATES = "Volume DifferenceVolume SymmetricVolume Mask FSCs Particles WithFeature Classes DifferenceAverages"
FEATURE_OUTPUTS = {
    "SymstatProtSimulateParticles": "Particles",
    "SymstatProtImportParticles": "Particles",
    "SymstatProtClusterOrientations": "Classes Particles",
    "SymstatProtOrientationStatistics": "Classes Particles",
    "SymstatProtAsymmetricClasses": "Classes Averages DifferenceAverages Particles",
    "SymstatProtLocateFeatures": f"{MATES} WithoutFeature Confident Subparticles",
}
STRUCTURE_OUTPUTS = {
    "SymstatProtRelaxSymmetry": f"{MATES} Confident",
    "SymstatProtExploreAsymmetry": MATES,
    "SymstatProtSubunitStates": "Subunits Classes State1 State2 DifferenceVolume SymmetricVolume Mask Particles Chosen "
    + " ".join(f"Arrangement{number}" for number in range(1, 15)),
}
OUTPUTS = {**FEATURE_OUTPUTS, **STRUCTURE_OUTPUTS}
PARTICLES = {**dict.fromkeys(FEATURE_OUTPUTS, 160), **dict.fromkeys(STRUCTURE_OUTPUTS, 300)}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    found = {}
    for path, kinds in zip(ARCHIVES, (FEATURE_OUTPUTS, STRUCTURE_OUTPUTS)):
        folder = tmp_path_factory.mktemp("stored")
        with tarfile.open(path) as archive:
            archive.extractall(folder)
        found.update(dict.fromkeys(kinds, folder / "stored"))
    return found


@pytest.fixture
def stored_run(folders):
    """Opens the run of a protocol, and leaves us in its project's folder."""

    def opened(kind):
        project = Project(Domain, str(folders[kind]))
        project.load()
        (run,) = (run for run in project.getRuns() if type(run).__name__ == kind)
        return run

    with inside("."):
        yield opened


@pytest.mark.parametrize("kind", OUTPUTS)
def test_every_output_can_be_read(stored_run, kind):
    run = stored_run(kind)
    outputs = dict(run.iterOutputAttributes())
    assert run.isFinished() and set(outputs) == {f"output{name}" for name in OUTPUTS[kind].split()}
    assert set(outputs) <= set(run.getPossibleOutputs()) and len(run.outputParticles) == PARTICLES[kind]
    classified = len(outputs.get("outputSubunits", run.outputParticles))
    for output in outputs.values():
        if isinstance(output, Volume):
            for name in [output.getFileName(), *output.getHalfMaps(asList=True)]:
                assert read_with_scipion(0, name + ":mrc").shape == (32, 32, 32)
        elif isinstance(output, SetOfFSCs):
            assert [np.shape(curve.getData())[0] for curve in output] == [2, 2]
        else:
            content = read_set(output)
            assert len(as_particles(content)) == (classified if isinstance(output, SetOfClasses) else len(output))
            assert all(read_with_scipion(*location).std() > 0 for location in content.locations)
        for image in output.iterRepresentatives() if isinstance(output, SetOfClasses) else ():
            if isinstance(image, Volume):
                assert read_with_scipion(0, image.getFileName() + ":mrc").shape == (32, 32, 32)
            else:
                assert read_with_scipion(*image.getLocation()).shape == (32, 32)


@pytest.mark.parametrize("kind", OUTPUTS)
def test_parameters_summary_and_figures(stored_run, kind):
    run = stored_run(kind)
    assert run.validate() == [] and str(PARTICLES[kind]) in " ".join(run._summary() + run._methods())
    result = run.stored_result() if hasattr(run, "stored_result") else None
    for name in figure_names(result) if result else ():
        assert draw_figure(result, name).axes


def test_stored_parameters_keep_their_meaning(stored_run):
    simulate, classify, locate = (stored_run(kind)._options() for kind in np.array(list(OUTPUTS))[[0, 4, 5]])
    assert (simulate.sym, simulate.particles, simulate.box, simulate.occupancy) == ("D3", 160, 32, 0.7)
    assert (classify.keep_clusters, classify.classes, classify.rounds, classify.contrast) == (True, 3, 3, "auto")
    assert (locate.classes, locate.min_probability, locate.subparticles) == (3, 0.9, True)
    relax, explore, subunits = (stored_run(kind)._options() for kind in STRUCTURE_OUTPUTS)
    assert (relax.classes, relax.min_probability, relax.structures, relax.to) == (3, 0.9, 1, None)
    assert (explore.classes, explore.significance, subunits.states, subunits.counts) == (3, 0.02, 2, (1, 2))


@pytest.mark.parametrize("path", ARCHIVES)
def test_the_archive_is_small_and_holds_no_absolute_path(path):
    assert path.stat().st_size < 1_000_000
    with tarfile.open(path) as archive:
        for entry in archive:
            assert not entry.linkname.startswith("/")
            content = archive.extractfile(entry).read() if entry.isfile() else b""
            assert not re.search(rb"/(tmp|home|root|work|Users)/", content), entry.name
