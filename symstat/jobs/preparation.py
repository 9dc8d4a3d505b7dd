"""The steps that `classify` and `locate` share, from the checks on the images to the symmetric model."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from symstat.errors import InputError
from symstat.imaging.grid import Grid
from symstat.imaging.resample import crop_map
from symstat.io import ImageStacks, Particles, read_map
from symstat.jobs.images import Images, coarse_default_warning, load_images
from symstat.jobs.symmetric import SymmetricPart, fit_symmetric_part, symmetry_warning
from symstat.jobs.workspace import Workspace
from symstat.options import ImageOptions
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_LEAST_PARTICLES = 10
_NEARLY_NOISE_FREE = 20


@dataclass(frozen=True)
class Prepared:
    """`left_out` are the rows whose image is blank or not finite."""

    images: Images
    part: SymmetricPart
    left_out: np.ndarray
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        grid = self.images.grid
        return {
            "working_size": grid.size,
            "pixel_size_angstrom": grid.pixel_angstrom,
            "working_resolution_angstrom": round(2 * grid.pixel_angstrom, 1),
            "particle_radius_angstrom": self.part.radius_angstrom,
            "contrast": "white" if self.part.sign > 0 else "black",
            "left_out_rows": self.left_out + 1,
            "fitting_symmetry": self.part.better_symbol,
            "warnings": self.warnings,
        }


def map_on_grid(path: str, grid: Grid) -> np.ndarray:
    """A user's map or mask, resampled. Without a pixel size in its header, it is taken to span the images' field."""
    volume, pixel = read_map(path)
    pixel = pixel or grid.field_angstrom / len(volume)
    if not 1 / 3 < pixel * len(volume) / grid.field_angstrom < 3:
        raise InputError(
            f"{path} spans {pixel * len(volume):.0f} A, but the images span {grid.field_angstrom:.0f} A. "
            "Correct the pixel size in its header."
        )
    return crop_map(volume, pixel, grid)


def prepare(
    work: Workspace,
    particles: Particles,
    stacks: ImageStacks,
    grid: Grid,
    group: PointGroup,
    options: ImageOptions,
    wanted: np.ndarray,
) -> Prepared:
    if len(particles) < _LEAST_PARTICLES:
        raise InputError(
            f"{particles.path} has {len(particles)} particles. This needs {_LEAST_PARTICLES} at the least."
        )
    reference = map_on_grid(options.symmetric_map, grid) if options.symmetric_map else None
    images = load_images(work, particles, stacks, grid, wanted, options.seed)
    part = fit_symmetric_part(work, images, group, reference, options.contrast, options.seed)
    warnings = [symmetry_warning(group, part.better_symbol)] if part.better_symbol else []
    if part.power_over_noise > _NEARLY_NOISE_FREE:
        warnings.append(
            "The images have far less noise than micrographs do. Errors of interpolation then show, and may pass for a "
            "faint feature. Add noise to simulated images."
        )
    coarse = coarse_default_warning(particles, grid) if options.resolution_angstrom is None else None
    warnings += [coarse] if coarse else []
    for warning in warnings:
        log.warning("%s", warning)
    return Prepared(images, part, np.setdiff1d(wanted, images.rows), warnings)
