import os
import sys
import tempfile

import pytest

# Scipion reads these once, at its first import.
_SCIPION_HOME = tempfile.TemporaryDirectory(prefix="symstat-scipion-")
os.makedirs(os.path.join(_SCIPION_HOME.name, "config"))
with open(os.path.join(_SCIPION_HOME.name, "config", "hosts.conf"), "w") as hosts:
    hosts.write("[localhost]\nPARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s\n")
os.environ.update(
    SCIPION_HOME=_SCIPION_HOME.name,
    SCIPION_USER_DATA=os.path.join(_SCIPION_HOME.name, "data"),
    SCIPION_DOMAIN="pwem",
    SCIPION_PYTHON=sys.executable,
    SCIPION_NOTIFY="False",
    SCIPION_TEST_NOSYNC="True",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share slow fixtures run in one process: those of a file, and all that use the Scipion project."""
    for item in items:
        folder = item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(folder if folder == "scipion_plugin" else item.path.stem))


@pytest.fixture(scope="session")
def octahedral(tmp_path_factory):
    """1,500 particles, seven in ten with the feature."""
    import known

    return known.make(tmp_path_factory.mktemp("octahedral"), "O", count=1500, occupancy=0.7, snr_db=0)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """The STAR file of a small set from our own simulator, for tests that are not about conventions."""
    from symstat.cli import main

    folder = tmp_path_factory.mktemp("simulated") / "set"
    assert main(["simulate", "--sym", "D3", "--particles", "1200", "--box", "32", "--out", str(folder), "--quiet"]) == 0
    return folder / "particles.star"
