"""Particle sets made by the shared RELION tools, harder variants of them, and their scores."""

from __future__ import annotations

import argparse
import importlib
import json
import shlex
import subprocess
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

FLAWS = ("neighbours", "ice", "preferred", "junk", "pose-errors")


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("work", type=Path, help="folder for cases and results; cases are made once and kept")
    arguments.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    arguments.add_argument("--threads", type=int, default=1)
    return arguments


class Cases:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.work, self.tools, self.threads = arguments.work.resolve(), arguments.shared / "tools", arguments.threads

    def tool(self, name: str) -> ModuleType:
        if str(self.tools) not in sys.path:
            sys.path.append(str(self.tools))
        return importlib.import_module(name)

    def make(self, options: str, flaw: str = "") -> Path:
        """The case of `make_case.py OPTIONS`, with one of FLAWS or of the changed features added."""
        folder = self.work / "_".join(f"case {options} {flaw}".replace("--", "").split())
        if not (folder / "ready").exists():
            subprocess.run([sys.executable, self.tools / "make_case.py", folder, *shlex.split(options)], check=True)
            if flaw:
                self._alter(folder, flaw)
            (folder / "ready").touch()
        return folder

    def run(self, job: str, case: Path, options: str) -> tuple[Path, dict[str, Any]]:
        out = case / job
        command = [sys.executable, "-m", "symstat", job, case / "particles.star", "--out", out, *shlex.split(options)]
        subprocess.run(
            [*command, "--threads", str(self.threads), "--overwrite", "--quiet"], check=True, stdout=subprocess.DEVNULL
        )
        return out, json.loads((out / "summary.json").read_text())

    def score(self, measure: str, case: Path, *result: Path) -> float:
        command = [sys.executable, self.tools / "score_case.py", measure, case, *result]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)

    def ceiling(self, case: Path) -> float:
        stored = case / "ceiling.txt"
        if not stored.exists():
            stored.write_text(str(self.score("ceiling", case)))
        return float(stored.read_text())

    def _alter(self, folder: Path, flaw: str) -> None:
        relion, truth, rng = self.tool("relion_io"), dict(np.load(folder / "truth.npz")), np.random.default_rng(1)
        text = relion.read_particles(folder / "particles.star")
        whole = ("rlnRandomSubset", "rlnOpticsGroup")
        table = {k: np.array(v, str if k == "rlnImageName" else int if k in whole else float) for k, v in text.items()}
        images, pixel = mrcfile.read(folder / "particles.mrcs"), float(truth["pixel"])
        count, box = images.shape[:2]

        def project(volume: np.ndarray, poses: np.ndarray, **changed: np.ndarray) -> np.ndarray:
            columns = {k: v for k, v in table.items() if k != "rlnImageName"}
            return relion.project(volume, pixel, {**columns, **relion.to_angles(poses), **changed})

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
            table.update(relion.to_angles(turns @ truth["poses"]))
        elif flaw == "preferred":  # nine in ten within about 15 degrees of one view
            spin = Rotation.from_rotvec(np.outer(rng.uniform(0, 2 * np.pi, count), [0, 0, 1]))
            near = (spin * Rotation.from_rotvec(rng.normal([0.3, 0, 0], 0.18, (count, 3)))).as_matrix()
            poses = np.where(rng.random((count, 1, 1)) < 0.9, near, truth["poses"])
            errors = Rotation.from_rotvec(rng.normal(0, np.radians(1) / np.sqrt(3), (count, 3))).as_matrix()
            images = project(truth["shell"], poses) * rng.normal(1, 0.1, (count, 1, 1)) + noise()
            table.update(relion.to_angles(errors @ poses))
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
        relion.write_star(folder / "particles.star", table, box, pixel)
