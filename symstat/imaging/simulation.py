"""A made-up symmetric particle with one bound protein, and noisy images of it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from symstat.imaging.ctf import CtfParameters, ctf_values
from symstat.imaging.grid import Grid
from symstat.imaging.projection import Projector
from symstat.symmetry import PointGroup

FIELD_ANGSTROM = 440.0
_ATOMS_PER_DOMAIN = 700
_DOMAIN_RADIUS_ANGSTROM = 15.0
_MOVE_ANGSTROM, _LIFT_ANGSTROM = 5.0, 25.0


def _protein(rng: np.random.Generator, domains: int, spread_angstrom: float | np.ndarray) -> np.ndarray:
    """Atoms of a few touching balls, centred on the origin."""
    directions = rng.normal(size=(domains, _ATOMS_PER_DOMAIN, 3))
    lengths = _DOMAIN_RADIUS_ANGSTROM * np.cbrt(rng.random((domains, _ATOMS_PER_DOMAIN, 1)))
    atoms = directions / np.linalg.norm(directions, axis=2, keepdims=True) * lengths
    atoms = (atoms + rng.uniform(-1, 1, (domains, 1, 3)) * spread_angstrom).reshape(-1, 3)
    return atoms - atoms.mean(axis=0)


def _density(atoms: np.ndarray, grid: Grid) -> np.ndarray:
    edges = (np.arange(2 * grid.size + 1) - 0.5 - grid.size) * grid.pixel_angstrom / 2
    counts = np.histogramdd(atoms[:, ::-1], bins=[edges] * 3)[0].astype(np.float32)
    return ndimage.gaussian_filter(counts, 1.3)[::2, ::2, ::2]


def _subunit(group: PointGroup) -> tuple[np.random.Generator, float, np.ndarray]:
    """The generator that made it, the shell's radius, and its atoms."""
    rng = np.random.default_rng(7)  # one molecule for all seeds, so that sets can be compared
    radius = min(20 * np.sqrt(group.order) + 15, 120.0)
    outward = group.unit_centre + np.array([0.05, 0.13, 0.0 if group.family in "TOI" else 0.2])
    outward /= np.linalg.norm(outward)
    unit = _protein(rng, 6, 30.0)
    return rng, radius, unit + np.outer(radius - 0.5 * unit @ outward, outward)  # flattened into the shell


def make_hinged_particle(group: PointGroup, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The map of the shell, what it changes to lift one subunit's outermost domain, and where that is."""
    unit = _subunit(group)[2]
    domain = max(unit.reshape(-1, _ATOMS_PER_DOMAIN, 3), key=lambda own: float(np.linalg.norm(own.mean(axis=0))))
    lift = _LIFT_ANGSTROM * domain.mean(axis=0) / np.linalg.norm(domain.mean(axis=0))
    change = _density(domain + lift, grid) - _density(domain, grid)
    return _density((unit @ group.matrices).reshape(-1, 3), grid), change, domain.mean(axis=0) + lift / 2


def random_states(
    count: int, neighbours: np.ndarray, share: float, coupling: float, rng: np.random.Generator
) -> np.ndarray:
    """(count, G) whether each subunit is up. Each of its (G, G) neighbours that is adds `coupling` to the log odds."""
    states = rng.random((count, len(neighbours))) < share
    for _ in range(30 if coupling else 0):
        for copy, near in enumerate(neighbours):
            logs = special.logit(share) + coupling * (states[:, near] - share).sum(axis=1)
            states[:, copy] = rng.random(count) < special.expit(logs)
    return states


def make_particle(
    group: PointGroup, direction: np.ndarray, grid: Grid, unequal: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The map of the symmetric shell, the map of a protein on its surface, and that protein's centre in angstroms.

    With `unequal`, the second map is instead what it changes to move each subunit its own way.
    """
    rng, radius, unit = _subunit(group)
    site = direction / np.linalg.norm(direction) * (radius + 40)
    shell = (unit @ group.matrices).reshape(-1, 3)
    if unequal:
        moved = shell + rng.normal(0, _MOVE_ANGSTROM, (group.order, 3)).repeat(len(unit), axis=0)
        return _density(shell, grid), _density(moved, grid) - _density(shell, grid), np.zeros(3)
    return _density(shell, grid), _density(_protein(rng, 9, 18.0) + site, grid), site


def random_ctf(count: int, rng: np.random.Generator) -> CtfParameters:
    """For `count` images at 300 kV, 1 to 3 micrometres under focus."""
    defocus, zeros, no = rng.uniform(10000, 30000, count).round(), np.zeros(count), np.zeros(count, bool)
    angles = rng.uniform(0, 180, count).round(2)
    return CtfParameters(
        defocus + 300, defocus - 300, angles, zeros + 300, zeros + 2.7, zeros + 0.1, zeros, zeros, zeros + 1, no, no
    )


def clean_images(
    shell: Projector,
    feature: Projector,
    poses: np.ndarray,
    bound: np.ndarray,
    origins_angstrom: np.ndarray,
    ctf: CtfParameters | None,
    operators: np.ndarray | None = None,
) -> np.ndarray:
    """(N, size, size) images without noise, at (N, 3, 3) poses and (N, 2) origins; those `bound` carry the feature.

    With (G, 3, 3) `operators`, `bound` is (N, G): which copies of the feature each has.
    """
    grid, spectra = shell.grid, shell.project(poses)
    for operator, own in [(np.eye(3), bound)] if operators is None else zip(operators, bound.T):
        spectra[own] += feature.project(poses[own] @ operator)
    spectra = grid.shifted(spectra, -origins_angstrom)
    return grid.to_images(spectra if ctf is None else spectra * ctf_values(ctf, grid.frequencies))
