"""`symstat relax` with default options on real complexes, on experimental images, and on sets without ordered
asymmetry; and its time beside RELION's, in processor seconds on one thread."""

from __future__ import annotations

import resource
import subprocess
from functools import partial
from pathlib import Path
from typing import Any, Callable

import numpy as np
from cases import RELAX_SYM_SETTINGS, Cases, parser, run_parts
from false_findings import EXPERIMENTAL, PLANTED, experimental
from inputs import require
from scipy import stats
from timing import ours, plain_thread_gain, subset

MODELS = "groel_groes f1_atpase spike_one_up ruvb proteasome env_two_fv ms2_genome ms2_rna trpv5_ligand"
MODELS += " phage_portal glycine motab nicotinic"
CLAIMED = [("betagal", "D4"), ("betagal", "O"), ("apoferritin", "I2")]
UNORDERED = [("spike_closed", ""), ("ms2_empty", ""), ("ms2_empty", "--strain 0.01"), ("ms2_rna", "--tumbling")]


def processor_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Of the child processes that some work runs."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    outcome = work()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, outcome


def relion(command: str, case: Path) -> float:
    return processor_seconds(lambda: subprocess.run(command.split(), cwd=case, check=True, capture_output=True))[0]


def made(cases: Cases, model: str, options: str, seed: int) -> tuple[Path, str]:
    symbol = str(np.load(require(f"complexes/{model}.npz"))["imposed"])
    count = "" if "--particles" in options else f"--particles {5000 if symbol == 'I2' else 10000}"
    return cases.complex(model, f"{count} {options} --seed {seed}"), symbol


def describe(summary: dict[str, Any]) -> str:
    part = summary.get("own_symmetry")
    words = [summary["verdict"], f"p {summary['p_value']:.1g}", summary["true_symmetry"]]
    words += [f"share {summary['asymmetric_share']}", *([f"{part['fold']}-fold part"] if part else [])]
    return " | ".join(words)


def complexes(cases: Cases, chosen: Any) -> None:
    for model in chosen.models:
        case, symbol = made(cases, model, "--occupancy 0.6" * (model == "trpv5_ligand"), chosen.seed)
        times = np.empty((chosen.turns, 2))
        for turn in times:  # a shared machine's speed drifts by a quarter within a minute
            turn[0], (out, summary) = processor_seconds(partial(cases.run, "relax", case, f"--sym {symbol}"))
            turn[1] = relion(f"relion_reconstruct --i particles.star --o relion.mrc --sym {symbol} --ctf", case)
        mates, ceiling = (
            cases.score_complex("mates", case, out / "particles.star"),
            cases.score_complex("ceiling", case),
        )
        (seconds, peer), ratios = times.mean(axis=0), ", ".join(f"{own / other:.2f}" for own, other in times)
        print(
            f"{model} | {describe(summary)} | mates {mates:.3f} of {ceiling:.3f} = {mates / ceiling:.3f} | "
            f"{seconds:.1f} s, {seconds / peer:.2f} times relion_reconstruct's {peer:.1f} ({ratios})",
            flush=True,
        )


def known_answers(cases: Cases, chosen: Any) -> None:
    for source, claimed in CLAIMED:
        case = cases.real(source, f"--true {EXPERIMENTAL[source]} --claimed {claimed} --seed {chosen.seed}")
        out, summary = cases.run("relax", case, f"--sym {claimed}")
        mates = cases.score_complex("mates", case, out / "particles.star")
        print(f"{source} as {claimed} | {describe(summary)} | mates {mates:.3f}", flush=True)
    case = made(cases, "ms2_genome", "--occupancy 0.6", chosen.seed)[0]
    print(
        f"ms2_genome, share {np.load(case / 'truth.npz')['bound'].mean():.3f} |",
        describe(cases.run("relax", case, "--sym I2")[1]),
    )


def beside_locate(cases: Cases, chosen: Any) -> None:
    rows = [(cases.make(f"--realistic --seed {chosen.seed}"), "I2", cases.score)]
    for source, options in PLANTED[:3]:
        symbol = EXPERIMENTAL[source]
        rows.append(
            (cases.real(source, f"--true {symbol} {options} --seed {chosen.seed}"), symbol, cases.score_complex)
        )
    for case, symbol, score in rows:
        stars = [cases.run(job, case, f"--sym {symbol}")[0] / "particles.star" for job in ("relax", "locate")]
        print(
            f"{case.name} | mates of relax and of locate: {[score('mates', case, star) for star in stars]}", flush=True
        )


def unordered(cases: Cases, chosen: Any) -> None:
    for case, flags in experimental(cases, chosen.seed):
        print(f"{case.name} {flags} | {describe(cases.run('relax', case, flags)[1])}", flush=True)
    for model, options in UNORDERED:
        for seed in range(chosen.seed, chosen.seed + 3):
            case, symbol = made(cases, model, options, seed)
            print(f"{case.name} | {describe(cases.run('relax', case, f'--sym {symbol}')[1])}", flush=True)


def peer(cases: Cases, chosen: Any) -> None:
    case = made(cases, "ruvb", "--refine --particles 4000", chosen.seed)[0]
    seconds, (out, _) = processor_seconds(lambda: cases.run("relax", case, "--sym C6"))
    print(f"relax: {seconds:.1f} s, mates {cases.score_complex('mates', case, out / 'particles.star'):.3f}", flush=True)
    relion("relion_reconstruct --i particles.star --o symmetric.mrc --sym C6 --ctf", case)
    theirs = relion(
        "relion_refine --i particles.star --ref symmetric.mrc --o ./relion --sym C1 --relax_sym C6 "
        f"{RELAX_SYM_SETTINGS} --particle_diameter 180 --zero_mask --dont_check_norm --j 1 --preread_images "
        f"--dont_combine_weights_via_disc --iter {chosen.iterations}",
        case,
    )
    mates = cases.score_complex("mates", case, case / f"relion_it{chosen.iterations:03d}_data.star")
    print(f"--relax_sym: {theirs:.0f} s, {theirs / seconds:.0f} times as long, mates {mates:.3f}")


def scale(cases: Cases, chosen: Any) -> None:
    """In wall-clock seconds, so it needs an idle machine."""
    star = made(cases, "ruvb", "--particles 100000", chosen.seed)[0] / "particles.star"
    runs = [(subset(star, "tenth.star", np.arange(10000)), 1), (star, 1), (star, 2)]
    turns, plain = [], []
    for _ in range(chosen.turns):
        turns.append([ours("relax", path, "--sym C6", threads) for path, threads in runs])
        plain.append(plain_thread_gain())
    seconds, memory = np.transpose(turns)
    for (path, threads), own, peaks in zip(runs, seconds, memory):
        print(f"{path.name}, {threads} thread(s): {own.mean():.1f} s {own.round(1)}, {peaks.max():.2f} GB")
    one, two = seconds[1:]
    gain = one.sum() / two.sum()
    error = stats.sem(one - gain * two) / two.mean()  # of a ratio of sums, to first order
    print(f"two threads gain {gain:.3f}, standard error {error:.3f} {(one / two).round(2)}")
    print(f"plain matrix products gain {np.mean(plain):.2f} {np.round(plain, 2)}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=MODELS.split(), default=MODELS.split())
    arguments.add_argument("--turns", type=int, default=3, help="how often each timing is made")
    arguments.add_argument("--iterations", type=int, default=15, help="of RELION's relaxation")
    run_parts(arguments, complexes, known_answers, beside_locate, unordered, peer, scale)


if __name__ == "__main__":
    main()
