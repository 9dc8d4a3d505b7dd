"""Where the pixels lie in MRC and SPIDER files.

mrcfile supplies the layout of the MRC header. Its file objects are not used for reading: they reject sloppy headers or
warn through a filter that all threads share, and they hold a whole stack in memory or in a map.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from symstat.errors import InputError
from symstat.io.files import open_input

HEADER_BYTES = HEADER_DTYPE.itemsize
FOUR_BIT = "4 bits"
_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2", 101: FOUR_BIT}
_MRC_OTHER_MODES = {3: "complex", 4: "complex", 16: "colour"}
_MRC_STAMPS = {"<": (b"\x44\x44", b"\x44\x41"), ">": (b"\x11\x11",)}
_IMOD_STAMP, _IMOD_STAMP_OFFSET = 1146047817, 152
_LONGEST_SIDE = 1 << 16


class Layout(NamedTuple):
    """`sections` of `height` rows by `width` pixels, the first at `offset_bytes`, with `gap_bytes` between."""

    width: int
    height: int
    sections: int
    pixel_type: str  # a NumPy type with its byte order, or FOUR_BIT
    offset_bytes: int
    gap_bytes: int = 0
    oddity: str = ""  # a departure from the standard that does not stop the file from being read

    @property
    def section_bytes(self) -> int:
        if self.pixel_type == FOUR_BIT:
            return self.height * ((self.width + 1) // 2)
        return self.height * self.width * np.dtype(self.pixel_type).itemsize

    @property
    def stride_bytes(self) -> int:
        return self.section_bytes + self.gap_bytes

    def span_bytes(self, sections: int) -> int:
        return sections * self.stride_bytes - self.gap_bytes

    def pixels(self, raw: bytes | memoryview, sections: int) -> np.ndarray:
        """(sections, height, width) values, of the file's own type, from the bytes that those sections span."""
        stored: np.ndarray = np.ndarray((sections, self.section_bytes), np.uint8, raw, strides=(self.stride_bytes, 1))
        if self.pixel_type == FOUR_BIT:
            nibbles = np.stack([stored & 15, stored >> 4], axis=-1)
            return nibbles.reshape(sections, self.height, -1)[:, :, : self.width]
        return stored.view(self.pixel_type).reshape(sections, self.height, self.width)


def read_stack_layout(path: Path) -> Layout:
    """The layout of a file that is known to hold all that its header promises."""
    with open_input(path) as file:
        start, size = file.read(HEADER_BYTES), os.fstat(file.fileno()).st_size
    layout = parse_layout(path, start)
    expected = layout.offset_bytes + layout.span_bytes(layout.sections)
    if size < expected:
        whole = max(size - layout.offset_bytes + layout.gap_bytes, 0) // layout.stride_bytes
        raise InputError(
            f"{path} is truncated: it holds {whole} of its {layout.sections} images. Copy or extract it again."
        )
    return layout._replace(oddity="more bytes than the header accounts for") if size > expected else layout


def parse_layout(path: Path, start: bytes) -> Layout:
    if len(start) < HEADER_BYTES:
        raise InputError(f"{path} is truncated: it has {len(start)} bytes, less than a header. Copy it again.")
    layout = _spider_layout(path, start) or _mrc_layout(path, start)
    if layout is None:
        raise InputError(
            f"{path} is not an uncompressed MRC or SPIDER file, or its header is damaged. Convert it to MRC, or copy "
            "it again."
        )
    return layout


def mrc_header(start: bytes) -> np.void | None:
    """The header in whichever byte order makes sense of it. The machine stamp is too often wrong to decide alone."""
    for order in "><" if start[212:214] in _MRC_STAMPS[">"] else "<>":
        header = np.frombuffer(start, HEADER_DTYPE.newbyteorder(order), 1)[0]  # type: ignore[call-overload]
        known_mode = header["mode"] in _MRC_TYPES or header["mode"] in _MRC_OTHER_MODES
        sides = 0 < header["nx"] < _LONGEST_SIDE and 0 < header["ny"] < _LONGEST_SIDE
        if known_mode and sides and header["nz"] >= 0 and header["nsymbt"] >= 0:
            return header
    return None


def _mrc_layout(path: Path, start: bytes) -> Layout | None:
    header = mrc_header(start)
    if header is None:
        return None
    mode, order = int(header["mode"]), header.dtype["mode"].str[0]
    if mode in _MRC_OTHER_MODES:
        raise InputError(
            f"{path} holds {_MRC_OTHER_MODES[mode]} values (MRC mode {mode}). Give real-space grey values."
        )
    pixel_type = _MRC_TYPES[mode]
    if mode == 0:
        # The standard makes bytes signed. IMOD flags its unsigned ones, and others give them away by their maximum.
        stamp, flags = np.frombuffer(start, f"{order}i4", 2, _IMOD_STAMP_OFFSET)
        unsigned = not flags & 1 if stamp == _IMOD_STAMP else header["dmin"] >= 0 and 127 < header["dmax"] <= 255
        pixel_type = "u1" if unsigned else "i1"
    standard = start[208:212] == b"MAP " and start[212:214] in _MRC_STAMPS[order]
    return Layout(
        width=int(header["nx"]),
        height=int(header["ny"]),
        sections=int(header["nz"]),
        pixel_type=pixel_type if pixel_type == FOUR_BIT else order + pixel_type,
        offset_bytes=HEADER_BYTES + int(header["nsymbt"]),
        oddity="" if standard else "a wrong MAP id or machine stamp",
    )


def _spider_layout(path: Path, start: bytes) -> Layout | None:
    for order in "<>":
        words = np.frombuffer(start, f"{order}f4", 26)[[0, 1, 4, 11, 12, 21, 22, 23, 25]].tolist()
        if not all(word.is_integer() for word in words):
            continue
        slices, height, form, width, records, header_bytes, record_bytes, stacked, images = map(int, words)
        if form not in (1, 3) or min(slices, height, width, records) < 1:
            continue
        if record_bytes != 4 * width or header_bytes != records * record_bytes:
            continue
        if stacked < 0 or (stacked and slices > 1):
            raise InputError(f"{path} is an indexed SPIDER stack or a stack of volumes. Convert it to an MRC stack.")
        if stacked:  # the stack has a header, and so has each image
            return Layout(width, height, max(images, 0), f"{order}f4", 2 * header_bytes, header_bytes)
        return Layout(width, height, slices, f"{order}f4", header_bytes)
    return None
