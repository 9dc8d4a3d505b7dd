"""What the benchmarks of means and clustering share: the paper's cases, timing and tables."""

from __future__ import annotations

import math
import time
from typing import Callable, Iterable, Sequence, TypeVar

import numpy as np
import relion_io
from inputs import require
from scipy.spatial.transform import Rotation

from symstat import PointGroup

Result = TypeVar("Result")

GROUPS = ("C2", "C7", "D2", "D7", "T", "O", "I")


class PaperCases:
    """The inputs and reference costs in paper-cases.zip. A space is "SO3" or "S2"."""

    def __init__(self) -> None:
        self._archive = np.load(require("paper-cases.zip"))
        poses = Rotation.from_quat(np.roll(self._archive["SO3"], -1, axis=1)).as_matrix()
        self._orientations = {"SO3": poses, "S2": self._archive["S2"]}

    def inputs(self, space: str, group: str, count: int) -> np.ndarray:
        size = 1 + math.ceil(math.log(1000) / math.log(PointGroup.parse(group).order))
        orientations = self._orientations[space][: count * size]
        return orientations.reshape(count, size, *orientations.shape[1:])

    def costs(self, kind: str, space: str, metric: str, group: str, count: int) -> np.ndarray:
        with self._archive.zip.open(f"{kind}_{space}_{metric[:3]}_{group}.npz") as file:
            return np.load(file)["costs"][:count]


def star_poses(name: str) -> np.ndarray:
    return relion_io.to_matrices(relion_io.read_particles(require(f"public/star/{name}")))


def timed(
    function: Callable[[], Result], repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[Result, float]:
    """The result and the median seconds, by default of processor time."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = function()
        seconds.append(clock() - start)
    return result, float(np.median(seconds))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
