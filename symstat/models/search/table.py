"""The table of candidates: the rows that a search may try, and which of those that it has tried is best."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Callable, Iterable, Iterator

from symstat.models.evidence.blobs import Blob
from symstat.models.fitting.images import Binned, Rated
from symstat.models.fitting.model import Model
from symstat.models.fitting.places import strongest_place
from symstat.models.search.kinds import FEATURE, KINDS, STRUCTURE, Kind
from symstat.models.search.request import Request
from symstat.models.search.starts import Starts
from symstat.models.testing.judgement import Judgement

BLOB, COARSE, FINE, GIVEN = "blob", "coarse", "fine", "given"
_PROMISING_Z = 2.0  # on the second part; more work on a row with less would only fit noise
_MARGIN = 0.1  # of a simpler kind's gain, that another must add
_REAL_WHOLE_MARGIN = 0.25  # in real images, a whole map also gains a little from neighbours and from fitted noise


@dataclass(frozen=True)
class Plan:
    """Rows of one `kind` from one `start`. A `general` plan also serves a job of another kind, to find its rival."""

    kind: Kind
    start: str
    models: Callable[[Starts], Iterable[Model]]
    general: bool = True


@dataclass(eq=False)
class Row:
    """A fitted model, `rated` on the `images` of the second part. A row that has a `blob` is that blob, as the scan
    found it."""

    kind: Kind
    start: str
    rated: Rated
    images: Binned
    blob: Blob | None = None
    improved: bool = False
    screened: Judgement | None = None
    moves: bool | None = None

    @property
    def promising(self) -> bool:
        return self.rated.z_score > _PROMISING_Z

    def beside(self, other: Row) -> tuple[Rated, Rated]:
        """Rate both rows at the coarser of their sizes, as finer detail adds to the gain of any kind."""
        size = min(self.rated.model.size, other.rated.model.size)
        return self._at_size(size), other._at_size(size)

    def _at_size(self, size: int) -> Rated:
        return self.rated if self.rated.model.size == size else self.images.rate(self.rated.model.at_size(size))


def plans(request: Request, starts: Starts) -> list[Plan]:
    """Return the plans from the cheapest on. What the user has given takes the place of a kind's other starts."""
    start = request.start
    if start is not None:
        return [Plan(STRUCTURE, GIVEN, lambda starts: [starts.from_map(start)])]
    coarse, blob = Plan(STRUCTURE, COARSE, lambda starts: [starts.coarse]), Plan(FEATURE, BLOB, Starts.features)
    fine = Plan(STRUCTURE, FINE, lambda starts: [starts.fine])

    def on_subunits(start: str, models: Callable[[Kind, Starts], Iterable[Model]]) -> list[Plan]:
        kinds = [kind for kind in KINDS if kind not in (FEATURE, STRUCTURE)]
        return [Plan(kind, start, partial(models, kind), general=False) for kind in kinds]

    if starts.site_angstrom is not None:
        return [coarse, blob, fine, *on_subunits(GIVEN, _at_given_site)]
    at_peaks = [*on_subunits(COARSE, _at_coarse_peak), *on_subunits(FINE, _at_fine_peaks)]
    return [coarse, blob, *on_subunits(BLOB, _at_blob), fine, *at_peaks]


def _at_given_site(kind: Kind, starts: Starts) -> Iterator[Model]:
    assert starts.site_angstrom is not None
    for fine in (False, True):
        yield from starts.at_place(kind, starts.site_angstrom, fine)


def _at_blob(kind: Kind, starts: Starts) -> Iterator[Model]:
    for blob in starts.blobs[-1:]:
        yield from starts.at_place(kind, blob.position * starts.pixel_angstrom)


def _at_coarse_peak(kind: Kind, starts: Starts) -> Iterator[Model]:
    return starts.at_place(kind, strongest_place(starts.coarse))


def _at_fine_peaks(kind: Kind, starts: Starts) -> Iterator[Model]:
    for place in starts.fine_places():
        yield from starts.at_place(kind, place, fine=True)


def best_row(rows: list[Row], plain: bool) -> Row | None:
    """Return the simplest promising row that no other kind clearly outdoes, in images that may be `plain`."""
    best: Row | None = None
    for kind in KINDS:
        row = best_of_kind([row for row in rows if row.kind is kind and row.promising])
        margin = _MARGIN if plain or kind.radius_angstrom else _REAL_WHOLE_MARGIN
        if row and (best is None or _outdoes(*row.beside(best), margin)):
            best = row
    return best


def best_of_kind(rows: list[Row]) -> Row | None:
    """Return the row that gains most. One whose site is on an axis has fewer copies, and stays unless it is beaten."""
    best = max(rows, key=lambda row: row.rated.gain, default=None)
    tied = [row for row in rows if len(row.rated.model.copies.stabiliser) > 1]
    return next((row for row in tied if best and not best.rated.beats(row.rated, 2)), best)


def _outdoes(richer: Rated, simpler: Rated, margin: float) -> bool:
    return richer.beats(simpler, _PROMISING_Z) and richer.gain > (1 + margin) * simpler.gain
