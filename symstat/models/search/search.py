"""The one search: fill the table on the first part of the particles, choose on the second, and test on the third."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from symstat.models.evidence.surroundings import SURVEYED_IMAGES, survey
from symstat.models.fitting.images import Rated
from symstat.models.fitting.model import Expected, Model
from symstat.models.fitting.places import centre_of_change, strongest_place
from symstat.models.scheduling import Scheduler, Unrecorded
from symstat.models.search.form import MOTION_FORM, Form, FormSearch
from symstat.models.search.improve import Improver
from symstat.models.search.kinds import FEATURE, KINDS, STATES, STRUCTURE, Kind
from symstat.models.search.parts import PartImages
from symstat.models.search.request import Request
from symstat.models.search.scan import Scan
from symstat.models.search.starts import Starts
from symstat.models.search.still import without_still_conformations
from symstat.models.search.table import BLOB, COARSE, Plan, Row, best_of_kind, best_row, plans
from symstat.models.testing.held_out import HeldOutTest
from symstat.models.testing.judgement import NEIGHBOURS, VARIATION, Judgement
from symstat.models.testing.probes import BlobProbe, probe_of

_DECISIVE_NATS = 0.2  # for each image; a row that gains this and passes the tests makes further starts needless
_CLEAR_P, _FAIR_P = 0.02, 0.2  # on the second part, for a row to be preferred, and to be tested at all
_REFUTED_Z = -2.0  # the best of a scan's noise predicts the second part worse than a symmetric particle does
_MOST_SCREENED = 3
_OUTGROWN = 1.2
_KEPT_WITHOUT_STRAIN = 0.5  # of the evidence; the capsid that is strained by 1% keeps far less


@dataclass(frozen=True)
class Entry:
    """A row of the table as it is reported: its gain in nats for each image of the second part, and that gain's z."""

    kind: str
    start: str
    resolution_angstrom: float
    gain_nats: float
    z_score: float


@dataclass(frozen=True)
class Tested:
    """A row, the position of its site or else of its strongest part, and what the third part made of it. Subunits that
    differ also have the `form` of their change."""

    entry: Entry
    rated: Rated
    position_angstrom: np.ndarray
    judgement: Judgement
    form: Form | None = None


@dataclass(frozen=True)
class Referral:
    """The job of the table's best row, its p-value, and its gain over the winner's, if the winner gains at all."""

    job: str
    p_value: float
    factor: float | None


@dataclass(frozen=True)
class Outcome:
    """The rows, and the number of images that they were `fitted` to. The `winner` is the row that was tested, if any
    deserved it, and it is a finding if it is `found`.

    Otherwise `doubt` is a row that beat its decoys but is no finding; its judgement names the cause.
    """

    entries: list[Entry] = field(default_factory=list)
    fitted: int = 0
    scan: Scan = field(default_factory=Scan.empty)
    winner: Tested | None = None
    found: bool = False
    doubt: Tested | None = None
    referral: Referral | None = None

    @property
    def judgement(self) -> Judgement:
        return self.winner.judgement if self.winner else Judgement()

    @property
    def finding(self) -> Tested | None:
        return self.winner if self.found else None


def search(run: Scheduler, images: PartImages, request: Request) -> Outcome:
    """Find the model of the requested kinds that best describes the images, and test it once."""
    return _Search(Unrecorded(run), images, request).outcome()


class _Search:
    def __init__(self, run: Scheduler, images: PartImages, request: Request) -> None:
        self._images, self._request, self._source = images, request, images.source
        self._starts = Starts(run, images, request)
        self._improver = Improver(images, self._starts)
        self._rows: list[Row] = []
        self._screen = HeldOutTest(run, self._source, images.parts.choosing, _CLEAR_P, request.seed)
        self._test = HeldOutTest(run, self._source, images.parts.testing, request.significance, request.seed)

    def outcome(self) -> Outcome:
        self._fill()
        row = self._chosen()
        winner = self._tested(row, self._test) if row else None
        if row is not None and winner is not None and row.kind is STATES:
            winner = self._with_form(row, winner)
        found = winner is not None and winner.judgement.p_value < self._request.significance
        doubt = None if found else self._doubt(winner)
        referral = self._referral(row, found)
        entries, fitted = [_entry(row) for row in self._rows], len(self._images.fitting.rows)
        return Outcome(entries, fitted, self._starts.scan, winner, found, doubt, referral)

    @property
    def _own_rows(self) -> list[Row]:
        return [row for row in self._rows if row.kind in self._request.kinds]

    def _best(self, rows: list[Row]) -> Row | None:
        return best_row(rows, self._source.surroundings.plain)

    def _fill(self) -> None:
        """Try the job's own plans, and the others' if those show something unclear. Then try the leading row's map as
        each other kind."""
        request, every = self._request, plans(self._request, self._starts)
        if not self._follow([plan for plan in every if plan.kind in request.kinds]) and self._best(self._rows):
            self._follow([p for p in every if p.general and p.kind in request.rivals and p.kind not in request.kinds])
        tops = [best_of_kind([row for row in self._rows if row.promising and row.kind is kind]) for kind in KINDS]
        lead = max(filter(None, tops), key=lambda row: row.rated.gain, default=None)
        if lead is not None:
            best = max([lead, *self._converted(lead)], key=lambda row: row.rated.gain)
            if best.kind is FEATURE and best.rated.gain > _OUTGROWN * lead.rated.gain:
                self._converted(best)  # a piece that gains more than the whole shows that the whole was poorly fitted

    def _converted(self, lead: Row) -> list[Row]:
        best, first = self._improved(lead).rated, len(self._rows)
        # If every particle surely has the map on one copy, the other copies have no states to find.
        single = lead.kind.radius_angstrom is None and self._improver.is_sure(best)
        single = single and best.model.prior.mean[0] * len(best.model.copies) > 0.9
        for kind in self._request.rivals:
            for start in self._starts.converted(best.model, kind) if kind is not lead.kind else []:
                if start.prior.exclusive or not single:
                    self._add(kind, lead.kind.name, self._improver.converted(start, best))
        return self._rows[first:]

    def _follow(self, chosen: list[Plan]) -> bool:
        """Fit the rows of each plan in turn, and say whether one was decisive.

        What crowds the images may be a feature beyond the particle's outline, which only the scan reaches. A map of the
        particle then learns its shadow, so it does not end the search.
        """
        first = len(self._rows)
        for plan in chosen:
            for model in plan.models(self._starts):
                self._add(plan.kind, plan.start, self._improver.started(model))
            if plan.start == COARSE and plan.general and self._source.surroundings.crowded and plan is not chosen[-1]:
                continue
            fresh = best_of_kind(self._rows[first:])
            if fresh and fresh.promising and fresh.rated.gain > _DECISIVE_NATS and self._passes(fresh):
                return True
            for blob in self._starts.blobs if plan.kind is FEATURE else []:
                # A blob too faint to be fitted may still show in a large set.
                rated = self._images.choosing.rate(self._starts.from_blob(blob))
                self._rows.append(Row(FEATURE, f"bare {BLOB}", rated, self._images.choosing, blob, improved=True))
            first = len(self._rows)
        return False

    def _add(self, kind: Kind, start: str, rated: Rated) -> None:
        self._rows.append(Row(kind, start, rated, self._images.choosing))

    def _improved(self, row: Row) -> Row:
        if not row.improved:
            rated, row.improved = self._improver.improved(row.rated, row.kind), True
            if not row.rated.beats(rated, 1):
                row.rated = rated
                row.screened = row.screened if row.screened and self._passes(row) else None
        return row

    def _screened(self, row: Row) -> Judgement:
        """The tests on the second part tell a row that is real from one that outshines it, as neighbours can."""
        row.screened = row.screened or self._judged(row, self._screen, enough=_CLEAR_P)
        return row.screened

    def _passes(self, row: Row) -> bool:
        """Subunits that move show no order, so theirs waits until the form of their change is known."""
        judgement = self._screened(row)
        return judgement.order_shown or (judgement.guarded_p_value < _CLEAR_P and self._may_move(row))

    def _may_move(self, row: Row) -> bool:
        """Variation that a map of the whole particle describes better is no motion of the subunits."""
        whole = best_of_kind([own for own in self._rows if own.kind is STRUCTURE])
        return row.kind is STATES and not (whole and Rated.beats(*whole.beside(row), 0))

    def _with_form(self, row: Row, winner: Tested) -> Tested:
        """Tell states from motion. Motion has no order to show, so it must not be a strain of the whole particle."""
        judgement, significance = winner.judgement, self._request.significance
        if judgement.guarded_p_value >= significance or not (judgement.order_shown or self._moves(row, judgement)):
            return winner
        images, rated = without_still_conformations(self._images, row.rated)
        form = FormSearch(self._test.run, images, rated, self._request.seed).find(self._request.states)
        if form.name == MOTION_FORM and self._moves(row, judgement):
            judgement = replace(judgement, p_value=judgement.guarded_p_value, cause="")
        elif form.name == MOTION_FORM:
            judgement = replace(judgement, p_value=1.0, cause=VARIATION, order_shown=False)
        return replace(winner, judgement=judgement, form=form)

    def _moves(self, row: Row, judgement: Judgement) -> bool:
        """Say whether what varies is no strain of the particle, and does not reach far beyond the site."""
        if row.moves is None:
            row.moves = self._may_move(row) and not self._is_strain(row, judgement) and not self._reaches_further(row)
        return row.moves

    def _is_strain(self, row: Row, judgement: Judgement) -> bool:
        with_strain = self._judged(row, replace(self._test, rows=self._test.rows[:300], stretches=False))
        without, within = (own.z_score / np.sqrt(own.tested) for own in (judgement, with_strain))
        return bool(without < _KEPT_WITHOUT_STRAIN * within)

    def _reaches_further(self, row: Row) -> bool:
        start = row.rated.model.at_size(min(self._starts.start_size, row.rated.model.size))
        return (
            self._improver.fitted(self._starts.widened(start)).gain > _OUTGROWN * self._images.choosing.rate(start).gain
        )

    def _chosen(self) -> Row | None:
        """The best row that clearly passes the tests on the second part, or else the best that may."""
        rows = [row for row in self._own_rows if row.promising]
        ranked: list[Row] = []
        while rows and len(ranked) < _MOST_SCREENED:
            ranked.append(self._best(rows) or rows[0])
            rows.remove(ranked[-1])
            if self._passes(self._improved(ranked[-1])):
                return ranked[-1]
        faint = [row for row in self._own_rows if row.kind is FEATURE and (row.blob or row.rated.z_score > 1)]
        ranked += [row for row in faint if row not in ranked]
        ranked = [row for row in ranked if row.rated.z_score > _REFUTED_Z]
        fair = [row for row in ranked if self._screened(row).decoy_p_value < _FAIR_P]
        return next((row for row in fair if self._screened(row).p_value < _FAIR_P), fair[0] if fair else None)

    def _judged(self, row: Row, test: HeldOutTest, enough: float | None = None) -> Judgement:
        model, surroundings = row.rated.model, self._source.surroundings
        probe = BlobProbe(row.blob, model.group, surroundings) if row.blob else probe_of(model, surroundings)
        copies = 0
        if row.kind is FEATURE and self._request.faint_allowed:
            reach = 5 * model.grid.pixel_angstrom  # within this of an axis, the copies merge
            copies = len(model.copies.on_axis(reach / 2) or model.copies)
        judgement = test.of(probe, copies, enough, order=enough is None or not self._may_move(row))
        if judgement.cause == NEIGHBOURS and row.kind is FEATURE and self._explains_the_crowding(model):
            alone = replace(self._source, surroundings=replace(surroundings, crowded=False))
            return replace(test, source=alone).of(probe, copies, enough)
        return judgement

    def _explains_the_crowding(self, model: Model) -> bool:
        """A clear tail far from the particle crowds the images all by itself. Neighbours would leave most of that."""
        source, rows = self._source, np.sort(self._images.parts.choosing[:SURVEYED_IMAGES])
        before, after = (
            survey(*own.read(rows), source.symmetric, source.surroundings.poses_fit_noise)
            for own in (source, source.without(Expected(model, source)))
        )
        return after.excess < before.excess / 4

    def _tested(self, row: Row, test: HeldOutTest) -> Tested:
        model = row.rated.model
        position = strongest_place(model) if row.kind.radius_angstrom is None else centre_of_change(model)
        return Tested(_entry(row), row.rated, position, self._judged(row, test))

    def _doubt(self, winner: Tested | None) -> Tested | None:
        """Say why the row that gains most is no finding. This test also sees a strain, which is variation too."""
        row = max((row for row in self._own_rows if row.promising), key=lambda row: row.rated.gain, default=None)
        if row is None or (winner and winner.rated is row.rated and winner.judgement.cause):
            return winner if winner and winner.judgement.cause else None
        tested = self._tested(row, replace(self._test, stretches=False))
        if tested.judgement.p_value < self._request.significance:
            return replace(tested, judgement=replace(tested.judgement, cause=VARIATION))
        return tested if tested.judgement.cause else None

    def _referral(self, winner: Row | None, found: bool) -> Referral | None:
        """Name the job of the best row, if that is another's, is not beaten by the winner, and passes its own test."""
        best, own = self._best(self._rows), self._request.kinds
        if best is None or (winner and best.kind is winner.kind):
            return None
        if best.kind in own and (len(own) < len(self._request.rivals) or not found):
            return None
        if found and self._source.surroundings.crowded and self._screened(best).cause == NEIGHBOURS:
            return None  # it leads by what it has learnt of them, as with a feature at the rim of apoferritin
        factor = None
        if winner is not None:
            theirs, ours = best.beside(winner)
            if ours.beats(theirs, 1):
                return None
            factor = theirs.gain / ours.gain if ours.z_score > 2 else None
        judgement = self._judged(best if found else self._improved(best), self._test)
        moves = (
            best.kind is STATES and judgement.guarded_p_value < self._request.significance and not judgement.order_shown
        )
        if moves and self._moves(best, judgement):
            return Referral(best.kind.job, judgement.guarded_p_value, factor)
        return Referral(best.kind.job, judgement.p_value, factor) if judgement.order_shown else None


def _entry(row: Row) -> Entry:
    rated = row.rated
    return Entry(row.kind.name, row.start, 2 * rated.model.band.inner.pixel_angstrom, rated.gain, rated.z_score)
