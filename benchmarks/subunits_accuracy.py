"""`symstat subunits` with default options on complexes with states and on sets without; which job each job names; and
its time beside RELION's, in processor seconds on one thread."""

from __future__ import annotations

import shutil
from itertools import chain
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import relion_io
from cases import Cases, parser, run_parts
from false_findings import experimental
from relax_accuracy import made, processor_seconds, relion
from timing import ours

from symstat.io import read_particles, write_particles

DECORATED = "--particles 3000 --share 0.2 --coupling 1"
CASES = [
    ("spike_states", "--coupling -1"),
    ("spike_states", "--coupling 1"),
    ("trpv5_states", ""),
    ("trpv5_states", "--coupling 1.5"),
    ("ms2_decorated", DECORATED),
]


def coupling(summary: dict[str, Any]) -> str:
    found = summary["coupling"]
    return "coupling {log_odds:+.2f} ({low:+.2f} to {high:+.2f})".format(**found) if found else "no coupling"


def detection(summary: dict[str, Any]) -> str:
    return f"{'detected' if summary['detected'] else 'not detected'}, p {summary['p_value']:.1g}"


def states(cases: Cases, chosen: Any) -> None:
    for model, options in CASES:
        case, symbol = made(cases, model, options, chosen.seed)
        seconds, (out, summary) = processor_seconds(lambda: cases.run("subunits", case, f"--sym {symbol}"))  # noqa: B023
        right, ceiling = (
            cases.score_complex("states", case, out / "subunits.star"),
            cases.score_complex("ceiling", case),
        )
        true = np.load(case / "truth.npz")["states"].mean()
        peer = relion(f"relion_reconstruct --i particles.star --o relion.mrc --sym {symbol} --ctf", case)
        print(
            f"{case.name} | {detection(summary)} | right {right:.3f} of {ceiling:.3f} | "
            f"share {summary['states'][1]['share']:.3f} for {min(true, 1 - true):.3f} | {coupling(summary)} | "
            f"names {summary['better_job']} | "
            f"{seconds:.0f} s, {seconds / peer:.1f} times relion_reconstruct's {peer:.0f}",
            flush=True,
        )


def intervals(cases: Cases, chosen: Any) -> None:
    for seed in range(chosen.seed, chosen.seed + 10):
        case, symbol = made(cases, "trpv5_states", "--particles 5000", seed)
        summary = cases.run("subunits", case, f"--sym {symbol}")[1]
        print(f"{case.name} | {detection(summary)} | {coupling(summary)}", flush=True)


def nulls(cases: Cases, chosen: Any) -> None:
    simulated = (
        made(cases, model, "", seed)
        for model in ("spike_closed", "ms2_empty")
        for seed in range(chosen.seed, chosen.seed + 3)
    )
    for case, flags in chain(
        experimental(cases, chosen.seed), ((case, f"--sym {symbol}") for case, symbol in simulated)
    ):
        summary = cases.run("subunits", case, flags)[1]
        print(
            f"{case.name} {flags} | {detection(summary)} | {summary['set_aside']} | names {summary['better_job']}",
            flush=True,
        )


def referrals(cases: Cases, chosen: Any) -> None:
    runs = [
        (job, *case) for job in ("relax", "locate") for case in (("trpv5_states", ""), ("ms2_decorated", DECORATED))
    ]
    runs += [("subunits", "ruvb", ""), ("subunits", "ms2_genome", ""), ("subunits", "trpv5_ligand", "--occupancy 0.6")]
    runs += [("locate", model, "") for model in ("glycine", "groel_groes", "phage_portal")]
    for job, model, options in runs:
        case, symbol = made(cases, model, options, chosen.seed)
        summary = cases.run(job, case, f"--sym {symbol}")[1]
        print(f"{job} on {model} | names {summary['better_job']} | gain {summary['better_job_gain']}", flush=True)


def _site_mask(case: Path, radius_angstrom: float = 40.0) -> None:
    truth = np.load(case / "truth.npz")
    box, pixel = len(truth["volume"]), float(truth["pixel"])
    distances = np.linalg.norm((np.indices((box,) * 3).T - box // 2) * pixel - truth["site"][::-1], axis=3).T
    mask = 0.5 - 0.5 * np.cos(np.pi * np.clip((radius_angstrom + 10 - distances) / 10, 0, 1))
    mrcfile.write(case / "site_mask.mrc", mask.astype("f4"), overwrite=True, voxel_size=pixel)


def peer(cases: Cases, chosen: Any) -> None:
    """A large change that Class3D finds, and a subtle one. Class3D is given the true site."""
    for model, count in (("spike_states", 2000), ("trpv5_states", 5000)):
        _beside_class3d(cases, *made(cases, model, f"--particles {count}", chosen.seed))


def _beside_class3d(cases: Cases, case: Path, symbol: str) -> None:
    truth = np.load(case / "truth.npz")
    diameter = 0.8 * len(truth["volume"]) * float(truth["pixel"])
    seconds, (out, _) = processor_seconds(lambda: cases.run("subunits", case, f"--sym {symbol}"))
    right = cases.score_complex("states", case, out / "subunits.star")
    print(f"{case.name} | subunits: {seconds:.1f} s, right {right:.3f}", flush=True)
    _site_mask(case)
    shutil.rmtree(case / "relion", ignore_errors=True)
    (case / "relion").mkdir()
    relion(f"relion_reconstruct --i particles.star --o symmetric.mrc --sym {symbol} --ctf", case)
    theirs = relion(f"relion_particle_symmetry_expand --i particles.star --o expanded.star --sym {symbol}", case)
    theirs += relion(
        "relion_refine --i expanded.star --ref symmetric.mrc --o relion/run --sym C1 --K 2 --skip_align --ctf "
        f"--ctf_corrected_ref --ini_high 10 --tau2_fudge 20 --particle_diameter {diameter:.0f} --zero_mask "
        "--flatten_solvent --solvent_mask site_mask.mrc --dont_check_norm --j 1 --preread_images "
        "--dont_combine_weights_via_disc --iter 25 --random_seed 1",
        case,
    )
    star = case / "relion" / "run_it025_data.star"
    sizes = np.unique(relion_io.read_particles(star)["rlnClassNumber"], return_counts=True)[1]
    right = cases.score_complex("states", case, star)
    print(f"Class3D: {theirs:.0f} s, {theirs / seconds:.0f} times as long, right {right:.3f}, classes of {sizes}")


def scale(cases: Cases, chosen: Any) -> None:
    """In wall-clock seconds. The large set repeats the images of the small one under other names."""
    case = made(cases, "ms2_decorated", "--particles 10000 --share 0.2 --coupling 1", chosen.seed)[0]
    particles, names = read_particles(case / "particles.star"), []
    for number in range(10):
        (case / f"copy{number}.mrcs").unlink(missing_ok=True)
        (case / f"copy{number}.mrcs").symlink_to("particles.mrcs")
        names += [f"{row + 1:06d}@copy{number}.mrcs" for row in range(len(particles))]
    write_particles(case / "large.star", particles.take(np.tile(np.arange(10000), 10)), columns={"rlnImageName": names})
    for path in (case / "particles.star", case / "large.star"):
        seconds, memory = ours("subunits", path, "--sym I2", chosen.threads)
        print(f"{path.name}: {seconds:.0f} s, {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    run_parts(parser(__doc__), states, intervals, nulls, referrals, peer, scale)
