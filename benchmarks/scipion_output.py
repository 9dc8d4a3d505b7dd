"""Time the step that writes a classification back to Scipion, beside Scipion's own `classifyItems`.

    python benchmarks/scipion_output.py [--particles 100000] [--classes 1000]

Our figure is the whole output step of "asymmetric classes": the classes with their members, the set of all particles,
and both sets of averages. Scipion's is `classifyItems` alone, making the same change to each particle. The result
folder is made up, as the time does not depend on what the classes show.
"""

from __future__ import annotations

import argparse
import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Callable

import numpy as np
from scipy.spatial.transform import Rotation

BOX, PIXEL_ANGSTROM, CLUSTERS = 64, 6.0, 10


def use_private_home(home: Path) -> None:
    """Before the first import of Scipion, which reads these once."""
    (home / "config").mkdir()
    (home / "config" / "hosts.conf").write_text("[localhost]\nPARALLEL_COMMAND = %_(COMMAND)s\n")
    os.environ.update(SCIPION_HOME=str(home), SCIPION_USER_DATA=str(home), SCIPION_DOMAIN="pwem")


def write_particles_file(count: int, rng: np.random.Generator) -> None:
    import mrcfile

    from symstat.imaging.simulation import random_ctf
    from symstat.io import new_particles, write_particles

    mrcfile.new_mmap("stack.mrcs", (count, BOX, BOX), mrc_mode=0).close()  # sparse: no image is read
    particles = new_particles(
        Rotation.random(count, random_state=rng).as_matrix(),
        image_names=[f"{row + 1}@stack.mrcs" for row in range(count)],
        pixel_size_angstrom=PIXEL_ANGSTROM,
        box=BOX,
        origins_angstrom=rng.normal(0, 5, (count, 2)),
        ctf=random_ctf(count, rng),
        half_sets=np.arange(count) % 2 + 1,
    )
    write_particles("particles.star", particles)


def write_result(folder: Path, numbers: np.ndarray, operators: np.ndarray) -> None:
    from symstat.results.folder import Result

    count = int(numbers.max())
    summary = {
        "symmetry": "I2",
        "working_size": BOX,
        "pixel_size_angstrom": PIXEL_ANGSTROM,
        "clusters": [{"number": number + 1, "euler_degrees": [number, 10, 0]} for number in range(CLUSTERS)],
        "classes": [{"number": n, "cluster": n % CLUSTERS + 1, "highlights": []} for n in range(1, count + 1)],
    }
    arrays = {"rows": np.arange(len(numbers)), "operators": operators, "classes": numbers}
    images = dict.fromkeys(("classes.mrcs", "differences.mrcs"), np.ones((count, BOX, BOX)))
    folder.mkdir()
    Result("classify", summary, {}, {**arrays, "clusters": numbers % CLUSTERS + 1}, images).save_for_report(folder)


def timed(label: str, work: Callable[[], object]) -> np.ndarray:
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    seconds = np.array([time.perf_counter(), time.process_time()]) - start
    print(f"{label:<44} {seconds[0]:6.1f} s  ({seconds[1]:.1f} s CPU)", flush=True)
    return seconds


def measure(particle_count: int, class_count: int) -> None:
    from pwem.objects import SetOfClasses2D
    from pyworkflow.object import Pointer
    from pyworkflow.project import Manager

    from symstat import PointGroup
    from symstat_plugin.convert.geometry import mate_factors
    from symstat_plugin.protocols import SymstatProtAsymmetricClasses, SymstatProtImportParticles

    logging.disable(logging.INFO)
    project, rng = Manager().createProject("benchmark"), np.random.default_rng(0)
    os.chdir(project.path)
    write_particles_file(particle_count, rng)

    def saved(kind: type, **values: Any) -> Any:
        run = project.newProtocol(kind, **values)
        project.saveProtocol(run)
        run.makeWorkingDir()
        return run

    imported = saved(SymstatProtImportParticles, particlesFile="particles.star")
    timed("symstat: import", lambda: imported.importStep(""))
    run = saved(SymstatProtAsymmetricClasses, symmetryGroup="I2")
    run.inputParticles = Pointer(imported, extended="outputParticles")
    timed("symstat: set to STAR file", lambda: run.convertInputStep(""))
    numbers, operators = rng.permutation(particle_count) % class_count + 1, rng.integers(60, size=particle_count)
    write_result(run.result_folder(), numbers, operators)
    factors = mate_factors(PointGroup.parse("I2").matrices)

    def update(particle: Any, row: tuple[int, int]) -> None:
        particle.setClassId(row[0])
        particle.getTransform().setMatrix(factors[row[1]] @ particle.getTransform().getMatrix())

    def classify_items(clone: bool) -> None:
        classes = SetOfClasses2D(filename=run._getPath(f"reference-{clone}.sqlite"))
        classes.setImages(run.inputParticles)
        classes.classifyItems(update, itemDataIterator=zip(numbers.tolist(), operators.tolist()), doClone=clone)
        classes.write()
        classes.close()

    ours = timed("symstat: whole output step", lambda: run.createOutputStep(""))
    if (len(run.outputClasses), len(run.outputParticles)) != (class_count, particle_count):
        sys.exit("The outputs are incomplete.")
    for clone in (False, True):
        theirs = timed(f"Scipion: classifyItems(doClone={clone})", lambda clone=clone: classify_items(clone))
        print("  ours over Scipion's: {:.2f} ({:.2f} by CPU)".format(*ours / theirs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--particles", type=int, default=100_000)
    parser.add_argument("--classes", type=int, default=1000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        use_private_home(Path(home))
        measure(arguments.particles, arguments.classes)


if __name__ == "__main__":
    main()
