"""Accuracy of `symstat locate` with default options, on RELION-projected cases."""

from __future__ import annotations

import subprocess
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from cases import FLAWS, Cases, parser
from scipy import ndimage

SIDE = "--site 0.9 0.2 0.4 --proteins 1"
FEATURES = [
    "",
    "--realistic",
    "--realistic --site -0.526 0 0.851",
    "--sym O --realistic --snr -13 --proteins 1",
    f"--sym D7 --realistic --snr -15 {SIDE}",
    f"--sym C7 --realistic --snr -17 {SIDE}",
    "--realistic --proteins 1",
    "--realistic --radius 60",
    "--realistic --occupancy 0.6",
    "--realistic --occupancy 0.3",
    "--occupancy 0.3",
    "--realistic --snr -20 --particles 20000",
]
OTHERS = [
    (f"--sym C2 --realistic --snr -20 {SIDE}", ""),
    (f"--sym C3 --realistic --snr -18 --occupancy 0.5 {SIDE}", ""),
    (f"--sym D2 --realistic --snr -15 {SIDE}", ""),
    ("--sym D3 --realistic --snr -15 --site 0 0 1", ""),
    ("--sym T --realistic --snr -13 --proteins 1", ""),
    ("--sym I4 --realistic --snr 0 --site 0.2 -0.7 0.4", ""),
    ("--realistic --site 0 0 1", ""),
    ("--realistic", "neighbours"),
    ("--realistic", "junk"),
    ("--sym O --realistic --proteins 1", "missing"),
    ("--sym O --realistic --proteins 1", "copies"),
    ("--sym O --realistic --proteins 1", "second"),
]
# Many particles bring out a bias that 5,000 would hide.
LARGE_NULLS = [
    ("I2", 0, "ice"),
    ("D7", -5, "ice"),
    ("C2", -10, "neighbours"),
    ("C3", 0, "junk"),
    ("C2", -10, "preferred"),
    ("D7", -5, "neighbours"),
]
NULL_GROUPS = ("I2", "O", "T", "D7", "D2", "C7", "C3", "C2")


def symbol_of(options: str) -> str:
    return options.split("--sym ")[1].split()[0] if "--sym" in options else "I2"


def describe(case: Path, site: dict[str, Any]) -> str:
    truth = np.load(case / "truth.npz")
    error = np.linalg.norm(truth["group"] @ truth["site"] - site["position_angstrom"], axis=1).min()
    axis = f", on the {site['nearest_axis']}-fold" if site["on_axis"] else ""
    copies = f", {site['copies']['mean']:.1f} copies" if site["copies"]["several"] else ""
    return f"{site['kind']}, off by {error:.1f} A, occupancy {site['occupancy']:.2f}{axis}{copies}"


def features(cases: Cases, rows: list[tuple[str, str]], seed: int, with_ceiling: bool) -> None:
    for options, flaw in rows:
        case = cases.make(options + (f" --seed {seed}" if seed else ""), flaw)
        out, summary = cases.run("locate", case, f"--sym {symbol_of(options)}")
        mates = cases.score("mates", case, out / "particles.star")
        ceiling = (
            "" if flaw or not with_ceiling else f" of {cases.ceiling(case):.3f} = {mates / cases.ceiling(case):.2f}"
        )
        sites = "; ".join(describe(case, site) for site in summary["sites"])
        print(f"{options} {flaw} | p {summary['p_value']:.1e} | mates {mates:.3f}{ceiling} | {sites}", flush=True)


def nulls(cases: Cases, rows: list[tuple[str, int, str]], seed: int, more: str = "") -> None:
    p_values = []
    for number, (symbol, snr, flaw) in enumerate(rows):
        options = f"--sym {symbol} --realistic --proteins 0 --snr {snr} {more} --seed {100 + seed + number}"
        case = cases.make(options, flaw)
        _, summary = cases.run("locate", case, f"--sym {symbol}")
        p_values.append(summary["p_value"])
        print(f"{symbol} {snr} dB {flaw} | p {summary['p_value']:.3f}", *summary["warnings"], flush=True)
        (case / "particles.mrcs").unlink()  # forty stacks would fill a disk
        (case / "ready").unlink()
    print(f"detections: {sum(p < 0.01 for p in p_values)} of {len(rows)}; least p {min(p_values):.3f}")


def faint(cases: Cases, seed: int) -> None:
    """The faintest case with six seeds, and a fainter one that only a large set shows."""
    rows = [f"--snr -20 --particles 20000 --seed {seed + number}" for number in range(1, 7)]
    for options in [*rows, *(f"--snr -22.5 --particles {count} --box 64 --seed {seed}" for count in (40000, 160000))]:
        case = cases.make(f"--realistic {options}")
        summary = cases.run("locate", case, "--sym I2")[1]
        sites = "; ".join(describe(case, site) for site in summary["sites"])
        print(
            f"{options} | p {summary['p_value']:.1e} | searched {summary['searched_particles']} | {sites}", flush=True
        )


def hand_over(cases: Cases) -> None:
    case = cases.make("--realistic")
    print("I1 for I2 data:", *cases.run("locate", case, "--sym I1")[1]["warnings"])
    out, summary = cases.run("locate", case, "--sym I2")
    maps = []
    for star, symbol in ((out / "particles.star", "C1"), (case / "particles.star", "I2")):
        command = ["relion_reconstruct", "--i", star, "--o", out.parent / "relion.mrc", "--sym", symbol, "--ctf"]
        subprocess.run(command, cwd=case, check=True, capture_output=True)
        maps.append(mrcfile.read(case / "relion.mrc"))
    truth, site = np.load(case / "truth.npz"), np.array(summary["sites"][0]["position_angstrom"])
    difference = ndimage.gaussian_filter(maps[0] - maps[1], 2)
    voxels = (truth["group"] @ site / truth["pixel"])[:, ::-1].T + len(difference) // 2
    at_copies = ndimage.map_coordinates(difference, voxels, order=1)
    peak = (np.array(np.unravel_index(difference.argmax(), difference.shape))[::-1] - len(difference) // 2) * truth[
        "pixel"
    ]
    print(
        f"relion_reconstruct C1 less I2: peak {np.linalg.norm(peak - site):.1f} A from the site; "
        f"the highest other copy has {at_copies[1:].max() / at_copies[0]:.2f} of its density"
    )


def feedback(cases: Cases) -> None:
    for options in ("--particles 100000", "--particles 100000 --realistic"):
        case = cases.make(options)
        out, summary = cases.run("locate", case, "--sym I2")
        purity = cases.score("purity", case, out / "particles.star")
        print(
            f"{options} | {len(summary['classes'])} classes | purity {purity:.3f} | {len(summary['sites'])} site(s)",
            flush=True,
        )


def main() -> None:
    parts = ("features", "others", "nulls", "flawed", "large-nulls", "faint", "hand-over", "feedback")
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--seed", type=int, default=0, help="of the cases")
    arguments.add_argument("--ceilings", action="store_true", help="also work out each case's ceiling, which is slow")
    chosen = arguments.parse_args()
    cases = Cases(chosen)
    flawed = [
        (symbol, snr, flaw) for flaw in FLAWS for symbol, snr in (("I2", 0), ("I2", -10), ("D7", -5), ("C2", -10))
    ]
    runs = {
        "features": lambda: features(cases, [(options, "") for options in FEATURES], chosen.seed, chosen.ceilings),
        "others": lambda: features(cases, OTHERS, chosen.seed, chosen.ceilings),
        "nulls": lambda: nulls(cases, [(g, snr, "") for g in NULL_GROUPS for snr in range(-20, 1, 5)], chosen.seed),
        "flawed": lambda: nulls(cases, flawed, chosen.seed),
        "large-nulls": lambda: nulls(cases, LARGE_NULLS, chosen.seed, "--particles 20000"),
        "faint": lambda: faint(cases, chosen.seed),
        "hand-over": lambda: hand_over(cases),
        "feedback": lambda: feedback(cases),
    }
    for part in chosen.parts:
        print(f"\n{part}")
        runs[part]()


if __name__ == "__main__":
    main()
