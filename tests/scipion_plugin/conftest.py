"""One project for all tests, as each launch costs seconds."""

import atexit
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import mrcfile
import numpy as np
import pytest
from pwem.protocols import ProtSubSet, ProtUnionSet
from pyworkflow.object import Pointer
from pyworkflow.project import Manager
from scipion_plugin import flawed
from scipion_plugin.projects import finished, inside, launch, new_run

from symstat_plugin import protocols

# A queue that runs each job in the background, and knows it as long as its marker file exists.
_QUEUE = """
NAME = stand-in
MANDATORY = 0
SUBMIT_COMMAND = touch queued-$$; (sh "%_(JOB_SCRIPT)s"; rm queued-$$) >/dev/null 2>&1 & echo $$
SUBMIT_TEMPLATE = echo %_(JOB_THREADS)d > "%_(JOB_SCRIPT)s.threads"
    %_(JOB_COMMAND)s
CHECK_COMMAND = ls queued-%_(JOB_ID)s 2>/dev/null
CANCEL_COMMAND = true
QUEUES = {"default": []}
"""


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    with open(Path(os.environ["SCIPION_HOME"], "config", "hosts.conf"), "a") as hosts:
        hosts.write(_QUEUE)
    os.makedirs(Manager().PROJECTS, exist_ok=True)
    with inside("."):
        return Manager().createProject("tests", location=str(tmp_path_factory.mktemp("José's data")))


@pytest.fixture
def in_project(project, monkeypatch):
    monkeypatch.chdir(project.path)


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """D3 particles of which 70% have the feature, in a folder with an awkward name. The last image is blank."""
    folder = tmp_path_factory.mktemp("case") / 'Zoë\'s "best" $run <b>'
    options = ["--sym", "D3", "--particles", "500", "--box", "48", "--snr", "3", "--occupancy", "0.7", "--threads", "1"]
    subprocess.run([sys.executable, "-m", "symstat", "simulate", *options, "--quiet", "--out", folder], check=True)
    with mrcfile.open(folder / "particles.mrcs", "r+") as stack:
        stack.data[-1] = 0
    return SimpleNamespace(folder=folder, star=folder / "particles.star", **np.load(folder / "truth.npz"))


@pytest.fixture(scope="session")
def imported(project, case):
    return finished(project, protocols.SymstatProtImportParticles, particlesFile=str(case.star))


@pytest.fixture(scope="session")
def located(project, imported):
    """At a working size of 32 pixels, under the particles' 48."""
    return finished(
        project,
        protocols.SymstatProtLocateFeatures,
        inputParticles=(imported, "outputParticles"),
        symmetryGroup="D3",
        resolution=27.5,
        minProbability=0.9,
        makeSubparticles=True,
    )


@pytest.fixture(scope="session")
def refined(project, located):
    return finished(project, protocols.SymstatProtRefineMap, inputParticles=(located, "outputParticles"))


@pytest.fixture(scope="session")
def relaxed(project, located):
    """Only as far as C2, from particles that already carry the probabilities of another job."""
    values = {"symmetryGroup": "D3", "resolution": 27.5, "targetSymmetry": "C2"}
    return finished(project, protocols.SymstatProtRelaxSymmetry, inputParticles=(located, "outputParticles"), **values)


@pytest.fixture(scope="session")
def with_states(project):
    made = {"symmetryGroup": "C4", "numberOfParticles": 400, "boxSize": 40, "snr": 3, "asymmetry": 2}
    source = finished(project, protocols.SymstatProtSimulateParticles, **made)
    values = {"chosenCounts": "1,2", "extractImages": True, "extractBox": 20, "extractStates": "2"}
    return finished(
        project,
        protocols.SymstatProtSubunitStates,
        inputParticles=(source, "outputParticles"),
        symmetryGroup="C4",
        **values,
    )


@pytest.fixture(scope="session")
def in_c1(project, tmp_path_factory):
    made = flawed.refined_in_c1(tmp_path_factory.mktemp("c1"))
    run = finished(project, protocols.SymstatProtImportParticles, particlesFile=str(made.star))
    return SimpleNamespace(**vars(made), particles=(run, "outputParticles"))


@pytest.fixture(scope="session")
def aligned(project, in_c1):
    return finished(project, protocols.SymstatProtAlignSymmetry, inputParticles=in_c1.particles)


@pytest.fixture(scope="session")
def explored_c1(project, in_c1):
    return finished(project, protocols.SymstatProtExploreAsymmetry, inputParticles=in_c1.particles, numberOfClasses=4)


@pytest.fixture(scope="session")
def classified(project, imported):
    return finished(
        project,
        protocols.SymstatProtAsymmetricClasses,
        inputParticles=(imported, "outputParticles"),
        symmetryGroup="D3",
        resolution=27.5,
        numberOfClusters=4,
        onlyClusters="1, 2 4",
        classesPerCluster=8,
    )


@pytest.fixture(scope="session")
def described(project, classified, imported):
    return finished(
        project,
        protocols.SymstatProtOrientationStatistics,
        inputParticles=(classified, "outputClasses"),
        comparedParticles=(imported, "outputParticles"),
        symmetryGroup="D3",
    )


@pytest.fixture(scope="session")
def clustered(project, located, classified):
    """Of all particles, after they were split by Scipion's subset and joined by its union."""
    subset = finished(
        project, ProtSubSet, inputFullSet=(classified, "outputParticles"), inputSubSet=(located, "outputWithFeature")
    )
    union = new_run(project, ProtUnionSet)
    union.inputSets.append(Pointer(subset, extended="outputParticles"))
    union.inputSets.append(Pointer(located, extended="outputWithoutFeature"))
    launch(union)
    assert len(subset.outputParticles) == len(located.outputWithFeature)
    return finished(
        project,
        protocols.SymstatProtClusterOrientations,
        inputParticles=(union, "outputSet"),
        symmetryGroup="D3",
        numberOfClusters=5,
        space=1,
    )


@pytest.fixture(scope="session")
def display():
    if shutil.which("Xvfb") is None:
        pytest.skip("Xvfb is not installed")
    reader, writer = os.pipe()
    command = ["Xvfb", "-displayfd", str(writer), "-screen", "0", "1400x1050x24", "-nolisten", "tcp"]
    server = subprocess.Popen(command, pass_fds=[writer], stderr=subprocess.DEVNULL)
    os.close(writer)
    with os.fdopen(reader) as announcement:
        number = announcement.readline().strip()
    assert number, "Xvfb did not start"
    yield f":{number}"
    # Xlib ends a process whose display goes away, and Tk keeps its connection until the process ends.
    atexit.register(server.terminate)
