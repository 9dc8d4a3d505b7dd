"""What the vector instructions of `symstat.imaging.lanes` gain over plain loops, in microseconds an image."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import timeit

import numpy as np
from scipy.spatial.transform import Rotation


def measure() -> None:
    from symstat.imaging.grid import Grid
    from symstat.imaging.projection import Projector
    from symstat.imaging.reconstruction import back_project, empty_sums

    grid, poses = Grid(64, 440.0), Rotation.random(250, random_state=0).as_matrix()
    projector, sums = Projector(np.random.default_rng(0).random((64,) * 3), grid), empty_sums(grid)
    spectra = projector.project(poses)
    weights, basis = np.ones(spectra.shape, np.float32), np.empty((250, 8, spectra.shape[1]), np.complex64)
    for name, work in {
        "projection": lambda: projector.project(poses),
        "with derivatives": lambda: projector.project_with_derivatives(poses, weights, basis),
        "back-projection": lambda: back_project(sums, grid, poses, spectra, weights),
    }.items():
        print(f"  {name}: {min(timeit.repeat(work, timer=time.process_time, number=1, repeat=20)) / 250 * 1e6:.0f}")


if __name__ == "__main__":
    if sys.argv[1:] == ["--one"]:
        measure()
    else:
        for label, plain in (("vector", ""), ("plain", "1")):
            print(label, flush=True)
            with tempfile.TemporaryDirectory() as cache:
                environment = {**os.environ, "SYMSTAT_PLAIN_LANES": plain, "NUMBA_CACHE_DIR": cache}
                subprocess.run([sys.executable, __file__, "--one"], env=environment, check=True)
