"""List every particle file of a folder with what symstat makes of it: a result or a refusal.

Usage: python benchmarks/public_files.py [FOLDER]
"""

from __future__ import annotations

import argparse
import logging
import os
from pathlib import Path

import numpy as np
from inputs import require

from symstat.errors import InputError
from symstat.io import Particles, read_particles, require_images


def describe_table(particles: Particles) -> str:
    sizes = " / ".join(f"{size:.4g}" for size in np.unique(particles.pixel_size_angstrom))
    return (
        f"{len(particles)} rows, {len(particles.unique_images())} unique images, "
        f"{len(np.unique(particles.optics_groups))} optics groups, {sizes} A per pixel, "
        f"{'no CTF' if particles.ctf is None else 'CTF'}, {particles.source} axes"
    )


def describe_images(particles: Particles) -> str:
    try:
        images = require_images(particles).read()
    except InputError as refusal:
        return f"refused: {refusal}"
    return f"{len(images)} read, box {images.shape[1]}, standard deviation {images.std():.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder or require("public")
    if not folder.is_dir():
        parser.error(f"{folder} is not a folder. Name one that holds .star or .cs files.")
    logging.disable(logging.WARNING)
    os.chdir(folder)
    for path in sorted(path for pattern in ("*.star", "*.star.gz", "*.cs") for path in Path().rglob(pattern)):
        print(path)
        try:
            particles = read_particles(path)
        except InputError as refusal:
            print(f"    refused: {refusal}")
            continue
        print(f"    poses:   {describe_table(particles)}")
        print(f"    images:  {describe_images(particles)}")
        for note in particles.notes:
            print(f"    note:    {note}")


if __name__ == "__main__":
    main()
