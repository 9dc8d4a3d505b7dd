"""cryoSPARC's .cs files as fields by name, joined with their passthrough files."""

from __future__ import annotations

import logging
import os
import re
import tokenize
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from symstat.errors import InputError
from symstat.io import limits
from symstat.io.cs_stream import STREAM_MAGIC, read_stream
from symstat.io.files import open_input

log = logging.getLogger(__name__)

NUMPY_MAGIC = b"\x93NUMPY"
# NumPy's default is too small for the field list of a job with many classes.
_LARGEST_HEADER_BYTES = 1 << 20
_HEADER_FAULTS = (ValueError, TypeError, SyntaxError, LookupError, OverflowError, RecursionError, tokenize.TokenError)


@dataclass(frozen=True)
class _Part:
    path: Path
    records: np.ndarray
    rows: np.ndarray | slice


class Dataset:
    """The rows of a main file. A field comes from that file if it is there, else from the first passthrough."""

    def __init__(self, path: Path, passthrough: Path | None) -> None:
        self.path = path
        main = _Part(path, _records(path), slice(None))
        self.count = len(main.records)
        joined = [_join(main, passthrough)] if passthrough else []
        joined += _join_usual_passthroughs(main, joined)
        self.main_fields = main.records.dtype.names or ()
        self.has_passthrough = bool(joined)
        self.paths = [part.path for part in (main, *joined)]
        self._homes: dict[str, _Part] = {}
        for part in (main, *joined):
            self._homes.update({name: part for name in part.records.dtype.names or () if name not in self._homes})

    @property
    def fields(self) -> list[str]:
        return list(self._homes)

    def __contains__(self, name: str) -> bool:
        return name in self._homes

    def shape(self, name: str) -> tuple[int, ...]:
        """Of one row's value."""
        return self._homes[name].records.dtype[name].shape

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        part = self._homes[name]
        return np.array(part.records[name][rows if isinstance(part.rows, slice) else part.rows[rows]])

    def numbers(self, name: str, *shape: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.values(name, "biuf", *shape).astype(float)

    def values(self, name: str, kinds: str, *shape: int) -> np.ndarray:
        """A field whose NumPy kind is one of `kinds`, with the given shape in each row."""
        if name not in self:
            raise InputError(f"{self.path} has no field {name}. Give its passthrough file, or export the particles.")
        part = self._homes[name]
        values = part.records[name]
        if values.dtype.kind not in kinds or values.shape[1:] != shape:
            raise InputError(
                f"{part.path}: the field {name} has the type {part.records.dtype[name]}, which cryoSPARC does not "
                "write. Export the particles again."
            )
        return np.array(values[part.rows])


def _records(path: Path) -> np.ndarray:
    with open_input(path) as file:
        start = file.read(len(NUMPY_MAGIC))
        file.seek(0)
        if start[1:] == STREAM_MAGIC[1:]:
            return read_stream(path, file)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy remarks on headers written by Python 2, as cryoSPARC 2's are
                oldest = np.lib.format.read_magic(file) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if oldest else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(file, max_header_size=_LARGEST_HEADER_BYTES)  # type: ignore[call-arg]
        except _HEADER_FAULTS:
            raise InputError(f"{path} is not a cryoSPARC .cs file, or its header is damaged. Copy it again.") from None
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled Python objects, which are never loaded. Save it with cryosparc-tools, which "
                "writes text at a fixed width."
            )
        if not dtype.names or not dtype.itemsize or len(shape) != 1 or shape[0] < 0:
            raise InputError(f"{path} is a NumPy array but no table of particles. Give a cryoSPARC particles.cs file.")
        limits.check_row_count(path, shape[0])
        offset = file.tell()
        stored_bytes = os.fstat(file.fileno()).st_size - offset
        if stored_bytes != shape[0] * dtype.itemsize:
            whole_rows = stored_bytes // dtype.itemsize
            cause = f"truncated in row {whole_rows + 1}" if whole_rows < shape[0] else "longer than its header says"
            raise InputError(f"{path} should have {shape[0]} rows, but is {cause}. Copy it again.")
        # Mapped, so that the many fields that are not needed cost no memory.
        return np.memmap(file, dtype, "r", offset, shape)


def _uids(path: Path, records: np.ndarray) -> np.ndarray:
    if "uid" not in (records.dtype.names or ()) or records.dtype["uid"].kind not in "iu":
        raise InputError(f"{path} has no uid field, on which a passthrough file is joined. Export the particles again.")
    return np.array(records["uid"], np.uint64)


def _join(main: _Part, path: Path) -> _Part:
    records = _records(path)
    wanted = _uids(main.path, main.records)
    distinct, first_rows, counts = np.unique(_uids(path, records), return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{path} has the uid {distinct[counts.argmax()]} more than once. Export the particles again.")
    places = np.searchsorted(distinct, wanted).clip(max=len(distinct) - 1)
    found = distinct[places] == wanted
    if not found.all():
        row = found.argmin()
        raise InputError(
            f"{main.path}, row {row + 1}: the uid {wanted[row]} is not in {path}. Give the passthrough file of the "
            "same job and class."
        )
    return _Part(path, records, first_rows[places])


def _join_usual_passthroughs(main: _Part, given: list[_Part]) -> list[_Part]:
    """All that go with the main file by name. Beside one that was given, only those that add a field."""
    known, found = {name for part in (main, *given) for name in part.records.dtype.names or ()}, []
    for candidate in sorted(main.path.parent.glob("*passthrough*.cs")):
        if _belong_together(main.path.stem, candidate.stem):
            try:
                part = _join(main, candidate)
            except InputError as error:
                # Without it the CTF may be lacking, and the particles would then be misread as having none.
                if not {"blob/path", "ctf/df1_A"} <= known:
                    raise
                if not given:
                    log.warning("The passthrough file %s is not used: %s", candidate.name, error)
            else:
                if not given or not set(part.records.dtype.names or ()) <= known:
                    log.info("Joined the passthrough file %s.", candidate)
                    known.update(part.records.dtype.names or ())
                    found.append(part)
    return found


def _belong_together(main: str, passthrough: str) -> bool:
    """J24_005_particles goes with J24_passthrough_particles, and particles with particles_passthrough."""
    if "passthrough" in main:
        return False
    if [word for word in passthrough.split("_") if word != "passthrough"] in (
        main.split("_"),
        *([*main.split("_"), group] for group in ("blob", "ctf", "location")),
    ):
        return True
    job, other_job = (re.findall(r"(?:^|_)J(\d+)_", name)[:1] for name in (main, passthrough))
    subset, other_subset = (
        re.findall(r"(class|split|cluster|series|component)_0*(\d+)", name) for name in (main, passthrough)
    )
    output, other_output = (
        re.findall(r"particles_(selected|excluded|rejected|unused)", n) for n in (main, passthrough)
    )
    return bool(job) and "particles" in passthrough and (job, subset, output) == (other_job, other_subset, other_output)
