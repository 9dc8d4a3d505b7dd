"""The particle files of other programs, which are refused with the way to convert them."""

from __future__ import annotations

import re
from pathlib import Path

from symstat.errors import InputError

SNIFFED_BYTES = 20000
_BY_SCIPION = "Import it with Scipion's 'import particles', and run symstat's protocols on that set."
_BY_CISTEM = "Export the refinement package from cisTEM in RELION's format, and give that STAR file."
# The first line that fits names the format: its endings, a pattern of its start, and the remedy.
_FORMATS = (
    ("a cisTEM", (".cistem",), rb"^_cisTEM(Angle|PositionInStack)", _BY_CISTEM),
    (
        "a Frealign or cisTEM",
        (".par",),
        rb"^C\s+PSI\s+THETA\s+PHI",
        "Convert it with pyem's par2star.py, and give that STAR file.",
    ),
    (
        "an M",
        (".species", ".population"),
        rb"^_wrp(Angle|Coordinate)",
        "Extract the particles with Warp, which writes a STAR file for RELION, and give that.",
    ),
    ("an Xmipp", (".xmd",), rb"^# XMIPP_STAR|^\s*_angleRot\b", _BY_SCIPION),
    (
        "an EMAN2",
        (".lst", ".hdf"),
        rb"\A#LS[XT]|\"xform\.projection\"",
        "Convert it with e2refinetorelion3d.py. " + _BY_SCIPION,
    ),
    (
        "a Scipion or cisTEM database, not a",
        (".sqlite", ".db"),
        rb"\ASQLite format 3",
        "In Scipion, run symstat's protocols on the set. From cisTEM, export the package in RELION's format.",
    ),
)


def refuse_foreign(path: Path, start: bytes) -> None:
    """From the first bytes of a file that is not cryoSPARC's."""
    if b"_rlnAngleRot" not in start:
        for name, endings, pattern, remedy in _FORMATS:
            if path.suffix.lower() in endings or re.search(pattern, start, re.MULTILINE):
                raise InputError(f"{path} is {name} particle file. Only RELION's and cryoSPARC's are read. {remedy}")
