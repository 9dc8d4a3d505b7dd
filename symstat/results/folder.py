"""What a job returns, and its form on disk. docs/formats.md describes the files."""

from __future__ import annotations

import json
import logging
import re
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Callable, Iterator

import mrcfile
import numpy as np

from symstat import __version__
from symstat.errors import InputError
from symstat.execution.destination import SUMMARY
from symstat.io import Particles, write_map, write_stack
from symstat.io.cs_writing import changed_records, write_cryosparc
from symstat.io.labels import IMAGE_NAME
from symstat.io.writing import Changes, write_in_parts
from symstat.results.full_size import ParticleBox, write_full_size
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
REPORT, ARRAYS = "report.html", "arrays.npz"
FIT = "fit.star"  # particles.star without the unfit particles, if there are any
_NOT_INDEPENDENT = "Not an independent half map: no gold-standard FSC"
_FOR_REFINEMENT = re.compile(r"(asymmetric\d*|state\d+|standard|standard_mask|mask|map|conformation\d+)\.mrc")


@dataclass(frozen=True)
class Table:
    """Particles with the poses, origins and columns that a job changed. With a `stack`, their images are those with
    these numbers in that file of the result."""

    particles: Particles
    poses: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    origins_angstrom: np.ndarray | None = None
    stack: tuple[str, np.ndarray] | None = None

    def take(self, rows: np.ndarray) -> Table:
        columns = {label: values[rows] for label, values in self.columns.items()}
        origins = None if self.origins_angstrom is None else self.origins_angstrom[rows]
        return Table(self.particles.take(rows), self.poses[rows], columns, origins)

    def as_changes(self, out: Path) -> Changes:
        """`out` is the result folder as the user named it, from which RELION will look for a stack."""
        columns = dict(self.columns)
        if self.stack is not None:
            columns[IMAGE_NAME] = np.char.add(np.char.mod("%06d@", self.stack[1]), str(out / self.stack[0]))
        return Changes(self.particles, self.poses, self.origins_angstrom, columns)


@dataclass
class Result:
    """All is keyed by file name. An image named .mrcs is a stack, any other a map; each has the working pixel size
    unless `pixel_sizes_angstrom` gives one. `long_tables` come in parts, and `files` lie finished in the work folder.
    """

    job: str
    summary: dict[str, Any]
    tables: dict[str, Table]
    arrays: dict[str, np.ndarray]
    images: dict[str, np.ndarray] = field(default_factory=dict)
    pixel_sizes_angstrom: dict[str, float] = field(default_factory=dict)
    long_tables: dict[str, Callable[[], Iterator[Table]]] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)
    texts: dict[str, bytes] = field(default_factory=dict)
    particle_box: ParticleBox | None = None

    def on_particle_box(self) -> dict[str, str]:
        """The maps that the next program takes, by the name that each has on the particles' box."""
        wanted = [name for name in self.images if self.particle_box and _FOR_REFINEMENT.fullmatch(name)]
        return {name.replace(".mrc", "_full.mrc"): name for name in wanted}

    def _for_cryosparc(self) -> dict[str, Callable[[], Iterator[np.ndarray]]]:
        """Each table of a .cs input, and each state of the expanded one, by name."""
        found: dict[str, Callable[[], Iterator[np.ndarray]]] = {
            name.replace(".star", ".cs"): partial(_records_of, table)
            for name, table in self.tables.items()
            if table.particles.dataset is not None
        }
        if found and "subunits.star" in self.long_tables:
            states = np.unique(self.arrays["states"][self.arrays["states"] > 0]).tolist()
            parts, order = self.long_tables["subunits.star"], self.arrays["states"].shape[1]
            found.update({f"state{state}.cs": partial(_records_in_state, parts, order, state) for state in states})
        return found

    def warn(self, sentence: str) -> None:
        self.summary.setdefault("warnings", []).append(sentence)
        log.warning("%s", sentence)

    def save_for_refinement(self, folder: Path, out: Path | None = None) -> None:
        """The particle files and the maps on their box. `out` is where the folder will be in the end."""
        for name, table in self.tables.items():
            write_in_parts(folder / name, [table.as_changes(out or folder)])
        for name, parts in self.long_tables.items():
            write_in_parts(folder / name, (part.as_changes(out or folder) for part in parts()), rewrite=True)
        for name, records in self._for_cryosparc().items():
            write_cryosparc(folder / name, records())
        for full, name in self.on_particle_box().items():
            assert self.particle_box is not None
            pixel = self.summary["pixel_size_angstrom"]
            write_full_size(folder / full, self.images[name], pixel, self.particle_box, "mask" in name)

    def save_for_report(self, folder: Path) -> None:
        """All other files, so that the report can be drawn while those are written."""
        for name, image in self.images.items():
            pixel = self.pixel_sizes_angstrom.get(name, self.summary["pixel_size_angstrom"])
            if name.endswith(".mrcs"):
                write_stack(folder / name, image, pixel)
            else:
                write_map(folder / name, image, pixel, note=_NOT_INDEPENDENT if name.startswith("half") else "")
        for name, path in self.files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            path.replace(folder / name)
        for name, content in self.texts.items():
            (folder / name).write_bytes(content)
        np.savez(folder / ARRAYS, **self.arrays)
        files = [*self.tables, *self.long_tables, *self.images, *self.on_particle_box(), *self.files, *self.texts]
        files += [ARRAYS, REPORT, *(name + ending for name in self._for_cryosparc() for ending in ("", "g"))]
        (folder / SUMMARY).write_text(summary_text(self.job, files, self.summary), encoding="utf-8")


def difference_name(state: int) -> str:
    """The file of what that state has over state 1."""
    return f"difference{state if state > 2 else ''}.mrc"


def motion_name(step: int, mode: int = 1) -> str:
    """The file of a step along the first or the second mode of a motion."""
    return f"{'second_' if mode > 1 else ''}motion{step}.mrc"


def name_at_site(name: str, site: int) -> str:
    """The name that a file or an array of `subunits` has for that site."""
    if site == 1:
        return name
    return f"subunits{site}.star" if name == "subunits.star" else f"site{site}_{name}"


def _records_of(table: Table) -> Iterator[np.ndarray]:
    yield changed_records(table.as_changes(Path()))


def _records_in_state(parts: Callable[[], Iterator[Table]], order: int, state: int) -> Iterator[np.ndarray]:
    for part in parts():
        rows = np.flatnonzero(part.columns["rlnClassNumber"] == state)
        if len(rows):
            yield changed_records(part.take(rows).as_changes(Path()), rows % order)


def summary_text(job: str, files: list[str], summary: dict[str, Any]) -> str:
    head = {"format_version": FORMAT_VERSION, "symstat_version": __version__, "job": job}
    return as_json({**head, "files": sorted([*files, SUMMARY]), **summary})


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=1, allow_nan=False, default=lambda value: value.tolist()) + "\n"


class StoredResult:
    """A result folder, opened for reading. Arrays and images load when asked for."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)
        try:
            self.summary: dict[str, Any] = json.loads((self.folder / SUMMARY).read_text(encoding="utf-8"))
            version, self.job = self.summary["format_version"], self.summary["job"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder} is not a symstat result: it has no readable {SUMMARY}.") from error
        if version > FORMAT_VERSION:
            raise InputError(f"{self.folder} has format {version}, from a later symstat. Upgrade symstat to open it.")

    @property
    def group(self) -> PointGroup:
        return PointGroup.parse(self.summary["symmetry"])

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        with np.load(self.folder / ARRAYS, allow_pickle=False) as stored:
            return dict(stored)

    def image(self, name: str) -> np.ndarray:
        """A map or a stack, always with three axes."""
        data = mrcfile.read(self.folder / name)
        return data.reshape(-1, *data.shape[-2:])


class StoredSite(StoredResult):
    """A further site of `subunits`, under the names of the first."""

    def __init__(self, result: StoredResult, number: int) -> None:
        self.folder, self.job, self._result, self._number = result.folder, result.job, result, number
        self.summary = {**result.summary, **result.summary["further_sites"][number - 2]}

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        stored, start = self._result.arrays, name_at_site("", self._number)
        return {**stored, **{name[len(start) :]: own for name, own in stored.items() if name.startswith(start)}}

    def image(self, name: str) -> np.ndarray:
        return super().image(name if name == "symmetric.mrc" else name_at_site(name, self._number))
