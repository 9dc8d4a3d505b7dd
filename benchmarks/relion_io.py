import re
import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]


def operators(symbol):
    """(|G|, 3, 3) matrices of a point group, as RELION prints them."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["relion_refine", "--sym", symbol, "--print_symmetry_ops", "--i", "x", "--o", "y"]
        text = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    blocks = [block.split()[:9] for block in re.split(r"R\(\d+\)=", text)[1:]]
    return Rotation.from_matrix(np.array(blocks, float).reshape(-1, 3, 3)).as_matrix()


def to_matrices(table):
    """Poses of a STAR table: map coordinates to image coordinates."""
    angles = np.array([table[name] for name in ANGLES], float).T
    return Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix()


def to_angles(poses):
    return dict(zip(ANGLES, Rotation.from_matrix(poses).inv().as_euler("ZYZ", degrees=True).T))


def write_star(path, particles, box, pixel):
    optics = {
        "rlnOpticsGroup": [1],
        "rlnOpticsGroupName": ["optics1"],
        "rlnVoltage": [300.0],
        "rlnSphericalAberration": [2.7],
        "rlnAmplitudeContrast": [0.1],
        "rlnImagePixelSize": [pixel],
        "rlnImageSize": [box],
        "rlnImageDimensionality": [2],
    }
    particles = {**particles, "rlnOpticsGroup": [1] * len(particles["rlnAngleRot"])}
    with open(path, "w") as out:
        for name, table in (("optics", optics), ("particles", particles)):
            out.write(f"\n# version 30001\n\ndata_{name}\n\nloop_\n")
            out.writelines(f"_{label} #{k + 1}\n" for k, label in enumerate(table))
            for row in zip(*table.values()):
                out.write(" ".join(f"{v:.6f}" if isinstance(v, float) else str(v) for v in row) + "\n")


def read_particles(path):
    """Columns of the data_particles block, as text."""
    lines = [
        line.strip() for line in Path(path).read_text().split("data_particles")[1].split("\ndata_")[0].splitlines()
    ]
    labels = [line.split()[0][1:] for line in lines if line.startswith("_")]
    rows = [line.split() for line in lines if line and not line.startswith(("_", "#", "loop_"))]
    return dict(zip(labels, zip(*rows)))


def project(volume, pixel, particles):
    """Noise-free images of a map; with CTF where the table has defocus columns."""
    with tempfile.TemporaryDirectory() as folder:
        mrcfile.write(f"{folder}/map.mrc", volume.astype("f4"), voxel_size=pixel)
        write_star(f"{folder}/in.star", particles, len(volume), pixel)
        command = ["relion_project", "--i", "map.mrc", "--ang", "in.star", "--o", "out", "--angpix", str(pixel)]
        subprocess.run(command + ["--ctf"] * ("rlnDefocusU" in particles), cwd=folder, check=True, capture_output=True)
        return mrcfile.read(f"{folder}/out.mrcs").reshape(-1, len(volume), len(volume))
