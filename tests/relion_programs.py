"""RELION's programs as an outside reference."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from symstat.results.next_steps import read_steps

INSTALLED = shutil.which("relion_project") is not None
needs_relion = pytest.mark.skipif(not INSTALLED, reason="RELION is not installed")


def operators(symbol):
    with tempfile.TemporaryDirectory() as folder:
        command = ["relion_refine", "--sym", symbol, "--print_symmetry_ops", "--i", "x", "--o", "y"]
        text = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return np.array([part.split()[:9] for part in re.split(r"R\(\d+\)=", text)[1:]], float).reshape(-1, 3, 3)


def angle_columns(poses):
    angles = Rotation.from_matrix(poses.transpose(0, 2, 1)).as_euler("ZYZ", degrees=True)
    return {"rlnAngleRot": angles[:, 0], "rlnAngleTilt": angles[:, 1], "rlnAnglePsi": angles[:, 2]}


def write_star(path, columns, box, pixel, **optics):
    optics = {
        "rlnOpticsGroup": 1,
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnVoltage": 300.0,
        "rlnSphericalAberration": 2.7,
        "rlnAmplitudeContrast": 0.1,
        "rlnImagePixelSize": pixel,
        "rlnImageSize": box,
        "rlnImageDimensionality": 2,
        **optics,
    }
    columns = {**columns, "rlnOpticsGroup": [1] * len(columns["rlnAngleRot"])}
    lines = []
    for name, table in [("optics", {key: [value] for key, value in optics.items()}), ("particles", columns)]:
        lines += ["# version 30001", f"data_{name}", "", "loop_"]
        lines += [f"_{label} #{number}" for number, label in enumerate(table, 1)]
        lines += [" ".join(map(str, row)) for row in zip(*table.values())] + [""]
    Path(path).write_text("\n".join(lines) + "\n")


def project(volume, pixel, columns, **optics):
    with tempfile.TemporaryDirectory() as folder:
        mrcfile.write(f"{folder}/map.mrc", volume.astype(np.float32), voxel_size=pixel)
        write_star(f"{folder}/poses.star", columns, len(volume), pixel, **optics)
        command = ["relion_project", "--i", "map.mrc", "--ang", "poses.star", "--o", "out", "--angpix", str(pixel)]
        command += ["--ctf"] if "rlnDefocusU" in columns else []
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return mrcfile.read(f"{folder}/out.mrcs")


def reconstruct(star, symbol, cwd, options=("--ctf",)):
    with tempfile.TemporaryDirectory() as folder:
        command = ["relion_reconstruct", "--i", str(star), "--o", f"{folder}/map.mrc", "--sym", symbol]
        subprocess.run([*command, *options], cwd=cwd, check=True, capture_output=True)
        return mrcfile.read(f"{folder}/map.mrc")


def run_steps(out, without=()):
    """A result's printed commands for other programs, but for the steps that hold one of those words."""
    for _, commands in read_steps(out):
        if not any(word in commands for word in ("symstat refine", *without)):
            done = subprocess.run(["sh", "-ec", commands], cwd="/", capture_output=True, text=True)
            assert done.returncode == 0, commands + done.stderr[:2000]
