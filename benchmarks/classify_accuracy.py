"""Purity of `symstat classify` and the truth of its boxes, on RELION-projected cases."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from cases import FLAWS, Cases, parser

from symstat import read_particles
from symstat.io import euler_degrees_to_poses

_NEAR_ANGSTROM = 20


def true_boxes(case: Path, out: Path, summary: dict[str, Any]) -> float:
    """The share of classes whose first box lies on the commonest true place of the feature among their members."""
    truth, particles = np.load(case / "truth.npz"), read_particles(out / "particles.star")
    numbers = np.array(particles.column("rlnClassNumber"), int)
    in_map = np.einsum("nji,nj->ni", particles.poses, truth["poses"] @ truth["site"])
    frames = euler_degrees_to_poses(np.array([cluster["euler_degrees"] for cluster in summary["clusters"]]))
    hits = 0
    for entry in summary["classes"]:
        places = in_map[numbers == entry["number"]] @ frames[entry["cluster"] - 1, :2].T
        near = np.linalg.norm(places[:, None] - places, axis=2) < _NEAR_ANGSTROM
        commonest = places[near[near.sum(axis=1).argmax()]].mean(axis=0)
        for box in entry["highlights"][:1]:
            place = (np.array([box["x"], box["y"]]) - summary["working_size"] // 2) * summary["pixel_size_angstrom"]
            hits += np.linalg.norm(place - commonest) < _NEAR_ANGSTROM
    return hits / len(summary["classes"])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=("large", "small"), default=("large", "small"))
    chosen = arguments.parse_args()
    cases, paper = Cases(chosen), "--sym I2 --clusters 10 --classes 100"
    rows = {
        "large": [
            ("--particles 100000", "", paper),
            ("--particles 100000 --realistic", "", paper),
            ("--particles 100000 --realistic --proteins 0", "", paper),
            ("--particles 100000", "", f"{paper} --only-clusters 1 --no-subtract"),
        ],
        "small": [
            ("--sym O --particles 20000 --realistic --seed 3", "", "--sym O"),
            ("--sym C3 --particles 20000 --realistic --snr -15 --site 0.9 0.2 0.4 --seed 3", "", "--sym C3"),
            *(("--realistic --proteins 0 --snr -5 --seed 3", flaw, "--sym I2 --clusters 3") for flaw in ("", *FLAWS)),
            ("--proteins 0 --snr 0 --seed 3", "", "--sym I2 --clusters 3"),
        ],
    }
    for options, flaw, flags in (row for part in chosen.parts for row in rows[part]):
        case = cases.make(options, flaw)
        out, summary = cases.run("classify", case, flags)
        boxed = np.mean([bool(entry["highlights"]) for entry in summary["classes"]])
        true = "" if "--proteins 0" in options else f", on the feature {true_boxes(case, out, summary):.3f}"
        purity = cases.score("purity", case, out / "particles.star")
        print(f"{options} {flaw} | {flags} | purity {purity:.3f} | boxed {boxed:.3f}{true}", flush=True)


if __name__ == "__main__":
    main()
