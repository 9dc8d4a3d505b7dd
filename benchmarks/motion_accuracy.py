"""`symstat subunits` and `explore` on subunits that move, on two sites, on three states, and its populations'
intervals. Times are processor seconds on one thread."""

from __future__ import annotations

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from cases import Cases, parser, run_parts
from inputs import require
from make_complex import HINGES
from relax_accuracy import made, processor_seconds
from timing import subset


def hinges(cases: Cases, chosen: Any) -> None:
    for seed in range(chosen.seed, chosen.seed + 3):
        for number, hinge in enumerate(HINGES):
            case, job = (
                made(cases, "trpv5_hinge", f"--hinge {hinge}", seed)[0],
                ("explore", "subunits")[(seed + number) % 2],
            )
            seconds, (out, summary) = processor_seconds(partial(cases.run, job, case, "--sym C4"))
            scores = ""
            if summary.get("motion"):
                ours, ceiling = (
                    cases.score_complex("motion", case, out / "subunits.star"),
                    cases.score_complex("ceiling", case),
                )
                scores = f"{ours:.3f} of {ceiling:.3f} | states lead by {summary['states_over_motion_nats']} nats"
                scores += f" | {summary['motion']['modes']} mode(s), skewness {summary['motion']['skewness']}"
            print(f"{job} {case.name} | {summary['kind']} | {scores} | {seconds:.0f} s", flush=True)


def _mask(case: Path, name: str, centre_angstrom: np.ndarray) -> Path:
    truth = np.load(case / "truth.npz")
    box, pixel = len(truth["volume"]), float(truth["pixel"])
    distances = np.linalg.norm((np.indices((box,) * 3).T - box // 2) * pixel - centre_angstrom[::-1], axis=3).T
    mrcfile.write(case / name, np.clip((45 - distances) / 8, 0, 1).astype("f4"), overwrite=True, voxel_size=pixel)
    return case / name


def sites(cases: Cases, chosen: Any) -> None:
    model = np.load(require("complexes/spike_ligand.npz"))
    centres = {"states": model["state_1"].mean(axis=0) / 100, "ligands": model["ligand"].mean(axis=0) / 100}
    for number, linkage in enumerate((-1.5, 0, 1.5)):
        case = made(cases, "spike_ligand", f"--linkage {linkage}", chosen.seed + number)[0]
        seconds, (out, summary) = processor_seconds(partial(cases.run, "subunits", case, "--sym C3"))
        stars = sorted(out.glob("subunits*.star"))
        unasked = {name: max(cases.score_complex(name, case, star) for star in stars) for name in centres}
        words = [f"{len(stars)} sites in {seconds:.0f} s"]
        words += ["linkage {log_odds:+.2f} ({low:+.2f} to {high:+.2f})".format(**own) for own in summary["linkages"]]
        for name, centre in centres.items():
            flags = f"--sym C3 --mask {_mask(case, f'{name}.mrc', centre)}"
            seconds, (out, _) = processor_seconds(partial(cases.run, "subunits", case, flags))
            masked = cases.score_complex(name, case, out / "subunits.star")
            words.append(f"{name} {unasked[name]:.3f}, with its mask {masked:.3f} in {seconds:.0f} s")
        print(f"{case.name} | {' | '.join(words)}", flush=True)


def how_many(cases: Cases, chosen: Any) -> None:
    for true, options in ((2, ""), (3, "--third-share 0.2")):
        found = []
        for seed in range(chosen.seed, chosen.seed + 10):
            case = made(cases, "spike_states", f"--particles 3000 {options}", seed)[0]
            summary = cases.run("subunits", case, "--sym C3 --max-sites 1")[1]
            found.append(len(summary["states"]))
            print(f"{case.name} | {summary['kind']} | {[own['share'] for own in summary['states']]}", flush=True)
            shutil.rmtree(case)
        print(f"{true} states are called {true} in {found.count(true)} of {len(found)}")


def populations(cases: Cases, chosen: Any) -> None:
    """Each trial is a fifth of a set of 10,000 particles. The truth is that whole set's share."""
    held, trials = [], 0
    for number, options in enumerate(["", "--coupling 1", "--coupling -1", "--share 0.15"] * 2):
        case = made(cases, "spike_states", options, chosen.seed + number)[0]
        states = np.load(case / "truth.npz")["states"]
        counts = (states if states.mean() < 0.5 else ~states).sum(axis=1)
        for rows in np.split(np.arange(len(states)), 5):
            star = subset(case / "particles.star", "fifth.star", rows)
            found = cases.run("subunits", case, "--sym C3 --max-sites 1", star)[1]["states"]
            if len(found) == 2:
                low, high = np.transpose(found[1]["count_intervals"])
                true, trials = np.bincount(counts, minlength=4) / len(counts), trials + 1
                held.append((low <= true) & (true <= high))
        print(f"{case.name} | {np.mean(held):.3f} of the intervals of {trials} trials hold the truth", flush=True)


if __name__ == "__main__":
    run_parts(parser(__doc__), hinges, sites, how_many, populations)
