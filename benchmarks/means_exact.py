"""The exact mean against brute force, on large sets and on real poses."""

from __future__ import annotations

import argparse
import resource
from functools import partial
from typing import Iterator

import numpy as np
from means_common import GROUPS, PaperCases, print_table, star_poses, timed
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from symstat import PointGroup, mean_direction, mean_rotation
from symstat.orientations import METRICS

CASES = 1000


def scrambled_poses(count: int, group: str, spread_degrees: float, seed: int = 0) -> np.ndarray:
    """Poses at a root mean square angle from a random one, each recorded as a random mate."""
    rng, matrices = np.random.default_rng(seed), PointGroup.parse(group).matrices
    offsets = Rotation.from_rotvec(rng.normal(scale=np.radians(spread_degrees) / np.sqrt(3), size=(count, 3)))
    poses = (offsets * Rotation.random(random_state=seed)).as_matrix()
    return poses @ matrices[rng.integers(len(matrices), size=count)]


def brute_force_rows(cases: PaperCases) -> Iterator[list[object]]:
    for group in GROUPS:
        row: list[object] = [group]
        for space, mean in (("SO3", mean_rotation), ("S2", mean_direction)):
            truth = cases.costs("opt", space, "arithmetic", group, CASES)
            inputs = cases.inputs(space, group, CASES)
            exact, local = ([mean(each, group, method=method) for each in inputs] for method in ("exact", "local"))
            errors = np.abs([each.variance for each in exact] - truth)
            bound_holds = np.array([each.lower_bound for each in exact]) <= truth + 1e-12
            local_right = np.abs([each.variance for each in local] - truth) < 1e-9
            row += [(bound_holds & (errors < 1e-9)).sum(), f"{errors.max():.0e}", local_right.sum()]
        yield row


def concentrated_rows() -> Iterator[list[object]]:
    for count in (10_000, 100_000, 1_000_000):
        poses = scrambled_poses(count, "I", 5)
        row: list[object] = [f"{count:,}"]
        for metric in METRICS:
            result, seconds = timed(partial(mean_rotation, poses, "I", metric), repeats=9)
            row += [f"{seconds:.3f}", f"{result.relative_gap:.0e}"]
        yield [*row, round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)]


def wide_rows() -> Iterator[list[object]]:
    uniform = Rotation.random(100_000, random_state=0).as_matrix()
    for name, poses, group in (
        ("100,000 with a 20 degree spread", scrambled_poses(100_000, "I", 20), "I"),
        ("beta-galactosidase, 4,748", star_poses("relion4_betagal_D2/run_it016_data.star"), "D2"),
        ("100,000 uniform", uniform, "I"),
        ("100,000 uniform", uniform, "C7"),
    ):
        row: list[object] = [name, group]
        for mean, orientations in ((mean_rotation, poses), (mean_direction, poses[:, 2])):
            for metric in METRICS:
                result, seconds = timed(partial(mean, orientations, group, metric))
                row.append(f"{seconds:.2f} s, {result.relative_gap:.0e}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    for metric in METRICS:  # Compiles.
        mean_rotation(scrambled_poses(100, "I", 30), "I", metric)
    header = ["Poses", "Arithmetic, s", "Gap", "Geometric, s", "Gap", "Peak memory, MB"]
    print_table("Icosahedral poses with a 5 degree spread", header, concentrated_rows())
    header = ["Set", "Group", *(f"{space}, {metric}" for space in ("Poses", "Directions") for metric in METRICS)]
    print_table("Wide sets with the default budget: time and relative gap", header, wide_rows())
    columns = ("exact", "largest error", "local")
    header = ["Group", *(f"{space}: {column}" for space in ("Poses", "Directions") for column in columns)]
    print_table(f"Cases of {CASES} at the brute-force variance", header, brute_force_rows(PaperCases()))
    mates = star_poses("isecc_virus_I1_expanded60.star")
    rows = [[group, f"{mean_rotation(mates, group).variance:.3g}"] for group in ("I1", "I2")]
    print_table("The 60 mates of one real pose", ["Group", "Variance"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
