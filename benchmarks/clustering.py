"""Quality and speed of K-means on directions, optionally beside scikit-learn's without symmetry."""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Iterator

import numpy as np
from means_common import print_table, star_poses, timed
from threadpoolctl import threadpool_limits

from symstat import cluster_directions

PEER = """
import sys, time
import numpy as np
from sklearn.cluster import KMeans
directions = np.load(sys.argv[1])
KMeans(10, n_init=1, random_state=0).fit(directions[:1000])
start = time.process_time()
KMeans(10, n_init=int(sys.argv[2]), random_state=0).fit(directions)
print(time.process_time() - start)
"""


def peer_seconds(python: str, directions: np.ndarray, restarts: int) -> float:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "directions.npy"
        np.save(path, directions)
        return float(subprocess.check_output([python, "-c", PEER, str(path), str(restarts)], env=environment))


def speed_rows(directions: np.ndarray, peer_python: str | None) -> Iterator[list[object]]:
    for restarts in (1, 20):
        cluster = partial(cluster_directions, group="I", n_clusters=10, restarts=restarts)
        row = [timed(partial(cluster, directions[:count]), 3)[1] for count in (100_000, 1_000_000)]
        row += [timed(partial(cluster, directions, threads=threads), 3, time.perf_counter)[1] for threads in (1, 2)]
        peer = f"{peer_seconds(peer_python, directions, restarts):.2f}" if peer_python else "not run"
        yield [restarts, *(f"{seconds:.2f}" for seconds in row), peer]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has scikit-learn installed")
    arguments = parser.parse_args()
    real = star_poses("relion4_betagal_D2/run_it016_data.star")[:, 2]
    variances = [cluster_directions(real, "D2", 10, seed).variance for seed in range(100)]
    rows = [[f"{value:.5f}" for value in (variances[0], min(variances), np.median(variances), max(variances))]]
    print_table("Beta-galactosidase, 10 clusters under D2, 100 seeds", ["Seed 0", "Least", "Median", "Most"], rows)

    directions = np.random.default_rng(0).standard_normal((1_000_000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    header = ["Restarts", "100,000", "1,000,000", "Wall, 1 thread", "Wall, 2 threads", "scikit-learn, 1,000,000"]
    print_table("Seconds for 10 clusters under I", header, speed_rows(directions, arguments.peer_python))
    seconds = timed(partial(cluster_directions, directions[:100_000], "C1", 1000, restarts=1), 3)[1]
    print(f"\n1,000 clusters of 100,000 directions under C1, one restart: {seconds:.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
