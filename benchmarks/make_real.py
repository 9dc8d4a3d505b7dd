"""Turn experimental particles into a case with a known answer. Score with `score_complex.py mates`.

--claimed  pretends that they have more symmetry than they do; the refined poses are the truth
--plant    adds a ball of the particle's own density at one place of each particle

Either way each pose is then multiplied by a random operator. The noise and the neighbours stay as recorded.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import relion_io
from scipy import ndimage


def write_like(source, path, table):
    optics = (source / "particles.star").read_text().split("data_particles")[0]
    labels = "".join(f"_{label} #{k + 1}\n" for k, label in enumerate(table))
    rows = "".join(" ".join(map(str, row)) + "\n" for row in zip(*table.values()))
    Path(path).write_text(f"{optics}data_particles\n\nloop_\n{labels}{rows}")


def planted_images(args, table):
    with tempfile.TemporaryDirectory() as work:

        def run(command):
            subprocess.run(command.split(), cwd=args.source, check=True, capture_output=True)

        run(f"relion_reconstruct --i particles.star --o {work}/map.mrc --sym {args.true} --ctf")
        with mrcfile.open(f"{work}/map.mrc") as file:
            volume, pixel = file.data.copy(), float(file.voxel_size.x)
        densest = np.unravel_index(ndimage.gaussian_filter(volume, args.radius / pixel / 2).argmax(), volume.shape)
        distances = np.linalg.norm(np.indices(volume.shape).T - densest, axis=-1).T * pixel
        ball = volume * np.clip((args.radius - distances) / 6 + 0.5, 0, 1)
        moved = ndimage.shift(ball, np.array(args.plant[::-1]) / pixel + len(volume) // 2 - densest)
        mrcfile.write(f"{work}/ball.mrc", moved.astype("f4"), voxel_size=pixel)
        write_like(args.source, f"{work}/in.star", table)
        run(f"relion_project --i {work}/ball.mrc --ang {work}/in.star --o {work}/out --angpix {pixel} --ctf")
        return mrcfile.read(f"{work}/out.mrcs")


def main(args):
    table, rng = relion_io.read_particles(args.source / "particles.star"), np.random.default_rng(args.seed)
    own, group = relion_io.operators(args.true), relion_io.operators(args.claimed or args.true)
    count = len(table["rlnImageName"])
    poses = relion_io.to_matrices(table) @ own[rng.integers(len(own), size=count)]
    images = mrcfile.read(args.source / "particles.mrcs").astype("f4")
    if args.plant:
        images += planted_images(args, {**table, **relion_io.to_angles(poses)})
    args.out.mkdir(parents=True, exist_ok=True)
    mrcfile.write(args.out / "particles.mrcs", images, overwrite=True)
    scrambled = poses @ group[rng.integers(len(group), size=count)]
    write_like(args.source, args.out / "particles.star", {**table, **relion_io.to_angles(scrambled)})
    common = own[np.abs(own[:, None] - group).max(axis=(2, 3)).min(axis=1) < 1e-3]
    np.savez(
        args.out / "truth.npz",
        poses=poses,
        group=group,
        stabiliser=own[:1] if args.plant else common,
        site=args.plant or [],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path, help="a folder with particles.star and particles.mrcs")
    parser.add_argument("out", type=Path)
    parser.add_argument("--true", required=True, help="the symmetry that the particles were refined with")
    parser.add_argument("--claimed", help="RELION symbol of a larger group")
    parser.add_argument("--plant", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in A")
    parser.add_argument("--radius", type=float, default=22, help="of the planted ball, in A")
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args())
