"""Make a particle set with a known asymmetric feature, projected by RELION.

The shell is the MS2 capsid (PDB 2MS2) for I2, and copies of its asymmetric unit for any
other group. The feature is one or two copies of a 37 kDa protein (PDB 1LEE). The STAR file
holds what a symmetric refinement gives: each true pose times a random symmetry operator.
Writes particles.star, particles.mrcs, and the answers in truth.npz.
"""

import argparse
from pathlib import Path

import mrcfile
import numpy as np
import relion_io
from inputs import require
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

FIELD_ANGSTROM = 440.0
BATCH = 4000


def atoms(name):
    lines = [line for line in require(f"models/{name}").read_text().splitlines() if line.startswith("ATOM")]
    return np.array([[line[30:38], line[38:46], line[46:54]] for line in lines], float)


def density(points, box):
    fine = points[:, ::-1] / FIELD_ANGSTROM * 2 * box + box
    counts = np.histogramdd(fine, bins=[np.arange(2 * box + 1) - 0.5] * 3)[0]
    return gaussian_filter(counts, 1.3)[::2, ::2, ::2].astype("f4")


def molecule(args, group, rng):
    """Atoms of the symmetric shell and of the feature, and the feature's centre."""
    unit, radius = atoms("2ms2.pdb"), 165.0
    if args.sym != "I2":
        ring = 22 * np.sqrt(len(group)) if len(group) < 60 else 125.0
        unit = Rotation.random(random_state=rng).apply(unit - unit.mean(0)) + ring * np.array([0.84, 0.27, 0.47])
        radius = min(ring + 50, radius)
    shell = np.einsum("gij,nj->gni", group, unit).reshape(-1, 3)
    outward = np.array(args.site) / np.linalg.norm(args.site)
    protein = atoms("1lee.pdb") - atoms("1lee.pdb").mean(0)
    copies = [[], [protein], [protein - 15 * outward, protein[:, [1, 2, 0]] + 15 * outward]][args.proteins]
    site = outward * (args.radius or radius)
    return shell, np.reshape(copies, (-1, 3)) + site, site


def noise_amplitude(box, coloured):
    """Fourier amplitude of unit-variance noise; coloured noise is stronger at low frequency."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(box, FIELD_ANGSTROM / box)] * 2))
    amplitude = np.sqrt(1 + 3 * coloured * np.exp(-((frequency * 60) ** 2)))
    return amplitude / np.sqrt((amplitude**2).mean())


def imaging(n, rng):
    defocus = rng.uniform(10000, 30000, n)
    return {
        "rlnOriginXAngst": rng.normal(0, 8, n),
        "rlnOriginYAngst": rng.normal(0, 8, n),
        "rlnDefocusU": defocus + 300,
        "rlnDefocusV": defocus - 300,
        "rlnDefocusAngle": rng.uniform(0, 180, n),
    }


def main(args):
    rng, n, box = np.random.default_rng(args.seed), args.particles, args.box
    pixel, group = FIELD_ANGSTROM / box, relion_io.operators(args.sym)
    shell_atoms, feature_atoms, site = molecule(args, group, rng)
    shell, feature = density(shell_atoms, box), density(feature_atoms, box)
    poses = Rotation.random(n, random_state=rng).as_matrix()
    bound = (rng.random(n) < args.occupancy) & (args.proteins > 0)
    zero_shifts = {"rlnOriginXAngst": np.zeros(n), "rlnOriginYAngst": np.zeros(n)}
    table = {**relion_io.to_angles(poses), **(imaging(n, rng) if args.realistic else zero_shifts)}
    amplitude, sigma = noise_amplitude(box, args.realistic), None

    args.out.mkdir(parents=True, exist_ok=True)
    with mrcfile.new_mmap(args.out / "particles.mrcs", (n, box, box), mrc_mode=2, overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel
        for start in range(0, n, BATCH):
            rows = np.arange(start, min(start + BATCH, n))
            images = np.empty((len(rows), box, box), "f4")
            for members, volume in ((bound[rows], shell + feature), (~bound[rows], shell)):
                if members.any():
                    images[members] = relion_io.project(volume, pixel, {k: v[rows[members]] for k, v in table.items()})
            sigma = sigma or images.std(axis=(1, 2)).mean() * 10 ** (-args.snr / 20)
            noise = rng.standard_normal(images.shape, dtype="f4")
            if args.realistic:
                images *= rng.normal(1, 0.1, (len(rows), 1, 1))
                noise = np.fft.irfft2(np.fft.rfft2(noise) * amplitude[:, : box // 2 + 1], (box, box))
            stack.data[rows] = images / sigma + noise

    refined = poses @ group[rng.integers(len(group), size=n)]
    if args.realistic:
        refined = Rotation.from_rotvec(rng.normal(0, np.radians(1) / np.sqrt(3), (n, 3))).as_matrix() @ refined
        for name in zero_shifts:
            table[name] = table[name] + rng.normal(0, 1, n)
    names = [f"{k + 1:06d}@particles.mrcs" for k in range(n)]
    table = {"rlnImageName": names, **table, **relion_io.to_angles(refined), "rlnRandomSubset": np.arange(n) % 2 + 1}
    relion_io.write_star(args.out / "particles.star", table, box, pixel)
    np.savez(
        args.out / "truth.npz",
        poses=poses,
        bound=bound,
        site=site,
        group=group,
        pixel=pixel,
        shell=shell / sigma,
        feature=feature / sigma,
        noise_amplitude=amplitude,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--sym", default="I2", help="RELION symbol")
    parser.add_argument("--particles", type=int, default=5000)
    parser.add_argument("--box", type=int, default=80, help="pixels across a 440 A field")
    parser.add_argument("--snr", type=float, default=-10, help="dB, signal over noise variance in the whole box")
    parser.add_argument("--proteins", type=int, choices=[0, 1, 2], default=2, help="size of the feature; 0 for none")
    parser.add_argument("--site", type=float, nargs=3, default=[0.3, 0.15, 0.94], help="direction of the feature")
    parser.add_argument("--radius", type=float, help="its distance from the centre in A (default: on the surface)")
    parser.add_argument("--occupancy", type=float, default=1.0)
    parser.add_argument(
        "--realistic",
        action="store_true",
        help="CTF, shifts, coloured noise, 10%% contrast spread, pose errors of 1 degree and 1 A",
    )
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args())
