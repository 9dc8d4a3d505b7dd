"""The paper's tables, on its own cases and beside its figures and the authors' results."""

from __future__ import annotations

import argparse
from functools import lru_cache, partial
from itertools import product
from typing import Callable, Iterator

import numpy as np
from means_common import GROUPS, PaperCases, print_table, timed
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from symstat import mean_rotation
from symstat.orientations import METRICS
from symstat.orientations.nug import Game, Relaxation, build_game, round_eigenvector, round_greedy, solve_relaxation
from symstat.orientations.spaces import direction_space, rotation_space
from symstat.symmetry.representations import inverses, multiplication_table

ALL_CASES = 1000
SPACES = {"SO3": rotation_space, "S2": direction_space}
CELLS = list(product(SPACES, METRICS))
SETTINGS = [(12, 0.99), (4, 0.99), (20, 0.5), (20, 0.0)]

# Percentages printed in the paper. Its other tables follow from the authors' results in the archive.
PAPER_APPROXIMATION = {
    "C2": (33.7, 50.6, 95.3),
    "C7": (44.8, 60.5, 94.2),
    "D2": (93.4, 96.7, 100),
    "D7": (96.1, 99.1, 100),
    "T": (98.4, 99.9, 100),
    "O": (98.6, 100, 100),
    "I": (99.9, 100, 100),
}
PAPER_EIGENVECTOR = {
    "C2": ((81.1, 4.32), (80.4, 7.88), (90.1, 7.94), (89.2, 11.76)),
    "C7": ((92.2, 6.66), (84.9, 10.06), (99.0, 4.21), (98.9, 1.66)),
}


def game_of(space_name: str, metric: str, group: str, orientations: np.ndarray) -> Game:
    space = SPACES[space_name](group)
    return build_game(space, space.to_points(orientations), np.full(len(orientations), 1 / len(orientations)), metric)


def least_pairwise_operators(game: Game) -> np.ndarray:
    count, order = len(game.costs), game.group.order
    choices = np.indices((1, *[order] * (count - 1))).reshape(count, -1).T
    relative = multiplication_table(game.group)[choices[:, :, None], inverses(game.group)[choices][:, None]]
    return choices[game.costs[np.arange(count)[:, None], np.arange(count), relative].sum(axis=(1, 2)).argmin()]


def approximation_rows(cases: PaperCases) -> Iterator[list[object]]:
    for group in GROUPS:
        gaps = []
        for poses in cases.inputs("SO3", group, ALL_CASES):
            game = game_of("SO3", "arithmetic", group, poses)
            reached = mean_rotation(poses @ game.group.matrices[least_pairwise_operators(game)], "C1").variance
            gaps.append(reached / mean_rotation(poses, group).variance - 1)
        shares = [100 * np.mean(np.array(gaps) < limit) for limit in (1e-9, 0.01, 0.1)]
        yield [group, *(f"{ours:.1f} ({paper:.1f})" for ours, paper in zip(shares, PAPER_APPROXIMATION[group]))]


def accuracy(reached: np.ndarray, least: np.ndarray) -> tuple[float, float]:
    """The percentage of cases at the optimum, and the largest relative gap in percent."""
    gaps = np.abs(reached / least - 1)
    return 100 * float(np.mean(gaps < 1e-7)), 100 * float(gaps.max())


def pair(figures: tuple[float, float]) -> str:
    return f"{figures[0]:.1f}, {figures[1]:.2f}"


class Comparison:
    """Solves each SDP once, and scores roundings of it."""

    def __init__(self, cases: PaperCases, count: int, solver: str) -> None:
        self.cases, self.count, self.solver = cases, count, solver
        self.solved = lru_cache(maxsize=None)(self._solve)
        self.most_behind, self.unconverged = 0.0, 0

    def _solve(self, space: str, metric: str, group: str) -> list[tuple[Game, Relaxation]]:
        games = [game_of(space, metric, group, each) for each in self.cases.inputs(space, group, self.count)]
        relaxations = [solve_relaxation(game, self.solver) for game in games]
        self.unconverged += sum(not each.converged for each in relaxations)
        return list(zip(games, relaxations))

    def score(
        self, space: str, metric: str, group: str, rounding: Callable[[Game, np.ndarray], np.ndarray]
    ) -> tuple[float, float]:
        solved = self.solved(space, metric, group)
        reached = np.array([game.pairwise_variance(rounding(game, each.probabilities)) for game, each in solved])
        return accuracy(reached, self.cases.costs("app", space, metric, group, self.count))

    def greedy(self, space: str, metric: str, group: str, capacity: int, threshold: float) -> str:
        ours = self.score(space, metric, group, partial(round_greedy, capacity=capacity, threshold=threshold))
        kinds = (f"nug_m{capacity}_c{threshold:.2f}", "app")
        theirs = accuracy(*(self.cases.costs(kind, space, metric, group, self.count) for kind in kinds))
        self.most_behind = max(self.most_behind, theirs[0] - ours[0])
        return f"{pair(ours)} ({pair(theirs)})"

    def eigenvector(self, space: str, metric: str, group: str) -> str:
        ours = self.score(space, metric, group, lambda game, chances: round_eigenvector(game.group, chances))
        return f"{pair(ours)} ({pair(PAPER_EIGENVECTOR[group][CELLS.index((space, metric))])})"


def twenty_rows() -> Iterator[list[object]]:
    poses = Rotation.random(20, random_state=0).as_matrix()
    for group in GROUPS:
        result, seconds = timed(partial(mean_rotation, poses, group, method="nug"))
        exact = mean_rotation(poses, group).variance
        yield [group, f"{seconds:.1f}", result.converged, f"{result.variance:.4f}", f"{exact:.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200, help=f"cases a cell in the SDP tables, up to {ALL_CASES}")
    parser.add_argument("--solver", default="auto", choices=("auto", "clarabel", "admm"))
    arguments = parser.parse_args()
    if not 1 <= arguments.cases <= ALL_CASES:
        parser.error(f"--cases must be from 1 to {ALL_CASES}")
    cases = PaperCases()
    header = ["Group", "Equal", "Within 1%", "Within 10%"]
    print_table("Approximation, percent of cases (the paper)", header, approximation_rows(cases))

    comparison = Comparison(cases, arguments.cases, arguments.solver)
    header = ["Group", *(f"{space}, {metric}" for space, metric in CELLS)]
    rows = ([group, *(comparison.greedy(*cell, group, 20, 0.99) for cell in CELLS)] for group in GROUPS)
    print_table("Greedy rounding: accuracy, largest gap, in percent (the authors on the same cases)", header, rows)
    # The archive has no results of this rounding case by case, so only all cases compare with the paper's figures.
    whole = Comparison(cases, ALL_CASES, arguments.solver)
    rows = ([group, *(whole.eigenvector(*cell, group) for cell in CELLS)] for group in PAPER_EIGENVECTOR)
    print_table(f"Eigenvector rounding on all {ALL_CASES} cases (the paper)", header, rows)
    header = ["Group", *(f"m = {capacity}, c = {threshold:g}" for capacity, threshold in SETTINGS)]
    rows = ([group, *(comparison.greedy("SO3", "arithmetic", group, *each) for each in SETTINGS)] for group in GROUPS)
    print_table("Capacity and threshold (the authors on the same cases)", header, rows)
    print(f"\nMost cases in 100 behind the authors in any cell: {comparison.most_behind:.1f}")
    print(f"Relaxations short of the solver's tolerance: {comparison.unconverged + whole.unconverged}")
    print_table("20 random poses", ["Group", "Seconds", "Converged", "Variance", "Exact variance"], twenty_rows())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
