"""Refining on one part alone: the rest of the particle is taken out of the images at the poses of the whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from symstat.imaging.projection import Projector
from symstat.imaging.resample import crop_map
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw
from symstat.refinement import thresholds
from symstat.refinement.alignment import Alignment, Images
from symstat.refinement.denoising import Guess


def rest_of(guess: Guess, mask: np.ndarray, pixel_angstrom: float) -> Projector:
    """What a half set's map has outside a mask with that pixel size."""
    outside = 1 - crop_map(mask, pixel_angstrom, guess.grid).clip(0, 1)
    return Projector(guess.volume * outside, guess.grid, thresholds.PADDING)


def without_rest(images: Images, rest: Projector, alignment: Alignment) -> Raw:
    """The images less that map, centred on their present origins and with their present poses."""
    spectra, ctfs, poses = images.reader.read(alignment.rows)
    spectra, poses = images.grid.shifted(spectra, alignment.shifts_angstrom), alignment.poses(poses, images.mates)
    band = images.band_within(rest.grid.size)
    seen = rest.project(alignment.slices(poses), rest.grid.band_of(band.inner.size).kept)
    spectra[:, band.kept] -= weighted(seen, band.cut(ctfs) * alignment.contrasts[:, None])
    return Raw(spectra, ctfs, poses)


def followed_by(whole: Alignment, part: Alignment) -> Alignment:
    """The moves of the whole particle, and then those of its part."""
    turns = (Rotation.from_rotvec(part.turns) * Rotation.from_rotvec(whole.turns)).as_rotvec()
    return replace(whole, turns=turns, shifts_angstrom=whole.shifts_angstrom + part.shifts_angstrom)
