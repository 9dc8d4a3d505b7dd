"""What `locate` and `classify` say about experimental images and about unruly simulated ones, with default options."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, Iterator

import numpy as np
from cases import Cases, parser

EXPERIMENTAL = {"apoferritin": "O", "betagal": "D2"}
PLANTED = [
    ("betagal", "--plant 35 40 50"),
    ("apoferritin", "--plant 25 35 60 --radius 26"),
    ("apoferritin", "--plant 10 15 15"),
    ("betagal", "--plant 60 50 55"),
    ("apoferritin", "--plant 20 40 69"),
]
NULL_GROUPS = ("I2", "O", "T", "D7", "D2", "C7", "C3", "C2")
TRPV5, SPIKE, MS2 = ("trpv5_ligand", "--occupancy 0", "C4"), ("spike_closed", "", "C3"), ("ms2_empty", "", "I2")


def describe(summary: dict[str, Any]) -> str:
    found = [f"{site['mass_kda']:g} kDa at {site['distance_angstrom']:.0f} A" for site in summary["sites"]]
    doubts = [f"{doubt['cause']} at {doubt['distance_angstrom']:.0f} A" for doubt in summary["doubts"]]
    limit = [] if summary["detected"] else [f"limit {summary['detection_limit_kda']} kDa"]
    return " | ".join([f"p {summary['p_value']:.2g}", *found, *limit, *doubts])


def site_error(case: Path, summary: dict[str, Any]) -> float:
    truth = np.load(case / "truth.npz")
    if not summary["detected"]:
        return np.inf
    return np.linalg.norm(truth["group"] @ truth["site"] - summary["sites"][0]["position_angstrom"], axis=1).min()


def both_jobs(cases: Cases, runs: Iterator[tuple[Path, str]]) -> None:
    p_values, boxed = [], 0
    for case, flags in runs:
        located = cases.run("locate", case, flags)[1]
        boxes = sum(bool(entry["highlights"]) for entry in cases.run("classify", case, flags)[1]["classes"])
        p_values.append(located["p_value"])
        boxed += boxes > 0
        print(f"{case.name} {flags} | {describe(located)} | {boxes} boxed", flush=True)
    below = ", ".join(f"{sum(p < level for p in p_values)} under {level}" for level in (0.01, 0.05, 0.1, 0.5))
    print(f"Of {len(p_values)} p-values: {below}; the least is {min(p_values):.2g}. Runs with any box: {boxed}.")


def experimental(cases: Cases, seed: int) -> Iterator[tuple[Path, str]]:
    for source, symbol in EXPERIMENTAL.items():
        for number in range(seed, seed + 10):
            yield cases.resplit(source, number), f"--sym {symbol} --seed {number}"


def nulls(cases: Cases, seed: int, numbers: range) -> Iterator[tuple[Path, str]]:
    """Forty shells and eight complexes with our own refinement, four with RELION's, four tumbling, four strained."""
    shells = [(symbol, snr) for snr in (-20, -16, -12, -8, -3) for symbol in NULL_GROUPS]
    complexes = [(*model, "own") for model in (TRPV5, SPIKE, MS2) * 3][:8]
    complexes += [(*model, "relion") for model in (TRPV5, SPIKE, MS2, TRPV5)]
    complexes += [("ms2_rna", "--tumbling", "I2", how) for how in ("", "own") * 2]
    complexes += [(model, f"{more} --strain 0.01", symbol, "") for model, more, symbol in (MS2, SPIKE, TRPV5, MS2)]
    for number in numbers:
        if number < len(shells):
            (symbol, snr), refinement = shells[number], "own"
            options = f"--sym {symbol} --realistic --proteins 0 --snr {snr} --particles 3000 --box 64"
            plain = cases.make(f"{options} --seed {seed + number}")
        else:
            model, options, symbol, refinement = complexes[number - len(shells)]
            count = 1000 if refinement == "relion" else 3000
            plain = cases.complex(model, f"{options} --particles {count} --seed {seed + number}")
        case = cases.crowded(plain, symbol, seed + number, refinement == "relion") if refinement else plain
        yield case, f"--sym {symbol}"
        for folder in {plain, case}:  # sixty stacks would fill a disk
            shutil.rmtree(folder)


def planted(cases: Cases, seed: int) -> None:
    for source, options in PLANTED:
        case = cases.real(source, f"--true {EXPERIMENTAL[source]} {options} --seed {seed}")
        out, summary = cases.run("locate", case, f"--sym {EXPERIMENTAL[source]}")
        mates = cases.score_complex("mates", case, out / "particles.star")
        print(
            f"{source} {options} | off by {site_error(case, summary):.1f} A | mates {mates:.3f} | {describe(summary)}"
        )


def masses(cases: Cases, seed: int) -> None:
    rows = [(17, cases.complex("trpv5_ligand", f"--occupancy {share} --seed {seed}"), "C4") for share in (0.6, 1)]
    for symbol, options in (("I2", ""), ("D7", "--snr -15 --site 0.9 0.2 0.4")):
        for proteins in (1, 2):
            made = cases.make(f"--sym {symbol} --realistic {options} --proteins {proteins} --seed {seed}")
            rows.append((37 * proteins, made, symbol))
    for mass, case, symbol in rows:
        print(
            f"{case.name} | true {mass} kDa | {describe(cases.run('locate', case, f'--sym {symbol}')[1])}", flush=True
        )


def limits(cases: Cases, seed: int, trials: int) -> None:
    shell = cases.make(f"--sym O --realistic --snr -17 --proteins 1 --occupancy 0 --particles 2000 --seed {seed}")
    channel = cases.complex("trpv5_ligand", f"--occupancy 0 --particles 2000 --seed {seed}")
    for case, symbol in ((shell, "O"), (channel, "C4"), (cases.crowded(channel, "C4", seed), "C4")):
        limit = cases.run("locate", case, f"--sym {symbol}")[1]["detection_limit_kda"]
        for factor in (1.5, 0.5):
            found = 0
            for number in range(trials):
                trial = cases.with_protein(case, factor * limit, seed + number)
                found += site_error(trial, cases.run("locate", trial, f"--sym {symbol} --seed {number}")[1]) < 20
            print(f"{case.name} | limit {limit} kDa | {factor} times that is found in {found} of {trials}", flush=True)


def main() -> None:
    parts = ("experimental", "planted", "nulls", "masses", "limits")
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--seed", type=int, default=7000, help="of the cases")
    arguments.add_argument("--nulls", type=int, nargs=2, default=(0, 60), help="the first and the end of the 60 sets")
    arguments.add_argument("--trials", type=int, default=10, help="for each limit and factor")
    chosen = arguments.parse_args()
    cases = Cases(chosen)
    runs = {
        "experimental": lambda: both_jobs(cases, experimental(cases, chosen.seed)),
        "planted": lambda: planted(cases, chosen.seed),
        "nulls": lambda: both_jobs(cases, nulls(cases, chosen.seed, range(*chosen.nulls))),
        "masses": lambda: masses(cases, chosen.seed),
        "limits": lambda: limits(cases, chosen.seed, chosen.trials),
    }
    for part in chosen.parts:
        print(f"\n{part}")
        runs[part]()


if __name__ == "__main__":
    main()
