"""`symstat refine` with default options: the true and the stated resolution of its maps, its mates, and its time in
processor seconds on one thread, beside RELION's."""

from __future__ import annotations

import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import relion_io
from cases import Cases, parser, run_parts
from inputs import require
from make_complex import ORIGINS
from make_real import write_like
from relax_accuracy import processor_seconds, relion
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation
from score_complex import frame, image_numbers

from symstat.imaging.reconstruction import shell_correlation

MAPS = {"ruvb": 112, "f1_atpase": 112, "proteasome": 128, "ms2_genome": 160, "spike_one_up": 128}
CONVERGED = ("ruvb", "env_two_fv")
FINE = {"nicotinic": 112, "glycine": 112, "motab": 96}
LOCAL_AUTO_REFINE = (
    "--auto_refine --split_random_halves --ini_high 12 --ctf --ctf_corrected_ref --flatten_solvent --zero_mask "
    "--oversampling 1 --healpix_order 4 --auto_local_healpix_order 4 --offset_range 3 --offset_step 2 "
    "--low_resol_join_halves 40 --norm --scale --pad 2 --preread_images --pool 30 --dont_combine_weights_via_disc"
)


def searched(cases: Cases, model: str, options: str, job: str = "relax") -> tuple[Path, Path]:
    """A case, and the result of a search on it, which is made once."""
    case = cases.complex(model, options)
    if not (case / job / "summary.json").exists():
        cases.run(job, case, f"--sym {np.load(require(f'complexes/{model}.npz'))['imposed']}")
    return case, case / job


def refined(cases: Cases, case: Path, source: Path, options: str = "") -> tuple[float, Path, dict[str, Any]]:
    seconds, (out, summary) = processor_seconds(partial(cases.run, "refine", case, options, source))
    return seconds, out, summary


def postprocessed(out: Path, pixel: float) -> tuple[float, float]:
    """The resolution and the B-factor that RELION gives our half maps in our mask."""
    command = (
        f"relion_postprocess --i half1.mrc --i2 half2.mrc --mask mask.mrc --angpix {pixel} --auto_bfac --o ../post"
    )
    relion(command, out)
    text = (out.parent / "post.star").read_text()
    resolution, b_factor = (
        re.findall(rf"_rln{name}\s+(\S+)", text)[0] for name in ("FinalResolution", "BfactorUsedForSharpening")
    )
    return float(resolution), float(b_factor)


def once(path: Path, compute: Any) -> float:
    if not path.exists():
        path.write_text(str(compute()))
    return float(path.read_text())


def report(cases: Cases, case: Path, search: Path) -> None:
    seconds, out, summary = refined(cases, case, search)
    true = cases.score_complex("sharpness", case, out / "particles.star", out / "map.mrc")
    best = once(case / "sharpest.txt", partial(cases.score_complex, "sharpest", case))
    before, after = (cases.score_complex("mates", case, own / "particles.star") for own in (search, out))
    peer = once(
        case / "reconstruct.txt", partial(relion, "relion_reconstruct --i particles.star --o relion.mrc --ctf", case)
    )
    stated, (theirs, b_factor) = summary["resolution_angstrom"], postprocessed(out, summary["pixel_size_angstrom"])
    print(
        f"{case.name} | {summary['symmetry']} | true {true:.2f} of {best:.2f} = {true / best:.3f} | stated {stated}, "
        f"RELION {theirs:.2f} | B {summary['b_factor_angstrom2']}, RELION {b_factor:.0f} | asymmetric "
        f"{summary['asymmetric_resolution_angstrom']}, shared {summary['shared_resolution_angstrom']} | mates "
        f"{before:.3f} to {after:.3f} | unfit {summary['unfit_share']} | {summary['rounds']} rounds, {seconds:.0f} s, "
        f"{seconds / peer:.1f} times relion_reconstruct",
        flush=True,
    )


def maps(cases: Cases, chosen: Any) -> None:
    for model in chosen.models or MAPS:
        count = 2000 if model == "ms2_genome" else 4000
        report(
            cases,
            *searched(cases, model, f"--box {MAPS[model]} --particles {count} --pose-error 3 --seed {chosen.seed}"),
        )


def converged(cases: Cases, chosen: Any) -> None:
    for model in chosen.models or CONVERGED:
        report(cases, *searched(cases, model, f"--particles 2000 --converge --seed {chosen.seed}"))


def fine(cases: Cases, chosen: Any) -> None:
    """Mates that differ only in fine detail."""
    for model in chosen.models or FINE:
        report(
            cases, *searched(cases, model, f"--box {FINE[model]} --b-factor 60 --particles 10000 --seed {chosen.seed}")
        )


def states(cases: Cases, chosen: Any) -> None:
    """How much of the up density each arrangement's map has at each of the three sites."""
    case, search = searched(cases, "spike_states", f"--particles 5000 --seed {chosen.seed}", "subunits")
    truth, (_, out, summary) = dict(np.load(case / "truth.npz")), refined(cases, case, search)
    middle = np.full(3, len(truth["volume"]) // 2)
    for entry in summary["maps"]:
        table = relion_io.read_particles(out / entry["folder"] / "particles.star")
        turn = frame(truth, image_numbers(table), relion_io.to_matrices(table))
        turns = [own[::-1, ::-1] for own in [np.eye(3) @ turn, *(truth["group"].swapaxes(1, 2) @ turn)]]
        sources = [truth["volume"], *[truth["change"]] * 3]
        parts = [ndimage.affine_transform(own, at, middle - at @ middle) for own, at in zip(sources, turns)]
        volumes = [
            ndimage.gaussian_filter(own, 1).ravel() for own in (*parts, mrcfile.read(out / entry["folder"] / "map.mrc"))
        ]
        fit = np.linalg.lstsq(np.transpose([*volumes[:4], np.ones_like(volumes[0])]), volumes[4], rcond=None)[0]
        head = f"{entry['label']} | {entry['particles']} in {entry['symmetry']} | {entry['resolution_angstrom']} A"
        print(f"{head} | up {np.sort(fit[1:4] / fit[0]).round(2)}", flush=True)


def moved(cases: Cases, source: Path, degrees: float, angstrom: float, seed: int) -> Path:
    """Every pose turned by that angle about a random axis, and shifted that far."""
    folder, table, rng = (
        cases.work / "moved",
        relion_io.read_particles(source / "particles.star"),
        np.random.default_rng(seed),
    )
    folder.mkdir(parents=True, exist_ok=True)
    count = len(table["rlnImageName"])
    axes, azimuths = Rotation.random(count, random_state=rng).as_matrix()[:, 0], rng.uniform(0, 2 * np.pi, count)
    table.update(
        relion_io.to_angles(Rotation.from_rotvec(np.radians(degrees) * axes).as_matrix() @ relion_io.to_matrices(table))
    )
    for label, wave in zip(ORIGINS, (np.cos, np.sin)):
        table[label] = np.array(table[label], float) + angstrom * wave(azimuths)
    write_like(source, folder / "particles.star", table)
    (folder / "particles.mrcs").unlink(missing_ok=True)
    (folder / "particles.mrcs").symlink_to(source / "particles.mrcs")
    return folder


def fsc_at(folder: Path, star: Path, angstrom: float) -> float:
    """Of RELION's half maps from those poses, in the three shells round that resolution."""
    for half in (1, 2):
        relion(f"relion_reconstruct --i {star} --o {folder}/check{half}.mrc --sym D2 --ctf --subset {half}", folder)
    with mrcfile.open(folder / "check1.mrc") as first:
        shell = round(float(first.header.cella.x) / angstrom)
        return float(shell_correlation(first.data, mrcfile.read(folder / "check2.mrc"))[shell - 1 : shell + 2].mean())


def real(cases: Cases, chosen: Any) -> None:
    source = require("experimental/betagal")
    theirs = relion_io.to_matrices(relion_io.read_particles(source / "particles.star"))
    for degrees, angstrom in [(0, 0), (7, 5), (15, 5), (25, 5), (40, 5), (90, 5)]:
        case = moved(cases, source, degrees, angstrom, chosen.seed)
        _, out, summary = refined(cases, case, case / "particles.star", "--sym D2")
        ours = relion_io.to_matrices(relion_io.read_particles(out / "particles.star"))
        gap = np.degrees(np.median(Rotation.from_matrix(ours @ theirs.swapaxes(1, 2)).magnitude()))
        before, after = (fsc_at(case, own / "particles.star", 10) for own in (case, out))
        print(
            f"moved by {degrees} degrees and {angstrom} A | {gap:.2f} degrees from RELION's | FSC at 10 A "
            f"{before:.3f} to {after:.3f} | stated {summary['resolution_angstrom']} {summary['doubts']} | "
            f"unfit {summary['unfit_share']} | {summary['rounds']} rounds",
            flush=True,
        )


def nulls(cases: Cases, chosen: Any) -> None:
    def tell(name: str, case: Path, options: str) -> None:
        summary = refined(cases, case, case / "particles.star", options)[2]
        keys = (
            "resolution_angstrom",
            "fsc_crossing_angstrom",
            "asymmetric_resolution_angstrom",
            "shared_resolution_angstrom",
        )
        print(f"{name} {options} | {' | '.join(f'{key} {summary[key]}' for key in keys)}", flush=True)

    source = require("experimental/betagal")
    case = moved(cases, source, 0, 0, chosen.seed)
    tell("beta-galactosidase", case, "--sym C1 --relax D2")
    (case / "particles.mrcs").unlink()
    shape = mrcfile.read(source / "particles.mrcs").shape
    mrcfile.write(case / "particles.mrcs", np.random.default_rng(chosen.seed).standard_normal(shape, "f4"))
    tell("noise", case, "--sym D2")
    tell("noise", case, "--sym C1")
    tell(
        "spike_closed",
        cases.complex("spike_closed", f"--particles 2000 --pose-error 3 --seed {chosen.seed}"),
        "--sym C1 --relax C3",
    )


def peer(cases: Cases, chosen: Any) -> None:
    """RELION's local auto-refine from the files of `relax`. Its leader only waits, so its time is left out."""
    options = {"ruvb": "--particles 2000 --converge", "f1_atpase": "--box 112 --particles 2000 --pose-error 3"}
    for model in chosen.models or options:
        case, search = searched(cases, model, f"{options[model]} --seed {chosen.seed}")
        (case / "peer").mkdir(exist_ok=True)
        diameter = 0.8 * len((truth := np.load(case / "truth.npz"))["volume"]) * float(truth["pixel"])
        command = f"relion_refine_mpi --i {search}/particles.star --ref {search}/asymmetric_full.mrc --o peer/run "
        command += f"--sym C1 --particle_diameter {diameter} {LOCAL_AUTO_REFINE}"
        timed = f"TIMEFORMAT='%U %S'; {{ time {command} 2>&1; }} 2> peer/time$OMPI_COMM_WORLD_RANK"
        launch = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "mpi_yield_when_idle", "1", "-n", "3"]
        if not (case / "peer" / "run_class001.mrc").exists():
            subprocess.run([*launch, "bash", "-c", timed], cwd=case, check=True, capture_output=True)
        seconds = sum(float(own) for rank in (1, 2) for own in (case / "peer" / f"time{rank}").read_text().split())
        halves = [mrcfile.read(case / "peer" / f"run_half{half}_class001_unfil.mrc") for half in (1, 2)]
        mrcfile.write(case / "peer" / "mean.mrc", sum(halves) / 2, overwrite=True)
        true = cases.score_complex("sharpness", case, case / "peer" / "run_data.star", case / "peer" / "mean.mrc")
        print(f"{case.name} | RELION: true {true:.2f} A in {seconds:.0f} s", flush=True)
        report(cases, case, search)


def padded(cases: Cases, source: Path, box: int, count: int) -> Path:
    """That many particles on pixels that are finer by Fourier padding, with white noise beyond the old Nyquist limit.

    They repeat the images of a smaller set, under other file names and in the same half set.
    """
    folder, table = cases.work / f"box_{box}", relion_io.read_particles(source / "relax" / "particles.star")
    folder.mkdir(exist_ok=True)
    images, rng = mrcfile.read(source / "particles.mrcs")[:count], np.random.default_rng(0)
    size = images.shape[-1]
    if not (folder / "0.mrcs").exists():
        with mrcfile.new_mmap(folder / "0.mrcs", (len(images), box, box), mrc_mode=2) as stack:
            for number, image in enumerate(images):
                spectrum = fft.rfft2(rng.standard_normal((box, box), "f4")) * size / box
                spectrum[np.r_[: size // 2, -size // 2 : 0], : size // 2] = fft.rfft2(image)[:, : size // 2]
                stack.data[number] = fft.irfft2(spectrum)
    copies, rows = np.divmod(np.arange(count), len(images))
    for copy in range(1, copies[-1] + 1):
        if not (folder / f"{copy}.mrcs").exists():
            (folder / f"{copy}.mrcs").symlink_to("0.mrcs")
    table = {label: np.array(column)[rows] for label, column in table.items()}
    table["rlnImageName"] = [f"{row + 1}@{copy}.mrcs" for row, copy in zip(rows, copies)]
    relion_io.write_star(
        folder / "particles.star", table, box, float(np.load(source / "truth.npz")["pixel"]) * size / box
    )
    return folder


def scale(cases: Cases, chosen: Any) -> None:
    source = searched(cases, "f1_atpase", f"--box 112 --particles 4000 --pose-error 3 --seed {chosen.seed}")[0]
    for box, count in [(512, 1000), (256, 10000), (256, 100000)]:
        case, start = padded(cases, source, box, count), time.perf_counter()
        command = f"-m symstat refine {case}/particles.star --sym C1 --relax C3 --out {case}/refine --overwrite --quiet"
        measure = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        measure += "print(*resource.getrusage(resource.RUSAGE_CHILDREN)[:3])"
        run = [sys.executable, "-c", measure, sys.executable, *command.split(), "--threads", str(cases.threads)]
        lines = subprocess.run(run, check=True, capture_output=True, text=True).stdout.splitlines()
        user, system, kilobytes = map(float, lines[-1].split())
        print(
            f"{count} of {box} pixels | {user + system:.0f} s, {time.perf_counter() - start:.0f} s by the clock | "
            f"{kilobytes / 1e6:.1f} GB | {lines[0]}",
            flush=True,
        )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", help="only these, of a part that has several")
    run_parts(arguments, maps, converged, fine, states, real, nulls, peer, scale)
