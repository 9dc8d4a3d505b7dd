"""Score a result against a case of make_complex.py or make_real.py; prints one number.

mates    CASE RESULT.star  share of the asymmetric particles whose pose is the true mate, in the best common frame;
                           poses that the complex's own symmetry makes equal count alike, and missing ones as wrong
states   CASE RESULT.star  share of the subunits in the right state; RESULT has a row for each mate of each particle,
                           with rlnClassNumber for the state of the subunit that this mate puts on the site
ligands  CASE RESULT.star  the same for the second site
ceiling  CASE              the same share for the likeliest choice given the true maps, at the input poses; for states,
                           also given those of the other subunits; for a --hinge case, `motion` of a linear fit
limit    CASE              the same at the exact poses, which no fit of the poses can pass
motion   CASE RESULT.star  for a --hinge case: how symstatMotion correlates with the subunits' true travel
sharpness CASE RESULT.star MAP.mrc
                           the resolution in A at which the map's FSC with the true one falls to 0.5; the poses tell
                           the map's frame. Without a map, RELION reconstructs one from those poses.
sharpest CASE              the same for a reconstruction from the exact poses
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import relion_io
from scipy import fft, ndimage, optimize
from scipy.spatial.transform import Rotation

ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]
MEASURES = ["mates", "states", "ligands", "ceiling", "limit", "motion", "sharpness", "sharpest"]
CEILING_IMAGES = 12000  # projections


def image_numbers(table):
    return np.array([int(name.split("@")[0]) - 1 for name in table.get("rlnImageOriginalName", table["rlnImageName"])])


def operators_of(truth, rows, poses):
    return np.einsum("nij,gij->ng", truth["poses"][rows].transpose(0, 2, 1) @ poses, truth["group"]).argmax(axis=1)


def products(left, group):
    """(G, L) the number of each left operator times each of the group."""
    return np.einsum("hij,gjk,mik->ghm", left, group, group, optimize=True).argmax(axis=2)


def right_share(truth, rows, poses):
    chosen = operators_of(truth, rows, poses)[truth["bound"][rows] if "bound" in truth else ...]
    counts = np.bincount(chosen, minlength=len(truth["group"]))
    return counts[products(truth["stabiliser"], truth["group"])].sum(axis=1).max() / len(chosen)


def frame(truth, rows, poses):
    """The commonest rotation from a true pose to its estimate."""
    turns = Rotation.from_matrix(truth["poses"][rows].transpose(0, 2, 1) @ poses)
    near = np.abs(turns[:300].as_quat() @ turns.as_quat().T) > np.cos(np.radians(8) / 2)
    return turns[near[near.sum(axis=1).argmax()]].mean().as_matrix()


def mates(truth, table):
    rows, poses = image_numbers(table), relion_io.to_matrices(table)
    if len(set(rows)) < len(rows):
        sys.exit("the result must hold no particle twice")
    wanted = truth.get("bound", np.ones(len(truth["poses"]), bool))
    return right_share(truth, rows, poses @ frame(truth, rows, poses).T) * wanted[rows].sum() / wanted.sum()


def states(truth, table):
    rows, labels = image_numbers(table), np.array(table["rlnClassNumber"], int)
    operators = operators_of(truth, rows, relion_io.to_matrices(table))
    if len(rows) != truth["states"].size or len(set(zip(rows, operators))) != len(rows):
        sys.exit("the result must hold each mate of each input particle once")
    agreeing = [
        np.bincount(2 * labels + truth["states"][rows, copies[operators]], minlength=2 * labels.max() + 2)
        for copies in products(truth["group"], truth["group"])
    ]
    return max(counts.reshape(-1, 2).max(axis=1).sum() for counts in agreeing) / len(rows)


def ligands(truth, table):
    return states({**truth, "states": truth["ligands"]}, table)


def motion(truth, table):
    rows, found = image_numbers(table), np.array(table["symstatMotion"], float)
    operators = operators_of(truth, rows, relion_io.to_matrices(table))
    return max(
        abs(np.corrcoef(found, truth["states"][rows, copies[operators]])[0, 1])
        for copies in products(truth["group"], truth["group"])
    )


def exact(truth, case):
    table = relion_io.read_particles(case / "particles.star")
    return {**table, **relion_io.to_angles(truth["poses"]), **dict(zip(ORIGINS, truth["origins"]))}


def reconstructed(truth, case, table):
    labels = relion_io.ANGLES + ORIGINS + ["rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"]
    names = [f"{row + 1}@particles.mrcs" for row in image_numbers(table)]
    with tempfile.TemporaryDirectory() as work:
        table = {"rlnImageName": names, **{label: table[label] for label in labels}}
        relion_io.write_star(f"{work}/in.star", table, len(truth["volume"]), float(truth["pixel"]))
        command = f"relion_reconstruct --i {work}/in.star --o {work}/map.mrc --ctf --skip_gridding"
        subprocess.run(command.split(), cwd=case, check=True, capture_output=True)
        return mrcfile.read(f"{work}/map.mrc")


def sharpness(truth, table, volume):
    box, turn = len(volume), frame(truth, image_numbers(table), relion_io.to_matrices(table))[::-1, ::-1]
    if volume.shape != truth["volume"].shape:
        sys.exit("the map must have the particles' box")
    true = ndimage.affine_transform(truth["volume"], turn, offset=box // 2 - turn.sum(axis=1) * (box // 2), order=5)
    steps = np.meshgrid(fft.fftfreq(box), fft.fftfreq(box), fft.rfftfreq(box), indexing="ij", sparse=True)
    shells = np.rint(np.sqrt(sum(step**2 for step in steps)) * box).astype(int)
    spectrum = fft.rfftn(true)
    cross = fft.rfftn(volume) * spectrum.conj() * (shells < box // 4)

    def phases(shift):
        return np.prod(
            np.broadcast_arrays(*[np.exp(2j * np.pi * step * one) for step, one in zip(steps, shift)]), axis=0
        )

    start = np.unravel_index(fft.irfftn(cross).argmax(), volume.shape)
    shift = optimize.minimize(lambda shift: -(cross * phases(shift)).real.sum() / np.abs(cross).sum(), start).x
    volume = fft.irfftn(fft.rfftn(volume) * phases(shift), volume.shape)
    mask = ndimage.gaussian_filter(ndimage.binary_dilation(true > 0.15 * true.max(), iterations=5).astype("f4"), 2)
    ours, theirs = fft.rfftn(volume * mask), fft.rfftn(true * mask)
    sums = [
        np.bincount(shells.ravel(), (a * b.conj()).real.ravel())[: box // 2]
        for a, b in [(ours, theirs), (ours, ours), (theirs, theirs)]
    ]
    fsc = sums[0] / np.sqrt(sums[1] * sums[2])
    k = next((k for k in range(4, len(fsc)) if fsc[k] < 0.5), None)
    return box * float(truth["pixel"]) / (box / 2 if k is None else k - 1 + (fsc[k - 1] - 0.5) / (fsc[k - 1] - fsc[k]))


def ceiling(truth, case, table=None):
    group, table = truth["group"], table or relion_io.read_particles(case / "particles.star")
    rows = np.arange(min(len(truth["poses"]), CEILING_IMAGES // len(group), 2000))
    table = {k: np.array(v, float)[rows] for k, v in table.items() if k not in ("rlnImageName", "rlnRandomSubset")}
    poses = relion_io.to_matrices(table)
    poses = poses @ group[operators_of(truth, rows, poses)].transpose(0, 2, 1)

    def whitened(images):
        return (
            (np.fft.fft2(images, norm="ortho") / truth["noise_amplitude"])
            .astype("c8")
            .reshape(len(rows), -1)
            .view("f4")
        )

    def seen(volume, operator):
        return whitened(
            relion_io.project(volume, float(truth["pixel"]), {**table, **relion_io.to_angles(poses @ operator)})
        )

    with mrcfile.mmap(case / "particles.mrcs") as stack:
        images = whitened(stack.data[rows])
    if "states" not in truth:
        misfit = [((images - seen(truth["volume"], operator)) ** 2).sum(axis=1) for operator in group]
        return right_share(truth, rows, poses @ group[np.argmin(misfit, axis=0)])
    known, changes = truth["states"][rows], np.stack([seen(truth["change"], operator) for operator in group], axis=1)
    residuals = images - seen(truth["volume"], group[0]) - np.einsum("ng,ngm->nm", known.astype("f4"), changes)
    evidence = np.einsum("nm,ngm->ng", residuals, changes) + (known - 0.5) * (changes**2).sum(axis=2)
    if known.dtype != bool:
        sizes = (changes**2).sum(axis=2)
        return np.corrcoef(
            ((evidence + (0.5 - known.mean()) * sizes) / (sizes + 1 / known.var())).ravel(), known.ravel()
        )[0, 1]
    return ((evidence + np.log(known.mean() / (1 - known.mean())) > 0) == known).mean()


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in MEASURES:
        sys.exit(__doc__)
    measure, case = sys.argv[1], Path(sys.argv[2])
    truth = dict(np.load(case / "truth.npz"))
    table = exact(truth, case) if measure in ("limit", "sharpest") else None
    table = relion_io.read_particles(sys.argv[3]) if len(sys.argv) > 3 else table
    if measure in ("ceiling", "limit"):
        value = ceiling(truth, case, table)
    elif measure in ("sharpness", "sharpest"):
        value = sharpness(
            truth, table, mrcfile.read(sys.argv[4]) if len(sys.argv) > 4 else reconstructed(truth, case, table)
        )
    else:
        value = {"mates": mates, "states": states, "ligands": ligands, "motion": motion}[measure](truth, table)
    print(f"{value:.3f}")
