"""What a job returns, and its form on disk. docs/formats.md describes the files."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from symstat import __version__
from symstat.errors import InputError
from symstat.execution.destination import SUMMARY
from symstat.io import Particles, write_map, write_particles, write_stack
from symstat.symmetry import PointGroup

FORMAT_VERSION = 1
REPORT, ARRAYS = "report.html", "arrays.npz"


@dataclass(frozen=True)
class Table:
    """Particles with the poses, origins and columns that a job changed."""

    particles: Particles
    poses: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    origins_angstrom: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Table:
        columns = {label: values[rows] for label, values in self.columns.items()}
        origins = None if self.origins_angstrom is None else self.origins_angstrom[rows]
        return Table(self.particles.take(rows), self.poses[rows], columns, origins)


@dataclass
class Result:
    """`tables` and `images` are keyed by file name; an image named .mrcs is a stack, any other a map."""

    job: str
    summary: dict[str, Any]
    tables: dict[str, Table]
    arrays: dict[str, np.ndarray]
    images: dict[str, np.ndarray] = field(default_factory=dict)

    def save_tables(self, folder: Path) -> None:
        for name, table in self.tables.items():
            write_particles(
                folder / name,
                table.particles,
                poses=table.poses,
                origins_angstrom=table.origins_angstrom,
                columns=table.columns,
            )

    def save_all_but_tables(self, folder: Path) -> None:
        for name, image in self.images.items():
            write = write_stack if name.endswith(".mrcs") else write_map
            write(folder / name, image.astype(np.float32), self.summary["pixel_size_angstrom"])
        np.savez(folder / ARRAYS, **self.arrays)
        files = [*self.tables, *self.images, ARRAYS, REPORT]
        (folder / SUMMARY).write_text(summary_text(self.job, files, self.summary), encoding="utf-8")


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
