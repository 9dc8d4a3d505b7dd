"""Where each program puts the axes of the tetrahedral, octahedral and icosahedral groups."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple, Tuple

Axis = Tuple[int, Tuple[float, float, float]]  # fold, direction of any length

_GOLDEN = (1 + sqrt(5)) / 2
_Z = (0.0, 0.0, 1.0)
_LEAN = 3 - sqrt(5)  # tangent of the angle between neighbouring icosahedral 3- and 5-fold axes


class Setting(NamedTuple):
    generators: tuple[Axis, Axis]
    axes_in_words: str


SETTINGS = {
    "T": Setting(
        ((3, _Z), (2, (0, sqrt(2), 1))),
        "3-fold on z, a 2-fold leaning towards +y (T of RELION and cryoSPARC, Scipion's Tz3)",
    ),
    "Tz3r": Setting(((3, _Z), (2, (0, -sqrt(2), 1))), "3-fold on z, a 2-fold leaning towards -y (Scipion's Tz3r)"),
    "T222": Setting(((2, _Z), (3, (1, 1, 1))), "2-folds on x, y and z (Scipion's T222)"),
    "O": Setting(((4, _Z), (3, (1, 1, 1))), "4-folds on x, y and z (all programs)"),
    "I1": Setting(
        ((2, _Z), (5, (0, 1, _GOLDEN))),
        "2-folds on x, y and z, the 5-folds nearest z in the yz plane (I1 of RELION and cryoSPARC, Scipion's I222)",
    ),
    "I2": Setting(
        ((2, _Z), (5, (1, 0, _GOLDEN))),
        "2-folds on x, y and z, the 5-folds nearest z in the xz plane "
        "(RELION's I and I2, cryoSPARC's I2, Scipion's I222r)",
    ),
    "I3": Setting(
        ((5, _Z), (2, (-1, 0, _GOLDEN))),
        "5-fold on z, 2-fold on y, the next 5-fold towards -x (RELION's I3, Scipion's In25)",
    ),
    "I4": Setting(
        ((5, _Z), (2, (1, 0, _GOLDEN))),
        "5-fold on z, 2-fold on y, the next 5-fold towards +x (RELION's I4, Scipion's In25r)",
    ),
    "I2n3": Setting(((3, _Z), (5, (0, _LEAN, 1))), "3-fold on z, 2-fold on x, a 5-fold towards +y (Scipion's I2n3)"),
    "I2n3r": Setting(((3, _Z), (5, (0, -_LEAN, 1))), "3-fold on z, 2-fold on x, a 5-fold towards -y (Scipion's I2n3r)"),
    "I2n5": Setting(
        ((5, _Z), (2, (0, 1, _GOLDEN))), "5-fold on z, 2-fold on x, the next 5-fold towards +y (Scipion's I2n5)"
    ),
    "I2n5r": Setting(
        ((5, _Z), (2, (0, -1, _GOLDEN))), "5-fold on z, 2-fold on x, the next 5-fold towards -y (Scipion's I2n5r)"
    ),
}

ALIASES = {"I": "I2", "I222": "I1", "I222r": "I2", "In25": "I3", "In25r": "I4", "Tz3": "T"}
