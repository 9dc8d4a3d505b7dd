"""Makes a simulated set as unruly as a real one: close-packed neighbours, micrograph edges, contaminants, and poses
that were refined against each noisy image."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.projection import Projector
from symstat.imaging.reconstruction import back_project, empty_sums, solve_map

_SEARCH_SIZE = 32  # pixels across the field
_GLOBAL_POSES = 12000  # over all mates: about 14 degrees apart
_STEPS_DEGREES = (6, 4, 3, 2, 1.5, 1)
_TRIES_PER_STEP = 6


def add_neighbours(
    images: np.ndarray,
    volume: np.ndarray,
    poses: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Put up to five copies of the particle round each image's own, each touching its outline or nearly.

    `project(poses)` gives one clean image per particle, with that particle's CTF.
    """
    count, box = images.shape[:2]
    smooth = ndimage.gaussian_filter(volume, 1)
    body = np.argwhere(smooth > 0.3 * smooth.max())[:, ::-1] - box // 2
    body = body[rng.permutation(len(body))[:600]]
    other_poses = Rotation.random(count, random_state=rng).as_matrix()
    others, first = project(other_poses), rng.uniform(0, 2 * np.pi, count)
    for place in range(5):
        angle = first + 2 * np.pi * place / 5 + rng.normal(0, 0.1, count)
        towards = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        reach = [(np.einsum("ni,nij->nj", towards, seen[:, :2]) @ body.T) for seen in (poses, other_poses)]
        gap = reach[0].max(axis=1) - reach[1].min(axis=1) + rng.exponential(1.5, count)
        steps = np.clip(np.rint(gap[:, None] * towards), -box, box).astype(int)
        for row in np.flatnonzero(rng.random(count) < 0.7):
            x, y = box - steps[row]
            images[row] += np.pad(others[row], box)[y : y + box, x : x + box]


def add_edges_and_contaminants(images: np.ndarray, rng: np.random.Generator) -> None:
    """4% of the boxes reach over the micrograph's edge, whose last row is repeated; 2% hold a dense lump."""
    box, kind = images.shape[-1], rng.random(len(images))
    for row in np.flatnonzero(kind < 0.04):
        turned, width = np.rot90(images[row], rng.integers(4)), rng.integers(2, box // 3)
        turned[:width] = turned[width]
    for row in np.flatnonzero(kind > 0.98):
        y, x = np.indices((box, box)) - rng.uniform(0.1, 0.9, (2, 1, 1)) * box
        images[row] += rng.exponential(2) * np.exp(-(x**2 + y**2) / (2 * rng.uniform(1.5, 5) ** 2))


def refine(
    images: np.ndarray,
    ctf_of: Callable[[np.ndarray], np.ndarray],
    poses: np.ndarray,
    origins_angstrom: np.ndarray,
    pixel_angstrom: float,
    group: PointGroup,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Poses and origins after two rounds of a global and a local search, against the images' own symmetric map.

    The map keeps its noise and is masked only to the box, so the poses fit the noise and the neighbours too.
    """
    grid = Grid(_SEARCH_SIZE, images.shape[-1] * pixel_angstrom)
    spectra, ctfs = grid.to_spectra(images, pixel_angstrom), ctf_of(grid.frequencies)
    mask = soft_edge(grid.distances_angstrom(3), 0.48 * grid.field_angstrom, 2 * grid.pixel_angstrom)
    poses, origins = poses.copy(), origins_angstrom.copy()
    for _ in range(2):
        centred, sums = grid.shifted(spectra, origins), empty_sums(grid)
        back_project(sums, grid, poses, centred * ctfs, ctfs**2)
        projector = Projector(solve_map(sums, grid, group.matrices) * mask, grid)
        noise = grid.shell_means((np.abs(centred - ctfs * projector.project(poses)) ** 2).mean(axis=0))[grid.shells]
        data, weights = spectra * ctfs / noise, ctfs**2 / noise
        _climb(projector, data, weights, poses, origins, group, rng)
    return poses, origins


def _climb(
    projector: Projector,
    data: np.ndarray,
    weights: np.ndarray,
    poses: np.ndarray,
    origins: np.ndarray,
    group: PointGroup,
    rng: np.random.Generator,
) -> None:
    grid, best = projector.grid, np.full(len(poses), -np.inf)

    def keep_if_better(tried: np.ndarray, shifts: np.ndarray) -> None:
        seen = projector.project(tried)
        fit = ((grid.shifted(data, shifts) * seen.conj()).real - weights * np.abs(seen) ** 2 / 2).sum(axis=1)
        better = fit > best
        best[better], poses[better], origins[better] = fit[better], tried[better], shifts[better]

    keep_if_better(poses.copy(), origins.copy())
    anywhere = Rotation.random(max(_GLOBAL_POSES // group.order, 500), random_state=rng).as_matrix()
    seen = projector.project(anywhere)
    fits = grid.shifted(data, origins).view("f4") @ seen.view("f4").T - weights @ (np.abs(seen) ** 2).T / 2
    keep_if_better(anywhere[fits.argmax(axis=1)], origins.copy())
    for degrees in np.repeat(_STEPS_DEGREES, _TRIES_PER_STEP):
        turns = Rotation.from_rotvec(rng.normal(0, np.radians(degrees) / np.sqrt(3), (len(poses), 3))).as_matrix()
        keep_if_better(turns @ poses, origins + rng.normal(0, degrees / 20 * grid.pixel_angstrom, origins.shape))
