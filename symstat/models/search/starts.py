"""The models from which the fits start: a blob, a leading component of the residuals, a given map, or another fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Iterator

import numpy as np

from symstat.models.evidence.blobs import Blob, blob_widths_pixels
from symstat.models.evidence.copies import Copies
from symstat.models.fitting import supports
from symstat.models.fitting.model import Expected, Model
from symstat.models.fitting.places import centre_of, peak_pixels, smoothed, strongest_place, symmetrised
from symstat.models.fitting.spectral import Component
from symstat.models.fitting.supports import Support
from symstat.models.scheduling import Scheduler
from symstat.models.search.kinds import FEATURE, SITE_RADIUS_ANGSTROM, STRUCTURE, Kind
from symstat.models.search.parts import PartImages
from symstat.models.search.region import Region
from symstat.models.search.request import Request
from symstat.models.search.scan import Scan, scan_for_blobs, search_spacing_pixels
from symstat.symmetry import PointGroup

SIZES = (32, 48, 64, 96, 128)  # of the maps, from coarse to fine
FINEST_START = 72  # a larger map has so many free values that noise would outgrow a component
_COARSE_ROUNDS, _FINE_ROUNDS = 5, 9  # a component barely above the noise needs eight or more
_NEAR_AXIS_ANGSTROM = 15.0  # nearer than this, a site of the subunits is also tried on the axis
_FINE_PLACES = 2


def covers_all_copies(mask: np.ndarray, group: PointGroup) -> bool:
    """Say whether a mask is a region round all subunits alike, and not that of one subunit."""
    covered = (symmetrised(mask, group.matrices) * mask).sum() / (mask**2).sum()
    return bool(covered - 1 / group.order > 0.6 * (1 - 1 / group.order))


class Starts:
    """Makes unfitted models. The scan and the components serve several, and are made when first needed."""

    def __init__(self, run: Scheduler, images: PartImages, request: Request) -> None:
        self._run, self._images, self._request, self._source = run, images, request, images.source
        self._grid, self._group = self._source.grid, self._source.group
        self.rng, self.scan = np.random.default_rng(request.seed), Scan.empty()
        self.pixel_angstrom = self._grid.pixel_angstrom
        self._region = request.region or Region(self._grid, mask=request.mask)

    def finest(self, kind: Kind) -> int:
        """Return the size at which the maps of a kind end."""
        return min(self._grid.band(kind.band).inner.size, self._request.finest or self._grid.size)

    @property
    def start_size(self) -> int:
        """The size at which compact maps start."""
        return min(SIZES[1], self.finest(FEATURE))

    @cached_property
    def site_angstrom(self) -> np.ndarray | None:
        """Where the user has put the subunits' site, by its position or by a mask round one subunit."""
        mask = self._request.mask
        if mask is None or covers_all_copies(mask, self._group):
            return self._request.site_angstrom
        return centre_of(mask, self._grid)

    def is_given(self, kind: Kind) -> bool:
        """Say whether the user has fixed the site of this kind."""
        return kind.radius_angstrom is not None and kind is not FEATURE and self.site_angstrom is not None

    @cached_property
    def body(self) -> Support:
        return self._untaken(supports.body(self._source))

    def _untaken(self, support: Support) -> Support:
        return support if self._request.taken is None else support.within(1 - self._request.taken)

    @cached_property
    def _hull(self) -> Support:
        return self._untaken(supports.hull(self._source) if self._request.mask is None else Support(self._request.mask))

    def support(self, kind: Kind, centre_angstrom: np.ndarray, wide: bool = False) -> Support:
        """Return the support of a kind round a place. Only a `wide` one has the kind's full radius."""
        mask = self._request.mask
        if kind.radius_angstrom is None or (mask is not None and self.is_given(kind)):
            return self._hull
        radius = supports.resolved_radius_angstrom(self._grid, kind.radius_angstrom if wide else SITE_RADIUS_ANGSTROM)
        ball = supports.ball(self._grid, centre_angstrom, self._request.feature_radius_angstrom or radius)
        return self._untaken(ball if mask is None else ball.within(mask))

    def _blank(self, kind: Kind, copies: Copies, support: Support, size: int) -> Model:
        return Model.of(np.zeros((1, size, size, size)), kind.prior(copies), copies, support, self._grid)

    def _placings(self, kind: Kind, centre_angstrom: np.ndarray) -> list[Copies]:
        """Near an axis, the copies of a subunit's site may be one part or several, so both are tried."""
        free = Copies.free(self._group, centre_angstrom)
        on_axis = None if kind.prior(free).exclusive else free.on_axis(_NEAR_AXIS_ANGSTROM)
        return [free] if on_axis is None or (len(on_axis) == 1 and not self.is_given(kind)) else [on_axis, free]

    def component(self, support: Support, size: int, rounds: int, guess: Model | None = None) -> Model:
        """Return the leading component of the residuals within a support, as a structure."""
        blank = self._blank(STRUCTURE, Copies.free(self._group, np.zeros(3)), support, size)
        start = Component.from_noise(blank, support.at_size(size), rounds, self.rng)
        start = start if guess is None else start.near(guess.at_size(size).maps[0])
        return blank.with_maps(self._images.fitting.component(start)[None])

    @cached_property
    def coarse(self) -> Model:
        """The leading component of the whole particle, at a coarse resolution."""
        return self.component(self._hull, min(SIZES[0], self.finest(STRUCTURE)), _COARSE_ROUNDS)

    @cached_property
    def fine(self) -> Model:
        """The leading component of the protein's detail. It goes on from a smaller size, where rounds cost far less."""
        support = self.body if self._request.mask is None else self._hull
        sizes = sorted({min(size, self.finest(STRUCTURE)) for size in (SIZES[1], FINEST_START)})
        found = self.component(support, sizes[0], _FINE_ROUNDS + 1)
        return found if len(sizes) == 1 else self.component(support, sizes[1], _COARSE_ROUNDS, found)

    @cached_property
    def blobs(self) -> list[Blob]:
        """The best blob, and perhaps a safer one, each on its copy within the user's region."""
        request, points = self._request, self._region.points_to_search(self._group)
        if len(points) == 0:
            return []
        rows = self._images.parts.fitting[: request.scanned]
        self.scan = scan_for_blobs(self._run, self._source, rows, points, request.seed)
        found = [blob for blob in self.scan.blobs if blob.z_score > request.least_z]
        return [replace(blob, position=self._region.copy_inside(blob.position, self._group)) for blob in found]

    def features(self) -> Iterator[Model]:
        """Yield a feature for each blob. Neighbours draw the scan outwards, and a fit from there learns them, so
        crowded images also get starts further in. Without those, a protein planted on apoferritin got half as many
        mates."""
        yield from map(self.from_blob, self.blobs)
        for blob in self.blobs[:1] if self._source.surroundings.crowded else []:
            step = search_spacing_pixels(self._grid) / np.linalg.norm(blob.position)
            inner = [blob.position * (1 - count * step) for count in (1, 2) if count * step < 1]
            yield from (
                self.from_blob(replace(blob, position=own)) for own in inner if self._region.holds(own[None])[0]
            )

    def from_blob(self, blob: Blob) -> Model:
        """Return a feature that has the shape and the height of a blob."""
        grid, size, centre = self._grid, self.start_size, blob.position * self._grid.pixel_angstrom
        blank = self._blank(FEATURE, Copies.free(self._group, centre), self.support(FEATURE, centre), size)
        sigma_angstrom = blob_widths_pixels(grid)[blob.width] * grid.pixel_angstrom
        shape = np.exp(-0.5 * (blank.band.inner.distances_angstrom(3, centre) / sigma_angstrom) ** 2)
        mass = blob.height / self._source.surroundings.blob_heights[blob.width]
        return blank.with_maps((mass * shape / shape.sum() * blank.support.at_size(size))[None])

    def blobs_beside(self, model: Model) -> list[Model]:
        """Return the best blob of what a model leaves in the images as a feature, if it is clear."""
        rest = PartImages(self._run, self._source.without(Expected(model, self._source)), self._images.parts)
        starts = Starts(self._run, rest, replace(self._request, scanned=1500, least_z=5.0))
        return [starts.from_blob(blob) for blob in starts.blobs[:1]]

    def at_place(self, kind: Kind, centre_angstrom: np.ndarray, fine: bool = False) -> Iterator[Model]:
        """Yield the leading component round a place. A `fine` one lies in the protein alone: a faint change rises from
        the noise only if its voxels are few."""
        size = min(FINEST_START, self.finest(kind)) if fine else self.start_size
        support = self.support(kind, centre_angstrom)
        support = support.within(self.body.mask) if fine else support
        found = self.component(support, self.start_size, _FINE_ROUNDS - 2)
        found = found if size == found.size else self.component(support, size, 3, found)
        for copies in self._placings(kind, centre_angstrom):
            blank = self._blank(kind, copies, support, size)
            # The component has the scale of one change in the whole particle.
            maps = found.maps / np.sqrt(self._group.order * blank.prior.variance[0])
            yield blank.with_maps(maps)
            if blank.prior.mean[0] not in (0, 0.5):  # its sign is open, and only such priors can turn it round
                yield blank.with_maps(-maps)

    def fine_places(self) -> Iterator[np.ndarray]:
        """Yield the places where the fine component has most power, on all copies together, each far from the last."""
        grid = self.fine.band.inner
        power = symmetrised(smoothed(self.fine.maps[0] ** 2, grid, 8.0), self._group.matrices)
        for _ in range(_FINE_PLACES if self._request.taken is None else 1):
            place = peak_pixels(power) * grid.pixel_angstrom
            yield place
            for copy in self._group.matrices @ place:
                power[grid.distances_angstrom(3, copy) < SITE_RADIUS_ANGSTROM] = 0

    def from_map(self, volume: np.ndarray) -> Model:
        """Return a structure that has a given map on the working grid."""
        blank = self._blank(STRUCTURE, Copies.free(self._group, np.zeros(3)), self._hull, len(volume))
        return blank.with_maps(volume[None]).at_size(min(SIZES[0], self.finest(STRUCTURE)))

    def converted(self, model: Model, kind: Kind) -> Iterator[Model]:
        """Yield a fitted model's map under the prior and within the support of another kind."""
        size, whole = model.size, model.support.centre_angstrom is None
        place = strongest_place(model) if whole else model.copies.centre_angstrom
        place = self.site_angstrom if self.site_angstrom is not None and self.is_given(kind) else place
        rarer = model.maps[:1] * (-1 if model.prior.mean[0] > 0.5 else 1)
        for copies in self._placings(kind, place):
            blank = self._blank(kind, copies, self.support(kind, copies.centre_angstrom), size)
            if kind.radius_angstrom is None:
                blank = replace(blank, support=self.widened(model).support)
            # On many more copies, the same map would make the images vary far more than they do.
            scale = min(2 * np.sqrt(model.prior.variance[0] / blank.prior.variance[0]), 1)
            yield blank.with_maps(scale * rarer * blank.support.at_size(size))

    def widened(self, model: Model) -> Model:
        """Return the model with the whole particle added to its support. A bound protein may lie beyond the hull."""
        return replace(model, support=Support(np.maximum(self._hull.mask, model.support.mask)))
