"""A project made by release 0.1, which every later release must open."""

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

ARCHIVE = Path(__file__).parents[1] / "fixtures" / "scipion-project.tar.xz"
OUTPUTS = {
    "SymstatProtSimulateParticles": "Particles",
    "SymstatProtImportParticles": "Particles",
    "SymstatProtClusterOrientations": "Classes Particles",
    "SymstatProtOrientationStatistics": "Classes Particles",
    "SymstatProtAsymmetricClasses": "Classes Averages DifferenceAverages Particles",
    "SymstatProtLocateFeatures": "Volume DifferenceVolume SymmetricVolume Mask FSCs Particles WithFeature "
    "WithoutFeature Confident Subparticles Classes DifferenceAverages",
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder)
    with inside("."):
        project = Project(Domain, str(folder / "stored"))
        project.load()
        yield {type(run).__name__: run for run in project.getRuns()}


@pytest.mark.parametrize("kind", OUTPUTS)
def test_every_output_can_be_read(runs, kind):
    run = runs[kind]
    outputs = dict(run.iterOutputAttributes())
    assert run.isFinished() and set(outputs) == {f"output{name}" for name in OUTPUTS[kind].split()}
    assert set(outputs) <= set(run.getPossibleOutputs()) and len(run.outputParticles) == 160
    for output in outputs.values():
        if isinstance(output, Volume):
            for name in [output.getFileName(), *output.getHalfMaps(asList=True)]:
                assert read_with_scipion(0, name + ":mrc").shape == (32, 32, 32)
        elif isinstance(output, SetOfFSCs):
            assert [np.shape(curve.getData())[0] for curve in output] == [2, 2]
        else:
            content = read_set(output)
            assert len(as_particles(content)) == (160 if isinstance(output, SetOfClasses) else len(output))
            assert all(read_with_scipion(*location).std() > 0 for location in content.locations)
        for image in output.iterRepresentatives() if isinstance(output, SetOfClasses) else ():
            assert read_with_scipion(*image.getLocation()).shape == (32, 32)


@pytest.mark.parametrize("kind", OUTPUTS)
def test_parameters_summary_and_figures(runs, kind):
    run = runs[kind]
    assert run.validate() == [] and "160" in " ".join(run._summary() + run._methods())
    result = run.stored_result() if hasattr(run, "stored_result") else None
    for name in figure_names(result) if result else ():
        assert draw_figure(result, name).axes


def test_stored_parameters_keep_their_meaning(runs):
    simulate, classify, locate = (runs[kind]._options() for kind in np.array(list(OUTPUTS))[[0, 4, 5]])
    assert (simulate.sym, simulate.particles, simulate.box, simulate.occupancy) == ("D3", 160, 32, 0.7)
    assert (classify.keep_clusters, classify.classes, classify.rounds, classify.contrast) == (True, 3, 3, "auto")
    assert (locate.classes, locate.min_probability, locate.subparticles) == (3, 0.9, True)


def test_the_archive_is_small_and_holds_no_absolute_path():
    assert ARCHIVE.stat().st_size < 1_000_000
    with tarfile.open(ARCHIVE) as archive:
        for entry in archive:
            assert not entry.linkname.startswith("/")
            content = archive.extractfile(entry).read() if entry.isfile() else b""
            assert not re.search(rb"/(tmp|home|root|work|Users)/", content), entry.name
