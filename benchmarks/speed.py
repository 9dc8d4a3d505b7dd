"""symstat beside its peers, in one run and on one thread each; then its scaling with particles, threads and box size.

Times are wall-clock seconds with warm caches, so run it on a quiet machine. RELION's slow jobs are cut to
--iterations and scaled up; each row says so.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Callable

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import mrcfile
import numpy as np
from cases import Cases, parser
from scipy import fft
from scipy.optimize import linear_sum_assignment

import symstat
from symstat.imaging.grid import Grid
from symstat.io import new_particles, require_images, write_particles
from symstat.jobs.images import read_spectra

C7 = "--sym C7 --realistic --snr -17 --site 0.9 0.2 0.4 --proteins 1"
PEER_KMEANS = """
import sys, time, numpy
from k_means_constrained import KMeansConstrained
features = numpy.load(sys.argv[1])
model = KMeansConstrained(100, size_min=96, size_max=96, init="random", n_init=1, max_iter=10, tol=0, random_state=0)
start = time.perf_counter()
model.fit(features)
print((time.perf_counter() - start) / model.n_iter_)
"""


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), outcome


def process(command: list[Any], cwd: Path) -> tuple[float, float]:
    """Seconds and peak resident gigabytes."""
    start = time.perf_counter()
    child = subprocess.Popen([str(word) for word in command], cwd=cwd, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def ours(job: str, star: Path, options: str, threads: int = 1) -> tuple[float, float]:
    command = [sys.executable, "-m", "symstat", job, star, *options.split(), "--threads", threads, "--quiet"]
    return process([*command, "--out", star.parent / f"timed-{job}", "--overwrite"], Path.cwd())


def row(work: str, own: float, peer: float, note: str = "") -> None:
    print(f"{work}: symstat {own:.3g} s, peer {peer:.4g} s, ratio {peer / own:.3g}. {note}", flush=True)


def subset(star: Path, name: str, rows: np.ndarray) -> Path:
    write_particles(star.with_name(name), symstat.read_particles(star).take(rows))
    return star.with_name(name)


def relion(command: str, case: Path) -> tuple[float, float]:
    return process(command.split(), case)


def refine(case: Path, options: str) -> float:
    (case / "relion").mkdir(exist_ok=True)
    common = "--o relion/run --particle_diameter 420 --j 1 --pool 30 --preread_images --dont_check_norm --zero_mask"
    return process(["relion_refine", *f"{common} --dont_combine_weights_via_disc {options}".split()], case)[0]


def assignment(cases: Cases, chosen: Any) -> None:
    rng = np.random.default_rng(0)
    cost = rng.random((5000, 100)) + rng.random(100)
    own, labels = timed(lambda: symstat.balanced_assignment(cost), 5)
    peer, (_, slots) = timed(lambda: linear_sum_assignment(np.repeat(cost, 50, axis=1)))
    gap = cost[np.arange(5000), labels].sum() - cost[np.arange(5000), slots // 50].sum()
    row("Balanced assignment", own, peer, f"The costs differ by {gap:.1e}.")


def kmeans(cases: Cases, chosen: Any) -> None:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 100))[rng.integers(60, size=9600)] + 3 * rng.normal(size=(9600, 100))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    np.save(cases.work / "features.npy", features)
    own, found = timed(lambda: symstat.balanced_kmeans(features, 100, rounds=10), 3)
    peer = subprocess.check_output([chosen.peer_python, "-c", PEER_KMEANS, cases.work / "features.npy"])
    row("Balanced K-means, a round", own / len(found.similarity), float(peer))


def clustering(cases: Cases, chosen: Any) -> None:
    script = Path(__file__).with_name("clustering.py")
    subprocess.run([sys.executable, script, chosen.shared, "--peer-python", chosen.peer_python], check=True)


def reading(cases: Cases, chosen: Any) -> None:
    stack, count = cases.work / "wide.mrcs", 2000
    mrcfile.write(stack, np.random.default_rng(0).standard_normal((count, 256, 256), np.float32), overwrite=True)
    names = [f"{row + 1}@{stack}" for row in range(count)]
    particles = new_particles(np.tile(np.eye(3), (count, 1, 1)), image_names=names, pixel_size_angstrom=1.7, box=256)

    def plain() -> None:
        with open(stack, "rb") as file:
            file.seek(1024)
            for _ in range(count):
                fft.rfft2(np.fromfile(file, np.float32, 256 * 256).reshape(256, 256))

    stacks, grid = require_images(particles), Grid(64, 1.7 * 256)
    own = timed(lambda: read_spectra(stacks, particles.pixel_size_angstrom, grid), 3)[0]
    row("Reading and cropping 2,000 images of 256 pixels", own, timed(plain, 3)[0])
    stack.unlink()


def classes(cases: Cases, chosen: Any) -> None:
    case = cases.make("--particles 100000")
    labels = symstat.cluster_directions(symstat.read_particles(case / "particles.star").poses[:, 2], "I2", 10).labels
    star = subset(case / "particles.star", "one-view.star", np.flatnonzero(labels == 0)[:9600])
    own = min(ours("classify", star, "--sym I2 --clusters 1 --classes 100")[0] for _ in range(2))
    purity = cases.score("purity", case, case / "timed-classify" / "particles.star")
    count = min(chosen.iterations * 5, 25)
    peer = refine(case, f"--i timed-classify/particles.star --K 100 --skip_align --tau2_fudge 2 --iter {count}")
    row(
        "9,600 images to 100 classes",
        own,
        peer * 25 / count,
        f"RELION ran {count} of 25 iterations. Our purity {purity}.",
    )


def locate(cases: Cases, chosen: Any) -> None:
    case = cases.make("--realistic")
    own = min(ours("locate", case / "particles.star", "--sym I2")[0] for _ in range(2))
    peer = relion("relion_reconstruct --i particles.star --o relion.mrc --sym I1 --ctf", case)[0]
    row("locate beside relion_reconstruct", own, peer)
    count = min(chosen.iterations * 500, 5000)
    subset(case / "particles.star", "some.star", np.arange(count))
    relion("relion_particle_symmetry_expand --i some.star --o expanded.star --sym I2", case)
    truth = np.load(case / "truth.npz")
    mask = Grid(80, 440.0).distances_angstrom(3, truth["site"]) < 55
    for name, volume in (("shell.mrc", truth["shell"]), ("site.mrc", mask)):
        mrcfile.write(case / name, volume.astype("f4"), overwrite=True, voxel_size=5.5)
    peer = refine(
        case,
        "--i expanded.star --ref shell.mrc --solvent_mask site.mrc --flatten_solvent "
        "--K 4 --skip_align --ctf --tau2_fudge 20 --iter 1",
    )
    row("locate beside one Class3D iteration", own, peer * 5000 / count, f"RELION had {count} of 5000 particles.")


def relaxation(cases: Cases, chosen: Any) -> None:
    case, count = cases.make(C7), min(chosen.iterations, 15)
    own = min(ours("locate", case / "particles.star", "--sym C7")[0] for _ in range(2))
    relion("relion_reconstruct --i particles.star --o symmetric.mrc --sym C7 --ctf", case)
    search = (
        "--K 1 --ctf --ini_high 20 --healpix_order 4 --sigma_ang 2 --oversampling 1 --offset_range 3 --offset_step 2"
    )
    peer = refine(
        case,
        f"--i particles.star --ref symmetric.mrc --sym C1 --relax_sym C7 {search} --iter {count}",
    )
    stars = (case / "timed-locate" / "particles.star", case / "relion" / f"run_it{count:03d}_data.star")
    right = [cases.score("mates", case, star) for star in stars]
    row(
        "locate beside --relax_sym C7",
        own,
        peer * 15 / count,
        f"RELION ran {count} of 15 iterations. Mates right: {right}.",
    )


def scale(cases: Cases, chosen: Any) -> None:
    matrix = np.ones((2000, 2000), np.float32)
    with ThreadPoolExecutor(2) as pool:
        alone, both = (
            timed(lambda run=run: list(run(lambda _: matrix @ matrix, range(8))), 2)[0] for run in (map, pool.map)
        )
    print(f"On this machine, two threads of plain matrix products are {alone / both:.2f} times as fast as one.")
    star = cases.make("--particles 100000 --realistic") / "particles.star"
    tenth = subset(star, "tenth.star", np.arange(10000))
    jobs = {"stats": "", "cluster": "--clusters 10", "classify": "--clusters 10 --classes 100", "locate": ""}
    for job, options in jobs.items():
        small, large = (ours(job, path, f"--sym I2 {options}")[0] for path in (tenth, star))
        double, memory = ours(job, star, f"--sym I2 {options}", threads=2)
        print(
            f"{job}: 10,000 particles {small:.1f} s; 100,000 {large:.1f} s ({large / small:.1f} times); "
            f"on two threads {double:.1f} s ({large / double:.2f} times as fast) and {memory:.2f} GB",
            flush=True,
        )


def wide(cases: Cases, chosen: Any) -> None:
    """Links to one stack stand for 100,000 distinct images, which would take 26 GB of disk."""
    folder = cases.work / "wide"
    process(
        [
            sys.executable,
            *f"-m symstat simulate --sym I2 --box 256 --snr -17 --quiet --overwrite --out {folder}".split(),
        ],
        Path.cwd(),
    )
    particles = symstat.read_particles(folder / "particles.star").take(np.tile(np.arange(5000), 20))
    for copy in range(20):
        os.link(folder / "particles.mrcs", folder / f"{copy}.mrcs")
    names = [f"{row % 5000 + 1}@{row // 5000}.mrcs" for row in range(len(particles))]
    write_particles(folder / "all.star", particles, columns={"rlnImageName": names})
    for job in ("classify", "locate"):
        seconds, memory = ours(job, folder / "all.star", "--sym I2", threads=2)
        count = json.loads((folder / f"timed-{job}" / "summary.json").read_text())["particle_count"]
        print(f"{job}, {count} images of 256 pixels, two threads: {seconds:.0f} s and {memory:.2f} GB", flush=True)
    shutil.rmtree(folder)


def start(cases: Cases, chosen: Any) -> None:
    print(f"symstat --help: {process([sys.executable, '-m', 'symstat', '--help'], Path.cwd())[0]:.2f} s")


def main() -> None:
    parts = [start, assignment, kmeans, clustering, reading, classes, locate, relaxation, scale, wide]
    by_name, arguments = {part.__name__: part for part in parts}, parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=by_name, default=list(by_name))
    arguments.add_argument("--peer-python", help="a Python with k-means-constrained and scikit-learn installed")
    arguments.add_argument("--iterations", type=int, default=1, help="how much of RELION's slow jobs to run; 15 is all")
    chosen = arguments.parse_args()
    if not chosen.peer_python and {"kmeans", "clustering"} & set(chosen.parts):
        arguments.error("the parts kmeans and clustering need --peer-python")
    chosen.work.mkdir(parents=True, exist_ok=True)
    for name in chosen.parts:
        by_name[name](Cases(chosen), chosen)


if __name__ == "__main__":
    main()
