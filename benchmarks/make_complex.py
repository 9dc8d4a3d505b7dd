"""Make a particle set of a real, nearly symmetric complex, as a symmetric refinement leaves it.

MODEL is an .npz with the group `imposed`, `box`, `pixel`, and atoms in hundredths of an angstrom: `unit`, which the
group repeats, `atoms`, which it does not, and `state_0` and `state_1`, two forms of a part of each subunit.
`stabiliser` holds the operators that the complex really has.

RELION projects it with CTF and shifts. The noise is that of a real exposure,
so the structure itself decides how hard a case is. Each pose is the true one times a random symmetry operator,
with errors. Writes particles.star, particles.mrcs, and the answers in truth.npz.

Where the model has two states of a subunit, each subunit of each particle draws its own. With --hinge it instead
stops anywhere on the way between them. A model's `ligand` is a second site, on each subunit or not.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import relion_io
from make_case import imaging
from scipy import fft, special
from scipy.spatial.transform import Rotation

PHASE_PER_VOLT_ANGSTROM = 6.53e-4  # at 300 kV
ATOM_VOLT_ANGSTROM3, DISPLACED_ICE_VOLT_ANGSTROM3 = 138.0, 77.5  # of a heavy atom with its hydrogens
ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]
BATCH, IDENTITY = 2500, np.eye(3)
THIRD_STATE_ANGSTROM = 20.0
HINGE_STEPS = np.linspace(0, 1, 13)
HINGES = {
    "uniform": lambda rng, shape: rng.random(shape),
    "one-sided": lambda rng, shape: np.abs(rng.normal(0, 0.4, shape)),
    "gaussian": lambda rng, shape: rng.normal(0.5, 0.2, shape),
}


def contrast_map(atoms, box, pixel, b_factor):
    """A map whose projection, times the CTF, is the image's contrast."""
    fine = 2 * box
    places = atoms[:, ::-1] / pixel * 2 + box
    counts, corner = np.zeros((fine,) * 3, "f4"), np.floor(places).astype(int)
    for step in np.ndindex(2, 2, 2):
        np.add.at(counts, tuple((corner + step).T), np.abs(1 - np.array(step) - (places - corner)).prod(axis=1))
    kept = np.r_[: box // 2, -box // 2 : 0]
    spectrum = fft.rfftn(counts)[np.ix_(kept, kept, np.arange(box // 2 + 1))]
    axis = fft.fftfreq(box, pixel) ** 2
    s2 = axis[:, None, None] + axis[:, None] + axis[: box // 2 + 1]
    atom = ATOM_VOLT_ANGSTROM3 - DISPLACED_ICE_VOLT_ANGSTROM3 * np.exp(-2 * np.pi**2 * 1.7**2 * s2)
    spectrum = spectrum * atom * np.exp(-b_factor * s2 / 4) * (s2 < 1 / (2 * pixel) ** 2)
    return (fft.irfftn(spectrum, (box,) * 3) * 2 * PHASE_PER_VOLT_ANGSTROM / pixel**2).astype("f4")


def noise_amplitude(box, pixel, dose):
    """Shot noise, and the ice's own structure at low frequency."""
    frequency = np.hypot(*np.meshgrid(*[fft.fftfreq(box, pixel)] * 2))
    return np.sqrt((1 + 2 * np.exp(-((frequency * 30) ** 2))) / (dose * pixel**2))


def neighbours(group, site):
    """(G, G) whether two copies of a site are nearest neighbours."""
    gaps = np.linalg.norm((group @ site)[:, None] - group @ site, axis=2) + 1e9 * np.eye(len(group))
    return gaps < gaps.min() * 1.02


def draw_states(n, touching, share, coupling, rng):
    """(n, G) states; each changed neighbour adds `coupling` to the log odds of a change, about their mean."""
    states = rng.random((n, len(touching))) < share
    for _ in range(30):
        for k, row in enumerate(touching):
            states[:, k] = rng.random(n) < special.expit(special.logit(share) + coupling * ((states - share) @ row))
    return states


def refined_by_relion(folder, table, volume, sym, box, pixel, converge):
    """One local refinement against the symmetrised map, which fits the noise and the asymmetry as a real one does.

    To `converge`, coarser and wider rounds come first, in which the map and the poses drift together.
    """
    with tempfile.TemporaryDirectory() as work:
        mrcfile.write(f"{work}/map.mrc", volume, voxel_size=pixel)
        relion_io.write_star(f"{work}/in.star", table, box, pixel)
        commands = [
            f"relion_image_handler --i {work}/map.mrc --o {work}/sym.mrc --sym {sym}",
            f"relion_refine --i {work}/in.star --o {work}/run --ref {work}/sym.mrc --sym {sym} --K 1 --iter 1 --ctf "
            f"--ctf_corrected_ref --ini_high {3 * pixel} --particle_diameter {0.9 * box * pixel} --zero_mask "
            "--healpix_order 4 --oversampling 1 --sigma_ang 3 --offset_range 2 --offset_step 1 --dont_check_norm",
        ]
        if converge:
            drifted = (
                commands[1].replace("/in.star", "/wide_it008_data.star").replace("/sym.mrc", "/wide_it008_class001.mrc")
            )
            commands[1:] = [
                f"relion_refine --i {work}/in.star --o {work}/wide --ref {work}/sym.mrc --sym {sym} --K 1 --iter 8 "
                "--ctf --ctf_corrected_ref --ini_high 16 --strict_highres_exp 14 "
                f"--particle_diameter {0.9 * box * pixel} "
                "--zero_mask --flatten_solvent --tau2_fudge 4 --healpix_order 3 --oversampling 1 --sigma_ang 5 "
                "--offset_range 2 --offset_step 2 --dont_check_norm --pad 1 --skip_gridding",
                drifted,
            ]
        for command in commands:
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        found = relion_io.read_particles(f"{work}/run_it001_data.star")
    order = np.argsort(found["rlnImageName"])
    return {**table, **{name: np.array(found[name], float)[order] for name in relion_io.ANGLES + ORIGINS}}


def main(args):
    model, rng, n = dict(np.load(args.model)), np.random.default_rng(args.seed), args.particles
    box, sym = args.box or int(model["box"]), str(model["imposed"])
    pixel = float(model["pixel"] * model["box"] / box)
    group, amplitude = relion_io.operators(sym), noise_amplitude(box, pixel, args.dose)
    sigma = np.sqrt((amplitude**2).mean())

    def atoms(name, operators=group[:1]):
        return np.einsum("gij,nj->gni", operators, model.get(name, np.zeros((0, 3))) / 100).reshape(-1, 3)

    def density(points):
        volume = contrast_map(points, box, pixel, args.b_factor + model.get("extra_b", 0))
        return volume * np.float32(model.get("atoms_per_point", 1) / sigma)

    shell = np.concatenate([atoms("unit", group), atoms("state_0", group)])
    body = shell if args.tumbling else np.concatenate([shell, atoms("atoms")])
    volume, answers = density(body), {}
    bound = np.random.default_rng([args.seed, 1]).random(n) < args.occupancy
    if "state_1" in model:
        site = model["state_1"].mean(axis=0) / 100
        states = draw_states(n, neighbours(group, site), args.share, args.coupling, rng)
        answers = {"site": site, "states": states, "change": density(atoms("state_1")) - density(atoms("state_0"))}
    changes = [(answers["states"], answers["change"])] if answers else []
    if args.third_share:  # state 1 once more, moved sideways
        sideways = np.cross([0, 0, 1], site)
        moved = atoms("state_1") + THIRD_STATE_ANGSTROM * sideways / np.linalg.norm(sideways)
        third = rng.random(states.shape) < args.third_share
        changes = [(states & ~third, answers["change"]), (third, density(moved) - density(atoms("state_0")))]
        answers["states"] = np.where(third, 2, states)
    if args.hinge:
        rest, swing = atoms("state_0"), atoms("state_1") - atoms("state_0")
        steps = np.abs(HINGES[args.hinge](rng, states.shape)[..., None] - HINGE_STEPS).argmin(axis=2)
        changes = [
            (steps == k, density(rest + step * swing) - density(rest)) for k, step in enumerate(HINGE_STEPS) if k
        ]
        answers["states"] = HINGE_STEPS[steps]
    if "ligand" in model:
        odds = special.logit(args.ligand_share) + args.linkage * (answers["states"] - args.share)
        answers["ligands"] = rng.random(odds.shape) < special.expit(odds)
        changes.append((answers["ligands"], density(atoms("ligand"))))
    poses = Rotation.random(n, random_state=rng).as_matrix()
    table = {**relion_io.to_angles(poses), **imaging(n, rng)}
    table.update({name: table[name] / 2 for name in ORIGINS})

    def seen(volume, rows, operators=IDENTITY):
        chosen = {name: column[rows] for name, column in table.items()}
        return relion_io.project(volume, pixel, {**chosen, **relion_io.to_angles(poses[rows] @ operators)})

    def strained():
        strain = rng.normal(0, args.strain, (3, 3))
        return density(body + body @ (strain + strain.T) / 2)

    args.out.mkdir(parents=True, exist_ok=True)
    with mrcfile.new_mmap(args.out / "particles.mrcs", (n, box, box), mrc_mode=2, overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel
        for start in range(0, n, BATCH):
            rows = np.arange(start, min(start + BATCH, n))
            parts = np.array_split(rows, min(len(rows), 25) if args.strain else 1)
            images = np.concatenate([seen(strained() if args.strain else volume, part) for part in parts])
            if not bound[rows].all():
                images[~bound[rows]] = seen(density(shell), rows[~bound[rows]])
            if args.tumbling:
                images += seen(density(atoms("atoms")), rows, Rotation.random(len(rows), random_state=rng).as_matrix())
            for changed, change in changes:
                owners, copies = np.nonzero(changed[rows])
                if len(owners):
                    np.add.at(images, owners, seen(change, rows[owners], group[copies]))
            noise = fft.rfft2(rng.standard_normal(images.shape, dtype="f4")) * amplitude[:, : box // 2 + 1] / sigma
            stack.data[rows] = images * rng.normal(1, 0.1, (len(rows), 1, 1)) + fft.irfft2(noise, (box, box))

    answers["origins"] = np.array([table[name] for name in ORIGINS])
    errors = Rotation.from_rotvec(rng.normal(0, np.radians(args.pose_error) / np.sqrt(3), (n, 3))).as_matrix()
    table.update(relion_io.to_angles(errors @ poses @ group[rng.integers(len(group), size=n)]))
    table.update({name: table[name] + rng.normal(0, args.pose_error / 2, n) for name in ORIGINS})
    table = {"rlnImageName": [f"{k + 1:06d}@particles.mrcs" for k in range(n)], **table}
    if args.refine or args.converge:
        table = refined_by_relion(args.out, table, volume, sym, box, pixel, args.converge)
    relion_io.write_star(args.out / "particles.star", {**table, "rlnRandomSubset": np.arange(n) % 2 + 1}, box, pixel)
    np.savez(
        args.out / "truth.npz",
        poses=poses,
        group=group,
        stabiliser=model.get("stabiliser", group[:1]),
        bound=bound,
        pixel=pixel,
        volume=volume,
        noise_amplitude=amplitude / sigma,
        **answers,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--particles", type=int, default=10000)
    parser.add_argument(
        "--box", type=int, help="pixels across the same field of view, for finer images than the model's own"
    )
    parser.add_argument(
        "--dose",
        type=float,
        default=5,
        help="useful electrons per square A; 5 matches the real beta-galactosidase images",
    )
    parser.add_argument("--b-factor", type=float, default=100, help="square A")
    parser.add_argument("--pose-error", type=float, default=1.5, help="degrees rms; shifts get half as many A")
    parser.add_argument("--refine", action="store_true", help="then let RELION refine the poses with symmetry (slow)")
    parser.add_argument("--converge", action="store_true", help="as --refine, after eight wide rounds (slower)")
    parser.add_argument(
        "--occupancy", type=float, default=1, help="share with the asymmetric part, if there is a `unit`"
    )
    parser.add_argument("--tumbling", action="store_true", help="the asymmetric part is not fixed to the shell")
    parser.add_argument("--strain", type=float, default=0, help="rms of random stretches, such as 0.01")
    parser.add_argument("--share", type=float, default=0.3, help="of subunits in state 1, before coupling")
    parser.add_argument("--coupling", type=float, default=0, help="log odds that a neighbour in state 1 adds")
    parser.add_argument("--third-share", type=float, default=0, help="of subunits in a made-up third state")
    parser.add_argument("--hinge", choices=HINGES, help="how far each subunit moves; both states need the same atoms")
    parser.add_argument("--ligand-share", type=float, default=0.4, help="of subunits with the ligand, before linkage")
    parser.add_argument(
        "--linkage", type=float, default=0, help="log odds of the ligand that its subunit's state 1 adds"
    )
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args())
