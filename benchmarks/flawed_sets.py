"""What the image jobs say, with default options, of sets with junk, wrong poses, a second conformation or misplaced
axes, and of filtered images."""

from __future__ import annotations

import shutil
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import numpy as np
import relion_io
from cases import Cases, parser, run_parts
from inputs import require
from scipy import fft
from score_complex import image_numbers, operators_of, products

SYMMETRIC_KINDS = ("none", "conformations")
MISPLACED = "--tilt 10 --offset 8"
FILTERS = {
    "Gaussian of 2 pixels": lambda cycles: np.exp(-2 * (2 * np.pi * cycles) ** 2),
    "Gaussian of 0.5 pixels": lambda cycles: np.exp(-2 * (0.5 * np.pi * cycles) ** 2),
    "low-pass at 4 pixels": lambda cycles: 1 / (1 + (4 * cycles) ** 16),
    "high-pass at 16 pixels": lambda cycles: 1 - np.exp(-((16 * cycles) ** 2)),
    "mildly sharpened": lambda cycles: np.exp(2 * cycles**2),
    "strongly sharpened": lambda cycles: np.exp(6 * cycles**2),
    "unfiltered": np.ones_like,
}


class Symmetric(NamedTuple):
    """A set without asymmetry, and others of its box that can be mixed into it."""

    name: str
    case: Path
    symbol: str
    protein: Path
    conformation: Path | None = None


def symmetric_sets(cases: Cases, seed: int) -> list[Symmetric]:
    def made(model: str, share: int, count: int, offset: int = 0) -> Path:
        return cases.complex(model, f"--share {share} --particles {count} --seed {seed + offset}")

    def shell(symbol: str, count: int, offset: int = 0) -> Path:
        options = f"--realistic --proteins 0 --snr -13 --box 64 --particles {count} --seed {seed + offset}"
        return cases.make(f"--sym {symbol} {options}")

    def both(model: str) -> tuple[Path, Path]:
        return made(model, 0, 2000), made(model, 1, 800, 1)

    (spike, up), (channel, swung), (capsid, decorated) = map(both, ("spike_states", "trpv5_states", "ms2_decorated"))
    ferritin, galactosidase = require("experimental/apoferritin"), require("experimental/betagal")
    return [
        Symmetric("spike", spike, "C3", made("groel_groes", 0, 600, 2), up),
        Symmetric("TRPV5", channel, "C4", made("ruvb", 0, 600, 2), swung),
        Symmetric("D7 shell", shell("D7", 2000), "D7", shell("C7", 600, 2)),
        Symmetric("MS2", capsid, "I2", made("ms2_empty", 0, 600, 2), decorated),
        Symmetric("apoferritin", ferritin, "O", galactosidase),
        Symmetric("beta-galactosidase", galactosidase, "D2", ferritin),
    ]


def describe(summary: dict[str, Any]) -> str:
    shares = [own["share"] for own in summary["conformations"]]
    return " | ".join(
        [
            f"unfit {summary['unfit_share']:.3f}",
            f"moved {summary['tilt_degrees']:.1f} degrees, {summary['offset_angstrom']:.1f} A",
            *([f"conformations {shares}"] if shares else []),
            *([f"{summary['fitting_symmetry']} fits"] if summary["fitting_symmetry"] else []),
        ]
    )


def finding(job: str, summary: dict[str, Any]) -> bool:
    if job == "classify":
        return any(entry["highlights"] for entry in summary["classes"])
    if job == "explore":
        return summary["kind"] not in SYMMETRIC_KINDS
    return summary["verdict"] != "none" if job == "relax" else summary["detected"]


def jobs(cases: Cases, chosen: Any) -> None:
    """Every job on each set, with all flaws at once."""
    for own in symmetric_sets(cases, chosen.seed):
        other = f"{own.conformation} --other-share 0.3" if own.conformation else f"{own.protein} --other-share 0.2"
        flaws = f"--upside-down 0.1 --lost 0.1 --other {other} {MISPLACED} --seed {chosen.seed}"
        case = cases.spoiled(own.case, flaws, "all_flaws")
        for job in ("locate", "relax", "subunits", "classify"):
            summary = cases.run(job, case, f"--sym {own.symbol}")[1]
            said = "FINDING" if finding(job, summary) else "nothing"
            print(f"{own.name} | {job} | {said} | {describe(summary)}", flush=True)


def rate(cases: Cases, chosen: Any) -> None:
    """`explore` on the sets in turn, each time with other flaws. Half of their sizes are the largest."""
    sets, kinds = symmetric_sets(cases, chosen.seed), Counter()
    for number in range(*chosen.runs):
        own, seed = sets[number % len(sets)], chosen.seed + number
        rng = np.random.default_rng([seed, 1])
        wrong, mixed, misplaced = rng.choice([0, rng.random(), 1, 1], 3)
        flipped = 0.2 * wrong * rng.choice([0, 0.5, 1])
        other, share = (own.conformation, 0.3) if own.conformation and rng.random() < 0.6 else (own.protein, 0.2)
        flaws = f"--upside-down {flipped:.2f} --lost {0.2 * wrong - flipped:.2f} --other-share {share * mixed:.2f}"
        flaws += f" --tilt {10 * misplaced:.1f} --offset {8 * misplaced:.1f} --seed {seed}"
        case = cases.spoiled(own.case, f"{flaws} --other {other}", f"rate_{chosen.runs[0]}")
        summary = cases.run("explore", case, f"--sym {own.symbol} --seed {seed}")[1]
        kinds[summary["kind"]] += 1
        mixture = "conformation" if other == own.conformation else "protein"
        print(f"{own.name} {flaws} {mixture} | {summary['kind']} | {describe(summary)}", flush=True)
    print(dict(kinds))


def labels_right(case: Path, out: Path) -> float:
    """Of the subunits of the particles without a flaw. Those that were set aside count as wrong."""
    truth, table = dict(np.load(case / "truth.npz")), relion_io.read_particles(out / "subunits.star")
    good, rows = truth["bound"], image_numbers(table)
    kept = good[rows]
    operators = operators_of(truth, rows, relion_io.to_matrices(table))[kept]
    second = np.array(table["rlnClassNumber"], int)[kept] == 2
    agreeing = [
        (second == truth["states"][rows[kept], copies[operators]]).sum()
        for copies in products(truth["group"], truth["group"])
    ]
    return max(max(agreeing), kept.sum() - min(agreeing)) / truth["states"][good].size


def accuracy(cases: Cases, chosen: Any) -> None:
    """Real asymmetry beneath the flaws, in 5,000 particles."""

    def made(model: str, options: str = "", count: int = 5000) -> Path:
        return cases.complex(model, f"--particles {count} {options} --seed {chosen.seed + (count != 5000)}")

    wrong = f"--upside-down 0.1 --lost 0.1 {MISPLACED}"
    protein = f"--other-share 0.2 --lost 0.1 {MISPLACED} --other"
    ruvb, env = ["", wrong, f"{protein} {made('f1_atpase', count=1200)}"], ["", wrong]
    env.append(f"{protein} {made('trpv5_states', count=1200)}")
    spike = ["", wrong, f"{protein} {made('groel_groes', count=1200)}"]
    spike += [f"--other {made('spike_states', '--share 1', 1700)}", f"--other {made('spike_closed', count=1700)}"]
    runs = [
        ("relax", made("ruvb"), "C6", ruvb),
        ("relax", made("env_two_fv"), "C3", env),
        ("subunits", made("spike_states"), "C3", spike),
        ("subunits", made("spike_states", "--coupling 1.5"), "C3", ["", wrong]),
        ("relax", made("trpv5_ligand", "--occupancy 0.6"), "C4", ["", wrong]),
    ]
    for job, clean, symbol, options in runs:
        for flaws in options:
            case = cases.spoiled(clean, f"{flaws} --seed {chosen.seed}", "asymmetric")
            out, summary = cases.run(job, case, f"--sym {symbol}")
            if job == "relax":
                found = f"mates {cases.score_complex('mates', case, out / 'particles.star'):.3f}"
                found += f" | share {summary['asymmetric_share']}"
            else:
                found = f"labels {labels_right(case, out):.3f} | coupling {summary['coupling']['log_odds']:+.2f}"
                found += f" | concerted {summary['concerted']}"
            flawed = (np.load(case / "truth.npz")["flaw"] > 0).mean()
            flaws = flaws.replace(f"{cases.work}/", "")
            print(f"{clean.name} {flaws} | {found} | flawed {flawed:.3f} | {describe(summary)}", flush=True)


def filters(cases: Cases, _: Any) -> None:
    """The detection limit of `locate` on beta-galactosidase."""
    source, case = require("experimental/betagal"), cases.work / "filtered"
    case.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source / "particles.star", case / "particles.star")
    images = mrcfile.read(source / "particles.mrcs").astype("f4")
    cycles = np.hypot(fft.fftfreq(images.shape[1])[:, None], fft.rfftfreq(images.shape[1]))
    for name, gain in FILTERS.items():
        filtered = fft.irfft2(fft.rfft2(images) * gain(cycles)).astype("f4")
        mrcfile.write(case / "particles.mrcs", filtered, overwrite=True)
        summary = cases.run("locate", case, "--sym D2")[1]
        limit = f"limit {summary['detection_limit_kda']} kDa"
        print(f"{name} | detected {summary['detected']} | {summary['image_filter']} | {limit}", flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, nargs=2, default=(0, 100), help="the first and the end, for `rate`")
    run_parts(arguments, jobs, rate, accuracy, filters)
