"""Particle sets projected by RELION, harder variants of them, and their scores."""

from __future__ import annotations

import argparse
import json
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, Callable

import crowding
import make_case
import make_complex
import make_real
import mrcfile
import numpy as np
import relion_io
from inputs import require
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import PointGroup, read_particles
from symstat.imaging.ctf import ctf_values

FLAWS = ("neighbours", "ice", "preferred", "junk", "pose-errors")
# With these, RELION's --relax_sym converges on RuvB within 15 iterations. A peer that does not would flatter symstat.
RELAX_SYM_SETTINGS = (
    "--K 1 --ctf --ctf_corrected_ref --ini_high 10 --tau2_fudge 4 --healpix_order 3 --sigma_ang 3 "
    "--oversampling 1 --offset_range 2 --offset_step 2"
)
_HERE = Path(__file__).resolve().parent
_PACKING = 38.0 * np.array(
    [[0, 0, 0], [1, 0, 0], [0.5, 0.87, 0], [0.5, 0.29, 0.82], [0.5, 0.29, -0.82], [0.5, -0.87, 0]]
)


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("work", type=Path, help="folder for cases and results; cases are made once and kept")
    arguments.add_argument("--threads", type=int, default=1)
    return arguments


def run_parts(arguments: argparse.ArgumentParser, *parts: Callable[[Cases, Any], None]) -> None:
    """Those that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    arguments.add_argument("--parts", nargs="+", choices=named, default=list(named))
    arguments.add_argument("--seed", type=int, default=9700, help="of the cases")
    chosen = arguments.parse_args()
    for name in chosen.parts:
        print(f"\n{name}", flush=True)
        named[name](Cases(chosen), chosen)


class Cases:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.work, self.threads = arguments.work.resolve(), arguments.threads

    def make(self, options: str, flaw: str = "") -> Path:
        """The case of `make_case.py OPTIONS`, with one of FLAWS or of the changed features added."""
        folder = self.work / "_".join(f"case {options} {flaw}".replace("--", "").split())
        if not (folder / "ready").exists():
            subprocess.run([sys.executable, _HERE / "make_case.py", folder, *shlex.split(options)], check=True)
            if flaw:
                self._alter(folder, flaw)
            (folder / "ready").touch()
        return folder

    def complex(self, model: str, options: str = "") -> Path:
        """The case of `make_complex.py MODEL OPTIONS`."""
        return self.made_by("make_complex.py", require(f"complexes/{model}.npz"), options)

    def real(self, source: str, options: str) -> Path:
        """The case of `make_real.py SOURCE OPTIONS`."""
        return self.made_by("make_real.py", require(f"experimental/{source}"), options)

    def made_by(self, maker: str, source: Path, options: str) -> Path:
        folder = self.work / "_".join(f"{source.stem} {options}".replace("--", "").split())
        if not (folder / "ready").exists():
            subprocess.run([sys.executable, _HERE / maker, source, folder, *shlex.split(options)], check=True)
            (folder / "ready").touch()
        return folder

    def spoiled(self, case: Path, options: str, name: str = "spoiled") -> Path:
        """The case of `spoil_case.py CASE OPTIONS`. It replaces the last one of that name."""
        folder = self.work / name
        shutil.rmtree(folder, ignore_errors=True)
        subprocess.run([sys.executable, _HERE / "spoil_case.py", case, folder, *shlex.split(options)], check=True)
        return folder

    def crowded(self, case: Path, symbol: str, seed: int, by_relion: bool = False) -> Path:
        """A case among close-packed neighbours, edges and contaminants, with its poses then refined."""
        folder = case.with_name(f"{case.name}_crowded{'_relion' if by_relion else ''}")
        if (folder / "ready").exists():
            return folder
        truth, rng = dict(np.load(case / "truth.npz")), np.random.default_rng(seed)
        table, images, pixel = self._table(case), mrcfile.read(case / "particles.mrcs"), float(truth["pixel"])
        volume, box = truth["shell" if "shell" in truth else "volume"], images.shape[-1]
        optics = {name: values for name, values in table.items() if name != "rlnImageName"}

        def project(poses: np.ndarray) -> np.ndarray:
            return relion_io.project(volume, pixel, {**optics, **relion_io.to_angles(poses)})

        crowding.add_neighbours(images, volume, truth["poses"], project, rng)
        crowding.add_edges_and_contaminants(images, rng)
        folder.mkdir(exist_ok=True)
        mrcfile.write(folder / "particles.mrcs", images, overwrite=True, voxel_size=pixel)
        if by_relion:
            table = make_complex.refined_by_relion(folder, table, volume, symbol, box, pixel, converge=False)
        else:
            given, group = read_particles(case / "particles.star"), PointGroup.parse(symbol)
            ctf_of = partial(ctf_values, given.ctf)
            poses, origins = crowding.refine(images, ctf_of, given.poses, given.origins_angstrom, pixel, group, rng)
            table.update(relion_io.to_angles(poses), rlnOriginXAngst=origins[:, 0], rlnOriginYAngst=origins[:, 1])
        relion_io.write_star(folder / "particles.star", table, box, pixel)
        shutil.copy(case / "truth.npz", folder)
        (folder / "ready").touch()
        return folder

    def with_protein(self, case: Path, mass_kda: float, seed: int) -> Path:
        """A case without a feature, plus that much of 1LEE at a random place of each particle's surface."""
        truth, rng = dict(np.load(case / "truth.npz")), np.random.default_rng(seed)
        volume, pixel = truth["shell" if "shell" in truth else "volume"], float(truth["pixel"])
        protein, box = make_case.atoms("1lee.pdb"), len(volume)
        copies = [Rotation.random(random_state=rng).apply(protein - protein.mean(axis=0)) + at for at in _PACKING]
        atoms = np.concatenate(copies[: int(np.ceil(mass_kda / 37))])
        atoms = atoms[np.argsort(np.linalg.norm(atoms - atoms.mean(axis=0), axis=1))][
            : round(mass_kda / 37 * len(protein))
        ]
        atoms, smooth = atoms - atoms.mean(axis=0), ndimage.gaussian_filter(volume, 1)
        gaps = ndimage.distance_transform_edt(smooth < 0.3 * smooth.max()) * pixel
        places = (np.argwhere(np.abs(gaps - 12) < pixel)[:, ::-1] - box // 2) * pixel
        site = rng.choice(places[np.linalg.norm(places, axis=1) < box * pixel / 2 - 25])
        if "shell" in truth:  # made with one protein, at occupancy 0
            density = partial(make_case.density, box=box)
            added = density(atoms + site) * truth["feature"].sum() / density(protein - protein.mean(axis=0)).sum()
        else:
            added = make_complex.contrast_map(atoms + site, box, pixel, 100) / np.sqrt(
                (make_complex.noise_amplitude(box, pixel, 5) ** 2).mean()
            )
        poses = truth["poses"] @ truth["group"][rng.integers(len(truth["group"]), size=len(truth["poses"]))]
        optics = {name: values for name, values in self._table(case).items() if name != "rlnImageName"}
        images = mrcfile.read(case / "particles.mrcs") + relion_io.project(
            added, pixel, {**optics, **relion_io.to_angles(poses)}
        )
        folder = case.with_name(f"{case.name}_protein")
        folder.mkdir(exist_ok=True)
        mrcfile.write(folder / "particles.mrcs", images, overwrite=True, voxel_size=pixel)
        shutil.copy(case / "particles.star", folder)
        np.savez(folder / "truth.npz", group=truth["group"], site=site)
        return folder

    def _table(self, case: Path) -> dict[str, np.ndarray]:
        text, whole = (
            relion_io.read_particles(case / "particles.star"),
            ("rlnRandomSubset", "rlnOpticsGroup"),
        )
        return {k: np.array(v, str if k == "rlnImageName" else int if k in whole else float) for k, v in text.items()}

    def run(self, job: str, case: Path, options: str, source: Path | None = None) -> tuple[Path, dict[str, Any]]:
        out, source = case / job, source or case / "particles.star"
        command = [sys.executable, "-m", "symstat", job, source, "--out", out, *shlex.split(options)]
        subprocess.run(
            [*command, "--threads", str(self.threads), "--overwrite", "--quiet"], check=True, stdout=subprocess.DEVNULL
        )
        return out, json.loads((out / "summary.json").read_text())

    def score(self, measure: str, case: Path, *result: Path) -> float:
        command = [sys.executable, _HERE / "score_case.py", measure, case, *result]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)

    def score_complex(self, measure: str, case: Path, *result: Path) -> float:
        command = [sys.executable, _HERE / "score_complex.py", measure, case, *result]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)

    def resplit(self, source: str, seed: int) -> Path:
        """An experimental set with other half sets."""
        folder, given = self.work / f"{source}_resplit", require(f"experimental/{source}")
        folder.mkdir(parents=True, exist_ok=True)
        table = relion_io.read_particles(given / "particles.star")
        table["rlnRandomSubset"] = np.random.default_rng(seed).permutation(len(table["rlnImageName"])) % 2 + 1
        make_real.write_like(given, folder / "particles.star", table)
        if not (folder / "particles.mrcs").exists():
            (folder / "particles.mrcs").symlink_to(given / "particles.mrcs")
        return folder

    def ceiling(self, case: Path) -> float:
        stored = case / "ceiling.txt"
        if not stored.exists():
            stored.write_text(str(self.score("ceiling", case)))
        return float(stored.read_text())

    def _alter(self, folder: Path, flaw: str) -> None:
        truth, rng = dict(np.load(folder / "truth.npz")), np.random.default_rng(1)
        table = self._table(folder)
        images, pixel = mrcfile.read(folder / "particles.mrcs"), float(truth["pixel"])
        count, box = images.shape[:2]

        def project(volume: np.ndarray, poses: np.ndarray, **changed: np.ndarray) -> np.ndarray:
            columns = {k: v for k, v in table.items() if k != "rlnImageName"}
            return relion_io.project(volume, pixel, {**columns, **relion_io.to_angles(poses), **changed})

        def noise() -> np.ndarray:
            white = np.fft.rfft2(rng.standard_normal(images.shape, "f4"))
            return np.fft.irfft2(white * truth["noise_amplitude"][:, : box // 2 + 1], (box, box))

        def random_poses() -> np.ndarray:
            return Rotation.random(count, random_state=rng).as_matrix()

        if flaw == "neighbours":  # two per image, touching the particle or nearly
            radius = (
                pixel * np.linalg.norm(np.argwhere(truth["shell"] > 0.2 * truth["shell"].max()) - box / 2, axis=1).max()
            )
            for _ in range(2):
                others = np.pad(project(truth["shell"], random_poses()), [(0, 0), (box, box), (box, box)])
                angle, gap = (
                    rng.uniform(0, 2 * np.pi, count),
                    np.minimum(rng.uniform(2, 2.5, count) * radius / pixel, box),
                )
                for image, other, x, y in zip(
                    images, others, *(box + gap * [np.cos(angle), np.sin(angle)]).astype(int)
                ):
                    image += other[y : y + box, x : x + box]
        elif flaw == "ice":
            y, x = np.mgrid[-1 : 1 : box * 1j, -1 : 1 : box * 1j]
            images += np.einsum("nk,kyx->nyx", rng.normal(0, 0.5, (count, 3)), [x, y, x * y]).astype("f4")
        elif flaw == "junk":  # half are misaligned particles, half bright or dark blobs on noise
            kind = rng.random(count)
            images[kind < 0.05] = images[rng.integers(count, size=(kind < 0.05).sum())]
            places = rng.uniform(0.15, 0.85, (2, count, 1, 1)) * box
            y, x = np.arange(box)[:, None] - places[0], np.arange(box) - places[1]
            blobs = rng.normal(0, 3, (count, 1, 1)) * np.exp(
                -(x**2 + y**2) / (2 * rng.uniform(2, 6, (count, 1, 1)) ** 2)
            )
            images[kind > 0.95] = (blobs + noise())[kind > 0.95]
        elif flaw == "pose-errors":  # 2 degrees in all
            turns = Rotation.from_rotvec(rng.normal(0, np.radians(2) / np.sqrt(3), (count, 3))).as_matrix()
            table.update(relion_io.to_angles(turns @ truth["poses"]))
        elif flaw == "preferred":  # nine in ten within about 15 degrees of one view
            spin = Rotation.from_rotvec(np.outer(rng.uniform(0, 2 * np.pi, count), [0, 0, 1]))
            near = (spin * Rotation.from_rotvec(rng.normal([0.3, 0, 0], 0.18, (count, 3)))).as_matrix()
            poses = np.where(rng.random((count, 1, 1)) < 0.9, near, truth["poses"])
            errors = Rotation.from_rotvec(rng.normal(0, np.radians(1) / np.sqrt(3), (count, 3))).as_matrix()
            images = project(truth["shell"], poses) * rng.normal(1, 0.1, (count, 1, 1)) + noise()
            table.update(relion_io.to_angles(errors @ poses))
        elif flaw == "missing":  # every copy is there but one
            images -= 2 * project(truth["feature"], truth["poses"])
            for operator in truth["group"]:
                images += project(truth["feature"], truth["poses"] @ operator)
        elif flaw == "copies":  # each further copy is occupied with probability 1/4
            for operator in truth["group"][1:]:
                images += project(truth["feature"], truth["poses"] @ operator) * (rng.random((count, 1, 1)) < 0.25)
        elif flaw == "second":  # the same protein at another site, on an independent mate
            turn = Rotation.from_rotvec([0, 0.9, 0.3]).as_matrix()
            mates = truth["group"][rng.integers(len(truth["group"]), size=count)]
            images += project(truth["feature"], truth["poses"] @ mates @ turn) * (rng.random((count, 1, 1)) < 0.6)
        else:
            raise ValueError(flaw)
        mrcfile.write(folder / "particles.mrcs", images.astype("f4"), overwrite=True, voxel_size=pixel)
        relion_io.write_star(folder / "particles.star", table, box, pixel)
