"""Conformations in which the subunits of a site do not differ."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from symstat.models.evidence.interface import Evidence
from symstat.models.fitting.images import Rated
from symstat.models.search.parts import PartImages

_STILL_EXCESS = 0.25  # of the variance in the conformation that varies most
_COMPARED_IMAGES = 1000


def vary(samples: Iterable[Evidence]) -> np.ndarray:
    """Say for each sample of particles whether its subunits differ about as much as those of the one that does most."""
    excess = np.array([np.mean(own.scores**2 / own.norms) - 1 for own in samples])
    return excess >= min(_STILL_EXCESS * excess.max(), excess.max())


def without_still_conformations(images: PartImages, best: Rated) -> tuple[PartImages, Rated]:
    """Return the images whose subunits differ, and the model fitted to those.

    The others lie at the mean of the states, and would fill the gap between them as a motion does.
    """
    labels, rows = images.source.conformations, images.fitting.rows
    if labels is None:
        return images, best
    numbers = np.unique(labels[rows])
    samples = (images.fitting.part(rows[labels[rows] == number][:_COMPARED_IMAGES]) for number in numbers)
    varying = vary(own.evidence(best.model, seen=True) for own in samples)
    if varying.all():
        return images, best
    images = images.among(np.isin(labels, numbers[varying]))
    return images, images.converged(best.model, "Fitting the site")
