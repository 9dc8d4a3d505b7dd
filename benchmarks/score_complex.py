"""Score a result against a case of make_complex.py or make_real.py; prints one number.

mates    CASE RESULT.star  share of the asymmetric particles whose pose is the true mate, in the best common frame;
                           poses that the complex's own symmetry makes equal count alike
states   CASE RESULT.star  share of the subunits in the right state; RESULT has a row for each mate of each particle,
                           with rlnClassNumber for the state of the subunit that this mate puts on the site
ceiling  CASE              the same share for the likeliest choice given the true maps, at the input poses; for states,
                           also given those of the other subunits
"""

import sys
from pathlib import Path

import mrcfile
import numpy as np
import relion_io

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


def mates(truth, table):
    rows = image_numbers(table)
    if sorted(rows) != list(range(len(truth["poses"]))):
        sys.exit("the result must hold each input particle once")
    return right_share(truth, rows, relion_io.to_matrices(table))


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


def ceiling(truth, case):
    group, table = truth["group"], relion_io.read_particles(case / "particles.star")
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
    return ((evidence + np.log(known.mean() / (1 - known.mean())) > 0) == known).mean()


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("mates", "states", "ceiling"):
        sys.exit(__doc__)
    measure, case = sys.argv[1], Path(sys.argv[2])
    truth = dict(np.load(case / "truth.npz"))
    if measure == "ceiling":
        print(f"{ceiling(truth, case):.3f}")
    else:
        print(f"{(mates if measure == 'mates' else states)(truth, relion_io.read_particles(sys.argv[3])):.3f}")
