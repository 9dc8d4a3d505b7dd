"""Runs the chain of test_relion_chain.py: `python relion_chain.py FOLDER`.

It has a process of its own so that scipion-em-relion and its settings stay out of the other tests.
"""

import sys
from pathlib import Path

from projects import finished, inside
from pwem.objects import SetOfParticles
from pwem.protocols import ProtImportParticles
from pyworkflow.project import Manager
from relion.convert import writeSetOfParticles
from relion.protocols import ProtRelionExportParticles

from symstat.io import read_particles
from symstat_plugin import protocols
from symstat_plugin.convert.from_star import fill_set

folder = Path(sys.argv[1])
project = Manager().createProject("relion-chain")
microscope = {"voltage": 300, "sphericalAberration": 2.7, "amplitudeContrast": 0.1, "samplingRate": float(sys.argv[2])}
imported = finished(project, ProtImportParticles, importFrom=3, starFile=str(folder / "refined.star"), **microscope)
clusters = finished(
    project,
    protocols.SymstatProtClusterOrientations,
    inputParticles=(imported, "outputParticles"),
    symmetryGroup="i",
    numberOfClusters=2,
)
classes = finished(
    project,
    protocols.SymstatProtAsymmetricClasses,
    inputParticles=(clusters, "outputClasses"),
    symmetryGroup="I2",
    classesPerCluster=60,
)
finished(project, ProtRelionExportParticles, inputParticles=(classes, "outputParticles"), stackType=0)

with inside(folder):
    groups = SetOfParticles(filename="groups.sqlite")
    fill_set(groups, read_particles("relion5.star"), Path("links"))
    groups.write()
    writeSetOfParticles(groups, "groups.star")
