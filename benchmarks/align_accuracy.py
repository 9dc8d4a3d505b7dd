"""`symstat align` on particles in random frames up to 15 A off centre, and its time beside RELION's, in processor
seconds on one thread."""

from __future__ import annotations

import re
import subprocess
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
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.models.axes.frame import Frame

SHELLS = ("C2", "C7", "D7", "T", "I2")
ROUGH = [("ruvb", "C6"), ("f1_atpase", "C3")]


def in_random_frame(cases: Cases, source: Path, seed: int, as_in_c1: bool = False) -> tuple[Path, Frame]:
    """The case as a refinement in C1 leaves it, and the change from its standard axes to its frame."""
    rng, folder = np.random.default_rng(seed), cases.work / "framed"
    folder.mkdir(parents=True, exist_ok=True)
    table = relion_io.read_particles(source / "particles.star")
    poses = np.load(source / "truth.npz")["poses"] if as_in_c1 else relion_io.to_matrices(table)
    turn, direction = Rotation.random(2, random_state=rng).as_matrix()
    frame = Frame(turn, rng.uniform(10, 15) * direction[0])
    for label, shifts in zip(ORIGINS, (poses @ frame.centre_angstrom).T):
        table[label] = np.array(table[label], float) - shifts
    table.update(relion_io.to_angles(poses @ turn.T))
    write_like(source, folder / "particles.star", table)
    (folder / "particles.mrcs").unlink(missing_ok=True)
    (folder / "particles.mrcs").symlink_to(source / "particles.mrcs")
    return folder, frame


def errors(there: Frame, back: Frame, symbol: str) -> str:
    """What is left of both changes, without what the group leaves free."""
    left = there.then(back).least_move(PointGroup.parse(symbol))
    return f"off by {left.tilt_degrees:.2f} degrees, {left.offset_angstrom:.2f} A"


def ranking(summary: dict[str, Any]) -> str:
    return ", ".join(f"{own['symmetry']} {own['holds']:.2f} {own['fit']}" for own in summary["candidates"][:3])


def report(cases: Cases, source: Path, symbol: str, seed: int, as_in_c1: bool = False) -> tuple[Path, Frame]:
    case, there = in_random_frame(cases, source, seed, as_in_c1)
    seconds, (_, summary) = processor_seconds(partial(cases.run, "align", case, ""))
    back = Frame(np.array(summary["frame_rotation"]), np.array(summary["frame_centre_angstrom"]))
    left = errors(there, back, symbol) if summary["symmetry"] == symbol != "C1" else ""
    print(
        f"{source.name} | {summary['symmetry']} for {symbol} | {left} | {ranking(summary)} | {seconds:.0f} s",
        flush=True,
    )
    return case, there


def shell(cases: Cases, symbol: str, count: int, seed: int) -> Path:
    return cases.make(f"--sym {symbol} --realistic --proteins 0 --particles {count} --seed {seed}")


def lopsided(cases: Cases, seed: int) -> Path:
    """What lies on one side of an oblique plane in F1-ATPase. Every whole model has some rough symmetry."""
    model, path = dict(np.load(require("complexes/f1_atpase.npz"))), cases.work / "lopsided.npz"
    atoms = model["atoms"][model["atoms"] @ [0.7, 0.3, 0.65] > -1000]
    np.savez(path, **{**model, "imposed": "C1", "atoms": atoms - atoms.mean(axis=0)})
    return cases.made_by("make_complex.py", path, f"--particles 3000 --seed {seed}")


def groups(cases: Cases, chosen: Any) -> None:
    sets = [(require("experimental/betagal"), "D2"), (require("experimental/apoferritin"), "O")]
    sets += [(shell(cases, symbol, 3000, chosen.seed), symbol) for symbol in SHELLS]
    sets.append((lopsided(cases, chosen.seed), "C1"))
    for number, (source, symbol) in enumerate(sets * chosen.frames):
        report(cases, source, symbol, chosen.seed + number)


def rough(cases: Cases, chosen: Any) -> None:
    for model, symbol in ROUGH:
        report(cases, cases.complex(model, f"--particles 5000 --seed {chosen.seed}"), symbol, chosen.seed, True)


def peer(cases: Cases, chosen: Any) -> None:
    """RELION's program takes a map and its group, and only turns it; so it gets the map on the true centre."""
    case, there = report(cases, shell(cases, "D7", 10000, chosen.seed), "D7", chosen.seed)
    seconds = relion("relion_reconstruct --i particles.star --o c1.mrc --ctf", case)
    with mrcfile.open(case / "c1.mrc") as made:
        pixel = float(made.voxel_size.x)
    x, y, z = there.rotation @ there.centre_angstrom / pixel
    relion(f"relion_image_handler --i c1.mrc --o centred.mrc --shift_x {x} --shift_y {y} --shift_z {z}", case)
    command = f"relion_align_symmetry --i centred.mrc --o aligned.mrc --sym D7 --angpix {pixel}".split()
    turning, run = processor_seconds(partial(subprocess.run, command, cwd=case, check=True, capture_output=True))
    angles = re.findall(r"ROT = (\S+) TILT = (\S+) PSI = (\S+)", run.stdout.decode())[-1]
    turn = relion_io.to_matrices({label: [float(value)] for label, value in zip(relion_io.ANGLES, angles)})[0]
    left = errors(Frame(there.rotation), Frame(turn), "D7")
    print(f"relion_reconstruct: {seconds:.0f} s; relion_align_symmetry: {turning:.0f} s, {left}")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--frames", type=int, default=2, help="for each set of `groups`")
    run_parts(arguments, groups, rough, peer)
