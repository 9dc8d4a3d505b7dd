"""Give a case, simulated or experimental, the flaws of a real project. None of them makes a particle asymmetric.

The case's truth.npz is kept, so `score_complex.py` still scores the particles that were left alone.
"""

import argparse
from pathlib import Path

import mrcfile
import numpy as np
import relion_io
from make_complex import ORIGINS
from make_real import write_like
from scipy.spatial.transform import Rotation


def read(case):
    table = {
        label: np.array(column, object) for label, column in relion_io.read_particles(case / "particles.star").items()
    }
    rows = [int(name.split("@")[0]) - 1 for name in table["rlnImageName"]]
    table["rlnImageName"] = [f"{k + 1:06d}@particles.mrcs" for k in range(len(rows))]
    return table, mrcfile.read(case / "particles.mrcs")[rows].astype("f4")


def main(args):
    (table, images), rng = read(args.case), np.random.default_rng(args.seed)
    shares = np.array([args.upside_down, args.lost, args.other_share if args.other else 0])
    flaw = rng.choice(4, len(images), p=[1 - shares.sum(), *shares])
    truth = dict(np.load(args.case / "truth.npz")) if (args.case / "truth.npz").exists() else {}
    if args.other:
        rows, (theirs, their_images) = np.flatnonzero(flaw == 3), read(args.other)
        images[rows] = their_images[: len(rows)]
        for label in (set(table) & set(theirs)) - {"rlnImageName", "rlnRandomSubset"}:
            table[label][rows] = theirs[label][: len(rows)]
    poses = relion_io.to_matrices(table)
    poses[flaw == 1] = poses[flaw == 1] @ np.diag([1.0, -1, -1])
    poses[flaw == 2] = Rotation.random(len(poses), random_state=rng).as_matrix()[flaw == 2]
    azimuth, offset = rng.uniform(0, 2 * np.pi), args.offset * Rotation.random(random_state=rng).as_matrix()[0]
    tilt = Rotation.from_rotvec(np.radians(args.tilt) * np.array([np.cos(azimuth), np.sin(azimuth), 0]))
    for label, shifts in zip(ORIGINS, (poses @ offset).T):
        table[label] = table[label].astype(float) + shifts
    table.update(relion_io.to_angles(poses @ tilt.as_matrix()))
    args.out.mkdir(parents=True, exist_ok=True)
    mrcfile.write(args.out / "particles.mrcs", images, overwrite=True)
    write_like(args.case, args.out / "particles.star", table)
    np.savez(args.out / "truth.npz", **{**truth, "bound": truth.get("bound", True) & (flaw == 0), "flaw": flaw})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--upside-down", type=float, default=0, help="share of poses turned by 180 degrees about x (flaw 1)"
    )
    parser.add_argument("--lost", type=float, default=0, help="share of poses drawn at random (flaw 2)")
    parser.add_argument("--other", type=Path, help="a case of the same box: another conformation or protein (flaw 3)")
    parser.add_argument("--other-share", type=float, default=0.3, help="of the particles, which are replaced by its")
    parser.add_argument(
        "--tilt", type=float, default=0, help="degrees between the map's axis and z, as after a C1 refinement"
    )
    parser.add_argument("--offset", type=float, default=0, help="A between the map's centre and the box's")
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args())
