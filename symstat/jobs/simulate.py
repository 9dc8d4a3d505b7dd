"""Write a simulated particle set with a known feature."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.batches import split
from symstat.errors import InputError
from symstat.execution.destination import destination
from symstat.execution.executor import Executor
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.imaging.simulation import (
    FIELD_ANGSTROM,
    clean_images,
    make_hinged_particle,
    make_particle,
    random_ctf,
    random_states,
)
from symstat.io import new_particles, write_particles
from symstat.io.maps import start_stack
from symstat.models.evidence.copies import Copies
from symstat.options import Execution, SimulateOptions
from symstat.results.folder import SUMMARY, summary_text
from symstat.symmetry import PointGroup

STAR, STACK, TRUTH = "particles.star", "particles.mrcs", "truth.npz"


def simulate(options: SimulateOptions, out: Path | str, execution: Execution) -> Path:
    """Returns the STAR file. It holds what a symmetric refinement gives: each true pose times a random operator."""
    group, count = PointGroup.parse(options.sym), options.particles
    if options.box % 2 or not np.any(options.site):
        raise InputError("--box must be even, and --site must be a direction other than 0 0 0.")
    grid, rng = Grid(options.box, FIELD_ANGSTROM), np.random.default_rng(options.seed)
    with destination(out, "simulate", [], execution.overwrite) as (_, folder), Executor(execution) as executor:
        if options.asymmetry == "states":
            shell_map, feature_map, site = make_hinged_particle(group, grid)
        else:
            direction, unequal = np.array(options.site, float), options.asymmetry == "unequal"
            shell_map, feature_map, site = make_particle(group, direction, grid, unequal)
        shell, feature = Projector(shell_map, grid), Projector(feature_map, grid)
        poses, bound = Rotation.random(count, random_state=rng).as_matrix(), rng.random(count) < options.occupancy
        ctf = None if options.no_ctf else random_ctf(count, rng)
        origins = rng.normal(0, 0 if options.no_ctf else 5, (count, 2))
        carried, operators, truth = bound, None, {}
        if options.asymmetry == "states":
            states = random_states(count, Copies.free(group, site).neighbours, options.share, options.coupling, rng)
            carried, operators = states & bound[:, None], group.matrices
            truth = {"states": carried}

        def clean(rows: np.ndarray) -> np.ndarray:
            own = ctf and ctf.take(rows)
            return clean_images(shell, feature, poses[rows], carried[rows], origins[rows], own, operators)

        batches = split(np.arange(count), max(2**20 // grid.size**2, 1))
        noise = np.float32(clean(batches[0]).std() * 10 ** (-options.snr_db / 20))

        def noisy(rows: np.ndarray) -> np.ndarray:
            images = clean(rows) / noise
            return images + np.random.default_rng([options.seed, rows[0]]).standard_normal(images.shape, np.float32)

        start = start_stack(folder / STACK, count, grid.size, grid.pixel_angstrom)
        with open(folder / STACK, "r+b") as data:  # plain writes report a full disk, where a memory map would crash
            data.seek(start)
            for images in executor.map(noisy, batches, "Simulating images"):
                data.write(images.astype(np.float32).tobytes())
        particles = new_particles(
            poses @ group.matrices[rng.integers(group.order, size=count)],
            image_names=[f"{row + 1:06d}@{STACK}" for row in range(count)],
            pixel_size_angstrom=grid.pixel_angstrom,
            box=grid.size,
            origins_angstrom=origins,
            ctf=ctf,
            half_sets=np.arange(count) % 2 + 1,
        )
        write_particles(folder / STAR, particles)
        np.savez(
            folder / TRUTH,
            poses=poses,
            bound=bound,
            site=site,
            group=group.matrices,
            pixel=grid.pixel_angstrom,
            **truth,
        )
        summary = {"symmetry": group.symbol, "parameters": asdict(options), "site_angstrom": site}
        (folder / SUMMARY).write_text(summary_text("simulate", [STAR, STACK, TRUTH], summary), encoding="utf-8")
    return Path(out) / STAR
