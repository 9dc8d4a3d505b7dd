"""Whether a given symmetry lies on its standard axes, near them, or not in the map at all."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from symstat.models.axes.frame import Frame
from symstat.models.axes.search import AxisSearch, Candidate
from symstat.symmetry import PointGroup
from symstat.symmetry.frames import frame_change
from symstat.symmetry.settings import SETTINGS

_MOST_DEGREES, _MOST_ANGSTROM = 15.0, 20.0  # beyond these, the user had better see what `align` makes of it
_LEAST_PIXELS = 0.15  # that the particle's parts move by; the fit of each image's small errors takes out less
_LEAST_CHI_SQUARE = 400.0  # noise alone gains up to 150, as neighbouring frequencies are not independent


@dataclass(frozen=True)
class FrameCheck:
    """`given` is the group at its best near the input's axes, and `frame` the change to make.

    If the group does not fit, `fitting_symbol` is the one that does on its own standard axes, or else C1. The map may
    then have a symmetry `elsewhere`.
    """

    given: Candidate | None = None
    frame: Frame = field(default_factory=Frame)
    fitting_symbol: str | None = None
    elsewhere: Candidate | None = None

    @property
    def moved(self) -> bool:
        return self.frame.tilt_degrees > 0 or self.frame.offset_angstrom > 0


def check_frame(search: AxisSearch, group: PointGroup, pixel_angstrom: float) -> FrameCheck:
    frame, gain = search.from_standard_axes(group)
    given = search.rated(group, frame if gain > _LEAST_CHI_SQUARE else Frame())
    if given.rough:  # the fit may have been caught on the way
        again = search.rated(group, search.refined(group, Frame(), from_afar=True))
        given = again if again.holds > given.holds + again.error and _near(again.frame) else given
    if given.refuted or not _near(given.frame):
        found = [own for own in search.candidates() if own.shown]
        same = next(filter(None, (_on_axes_of(own, group) for own in found)), None)
        if same is None:
            return _misfit(given, found[0] if found else None)
        given = search.rated(group, same)
    if _travel_angstrom(given.frame, search) < _LEAST_PIXELS * pixel_angstrom:
        return FrameCheck(given)
    given = search.polished(given)
    return FrameCheck(given, given.frame)


def _misfit(given: Candidate, best: Candidate | None) -> FrameCheck:
    if best is None:
        return FrameCheck(given, fitting_symbol="C1")
    family, symbol = best.group.family, best.group.symbol
    symbols = [symbol, *([f"{symbol}y"] if family == "D" else (name for name in SETTINGS if name[0] == family))]
    settings = [(frame.tilt_degrees, own) for own in symbols if (frame := _on_axes_of(best, PointGroup.parse(own)))]
    # Some settings of a group are the same axes under another name; the first is the usual one.
    nearest = min(settings, key=lambda own: round(own[0], 3), default=None)
    return FrameCheck(given, fitting_symbol=nearest[1] if nearest else "C1", elsewhere=None if nearest else best)


def _on_axes_of(found: Candidate, group: PointGroup) -> Frame | None:
    """The small change that puts a candidate on the axes of another setting of its group, if there is one."""
    if [fold for _, fold in found.group.axes] != [fold for _, fold in group.axes]:
        return None
    frame = found.frame.then(Frame(frame_change(found.group, group))).least_move(group)
    return frame if _near(frame) else None


def _near(frame: Frame) -> bool:
    return frame.tilt_degrees <= _MOST_DEGREES and frame.offset_angstrom <= _MOST_ANGSTROM


def _travel_angstrom(frame: Frame, search: AxisSearch) -> float:
    return float(np.hypot(np.radians(frame.tilt_degrees) * search.radius_angstrom, frame.offset_angstrom))
