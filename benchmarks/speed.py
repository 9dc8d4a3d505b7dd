"""symstat beside its peers, in one run and on one thread each; then its scaling with particles, threads and box size.

Times are wall-clock seconds with warm caches, so run it on a quiet machine. RELION's slow jobs are cut to
--iterations and scaled up; each row says so. With --iterations 0 they are left out.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import mrcfile
import numpy as np
from cases import RELAX_SYM_SETTINGS, Cases, parser
from scaling import million, scale, wide
from scipy import fft
from scipy.optimize import linear_sum_assignment
from timing import ours, process, subset, timed

import symstat
from symstat.imaging.grid import Grid
from symstat.io import new_particles, require_images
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


def row(work: str, own: float, peer: float, note: str = "") -> None:
    print(f"{work}: symstat {own:.3g} s, peer {peer:.4g} s, ratio {peer / own:.3g}. {note}", flush=True)


def relion(command: str, case: Path) -> tuple[float, float]:
    return process(command.split(), case)


def refine(case: Path, options: str) -> float:
    (case / "relion").mkdir(exist_ok=True)
    common = "--o relion/run --particle_diameter 420 --j 1 --pool 3 --preread_images --dont_check_norm --zero_mask"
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
    subprocess.run([sys.executable, script, "--peer-python", chosen.peer_python], check=True)


def reading(cases: Cases, chosen: Any) -> None:
    for box, count, size in ((256, 2000, 64), (512, 500, 96)):
        _read_stack(cases.work / "wide.mrcs", box, count, Grid(size, 1.7 * box))


def _read_stack(stack: Path, box: int, count: int, grid: Grid) -> None:
    mrcfile.write(stack, np.random.default_rng(0).standard_normal((count, box, box), np.float32), overwrite=True)
    names = [f"{row + 1}@{stack}" for row in range(count)]
    particles = new_particles(np.tile(np.eye(3), (count, 1, 1)), image_names=names, pixel_size_angstrom=1.7, box=box)

    def plain() -> None:
        with open(stack, "rb") as file:
            file.seek(1024)
            for _ in range(count):
                fft.rfft2(np.fromfile(file, np.float32, box * box).reshape(box, box))

    stacks = require_images(particles)
    own = timed(lambda: read_spectra(stacks, particles.pixel_size_angstrom, grid), 3)[0]
    row(f"Reading {count} images of {box} pixels and cropping them to {grid.size}", own, timed(plain, 3)[0])
    stack.unlink()


def classes(cases: Cases, chosen: Any) -> None:
    case = cases.make("--particles 100000")
    labels = symstat.cluster_directions(symstat.read_particles(case / "particles.star").poses[:, 2], "I2", 10).labels
    star = subset(case / "particles.star", "one-view.star", np.flatnonzero(labels == 0)[:9600])
    own = min(ours("classify", star, "--sym I2 --clusters 1 --classes 100")[0] for _ in range(2))
    purity = cases.score("purity", case, case / "timed-classify" / "particles.star")
    if not chosen.iterations:
        return print(f"9,600 images to 100 classes: symstat {own:.3g} s, purity {purity}")
    count = min(chosen.iterations * 2, 25)
    peer = refine(case, f"--i timed-classify/particles.star --K 100 --skip_align --tau2_fudge 2 --iter {count}")
    row(
        "9,600 images to 100 classes",
        own,
        peer * 25 / count,
        f"RELION ran {count} of 25 iterations in {peer:.0f} s. Our purity {purity}.",
    )


def locate(cases: Cases, chosen: Any) -> None:
    case = cases.make("--realistic")
    own = min(ours("locate", case / "particles.star", "--sym I2")[0] for _ in range(2))
    peer = relion("relion_reconstruct --i particles.star --o relion.mrc --sym I1 --ctf", case)[0]
    row("locate beside relion_reconstruct", own, peer)
    if not chosen.iterations:
        return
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
    if not count:
        return print(f"locate on the C7 case: symstat {own:.3g} s")
    relion("relion_reconstruct --i particles.star --o symmetric.mrc --sym C7 --ctf", case)
    peer = refine(
        case,
        f"--i particles.star --ref symmetric.mrc --sym C1 --relax_sym C7 {RELAX_SYM_SETTINGS} --iter {count}",
    )
    stars = (case / "timed-locate" / "particles.star", case / "relion" / f"run_it{count:03d}_data.star")
    right = [cases.score("mates", case, star) for star in stars]
    row(
        "locate beside --relax_sym C7",
        own,
        peer * 15 / count,
        f"RELION ran {count} of 15 iterations in {peer:.0f} s. Mates right: {right}.",
    )


def start(cases: Cases, chosen: Any) -> None:
    print(f"symstat --help: {process([sys.executable, '-m', 'symstat', '--help'], Path.cwd())[0]:.2f} s")


def main() -> None:
    parts = [start, assignment, kmeans, clustering, reading, classes, locate, relaxation, scale, wide, million]
    by_name, arguments = {part.__name__: part for part in parts}, parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=by_name, default=list(by_name))
    arguments.add_argument("--peer-python", help="a Python with k-means-constrained and scikit-learn installed")
    arguments.add_argument("--iterations", type=int, default=1, help="how much of RELION's slow jobs to run: 0 to 15")
    chosen = arguments.parse_args()
    if not chosen.peer_python and {"kmeans", "clustering"} & set(chosen.parts):
        arguments.error("the parts kmeans and clustering need --peer-python")
    chosen.work.mkdir(parents=True, exist_ok=True)
    for name in chosen.parts:
        by_name[name](Cases(chosen), chosen)


if __name__ == "__main__":
    main()
