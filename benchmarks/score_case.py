"""Score a result against a case of make_case.py; prints one number.

purity   CASE RESULT.star  share of a class's members that show the particle from the same true
                           direction (within 12 degrees), mean over classes; chance is about 0.05 for I
mates    CASE RESULT.star  share of the particles with a feature whose pose puts it within 15 A of
                           its true place, in the best common frame; chance is 1/|G| off the axes
ceiling  CASE              the same share for a maximum-likelihood choice that knows the true map
"""

import sys
from pathlib import Path

import numpy as np
import relion_io

CEILING_SAMPLE = 600


def image_numbers(table):
    return np.array([int(name.split("@")[0]) - 1 for name in table["rlnImageName"]])


def purity(truth, table):
    views = truth["poses"][image_numbers(table), 2]
    labels = np.array(table["rlnClassNumber"], int)
    agreeing = pairs = 0
    for label in set(labels) - {0}:
        members = views[labels == label]
        near = members[:500] @ members.T > np.cos(np.radians(12))
        agreeing += near.sum(1).max() - 1
        pairs += max(len(members) - 1, 1)
    return agreeing / pairs


def placed(truth, rows, poses):
    """Share of poses that agree with the truth on the feature's place, up to one common operator."""
    keep = truth["bound"][rows]
    true_places = truth["poses"][rows[keep]] @ truth["site"]
    return max(
        (np.linalg.norm(poses[keep] @ site - true_places, axis=1) < 15).mean()
        for site in truth["group"] @ truth["site"]
    )


def mates(truth, table):
    rows = image_numbers(table)
    if sorted(rows) != list(range(len(truth["poses"]))):
        sys.exit("the result must hold each input particle once")
    return placed(truth, rows, relion_io.to_matrices(table))


def ceiling(truth, case):
    import mrcfile

    table = relion_io.read_particles(case / "particles.star")
    rows = np.flatnonzero(truth["bound"])[:CEILING_SAMPLE]
    table = {k: np.array(v, float)[rows] for k, v in table.items() if k not in ("rlnImageName", "rlnRandomSubset")}
    poses, pixel = relion_io.to_matrices(table), float(truth["pixel"])
    with mrcfile.mmap(case / "particles.mrcs") as stack:
        residual = stack.data[rows] - relion_io.project(truth["shell"], pixel, table)
    misfit = []
    for operator in truth["group"]:
        feature = relion_io.project(truth["feature"], pixel, {**table, **relion_io.to_angles(poses @ operator)})
        misfit.append((np.abs(np.fft.fft2(residual - feature) / truth["noise_amplitude"]) ** 2).sum((1, 2)))
    return placed(truth, rows, poses @ truth["group"][np.argmin(misfit, axis=0)])


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("purity", "mates", "ceiling"):
        sys.exit(__doc__)
    measure, case = sys.argv[1], Path(sys.argv[2])
    truth = dict(np.load(case / "truth.npz"))
    if measure == "ceiling":
        print(f"{ceiling(truth, case):.3f}")
    else:
        print(f"{(purity if measure == 'purity' else mates)(truth, relion_io.read_particles(sys.argv[3])):.3f}")
