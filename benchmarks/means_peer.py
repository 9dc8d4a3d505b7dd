"""The mean of 10 rotations beside pySymStat, which runs in an environment of its own. Takes about five minutes."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
from functools import partial

import numpy as np
from means_common import GROUPS, print_table, timed
from means_exact import scrambled_poses
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from symstat import mean_rotation, rotation_distance

# pySymStat 1.3 has the operators of I1 and I2 the other way round.
PEER_SYMBOLS = {"I": "I1"}

PEER = """
import json, sys, time
import numpy as np
from pySymStat import mean_variance_SO3_G
group, quaternions = json.load(sys.stdin)
quaternions = np.array(quaternions)
mean_variance_SO3_G(quaternions[:2], group)
start = time.process_time()
mean = mean_variance_SO3_G(quaternions, group)[0]
print(json.dumps([mean.tolist(), time.process_time() - start]))
"""


def run_peer(python: str, group: str, rotations: Rotation) -> tuple[float, float]:
    """The variance about pySymStat's mean and its processor seconds, after a first call on two rotations."""
    request = json.dumps([PEER_SYMBOLS.get(group, group), np.roll(rotations.as_quat(), 1, axis=1).tolist()])
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    reply = subprocess.check_output([python, "-c", PEER], input=request, text=True, env=environment)
    quaternion, seconds = json.loads(reply.splitlines()[-1])
    # The figure that pySymStat calls the variance is on another scale, so its mean is scored as ours is.
    mean = Rotation.from_quat(np.roll(quaternion, -1)).as_matrix()
    return float(np.mean(rotation_distance(rotations.as_matrix(), mean, group) ** 2)), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="a Python that has pysymstat installed")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rotations = Rotation.random(10, random_state=arguments.seed)
    poses = rotations.as_matrix()
    rows, nug_ratios, peer_seconds = [], [], {}
    for group in GROUPS:
        peer_variance, peer_seconds[group] = run_peer(arguments.peer_python, group, rotations)
        row = [group, f"{peer_seconds[group]:.2f} s, {peer_variance:.4f}"]
        for method, repeats in (("exact", 21), ("nug", 1)):
            mean_rotation(poses[:2], group, method=method)
            result, seconds = timed(partial(mean_rotation, poses, group, method=method), repeats)
            row += [f"{1000 * seconds:,.1f} ms, {result.variance:.4f}", f"{peer_seconds[group] / seconds:,.0f}"]
        nug_ratios.append(peer_seconds[group] / seconds)
        rows.append(row)
    print_table("Time and variance", ["Group", "pySymStat", "exact", "Times faster", "nug", "Times faster"], rows)
    print(f"\nnug is {np.exp(np.mean(np.log(nug_ratios))):.0f} times faster in geometric mean.")
    result, seconds = timed(partial(mean_rotation, scrambled_poses(100_000, "I", 5, arguments.seed), "I"), 3)
    print(f"100,000 icosahedral poses: {seconds:.3f} s, relative gap {result.relative_gap:.0e}.")
    print(f"pySymStat on 10 tetrahedral ones: {peer_seconds['T']:.1f} s.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
