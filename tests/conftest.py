import os
import sys
import tempfile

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
