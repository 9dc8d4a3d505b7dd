"""A result as RELION's programs see it: the folders, the particles that go on, and the form of a command."""

from __future__ import annotations

import os
import re
import shlex
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np

from symstat.io import Particles
from symstat.io.writing import stack_root
from symstat.results.folder import FIT, Result, Table


class Step(NamedTuple):
    words: str
    commands: list[str]


@dataclass(frozen=True)
class RelionProject:
    """`particles` are the job's input, and `folder` is where the result will lie. Both `root` and it are absolute."""

    result: Result
    particles: Particles
    folder: Path
    root: Path

    @classmethod
    def of(cls, result: Result, particles: Particles, out: Path) -> RelionProject:
        return cls(result, particles, out.absolute(), stack_root(particles) or Path.cwd())

    @property
    def out(self) -> Path:
        """The result's folder. RELION hands paths to a shell unquoted, so one with signs is reached through a link."""
        plain = re.fullmatch(r"[\w/.+-]+", str(self.folder))
        return self.folder if plain else Path(f"symstat_{zlib.crc32(os.fsencode(self.folder)):08x}")

    @property
    def work(self) -> Path:
        """The folder for RELION's jobs."""
        return self.out.with_name(f"{self.out.name}_relion")

    @property
    def in_standard_frame(self) -> bool:
        return "standard.star" in self.result.tables

    @property
    def has_states(self) -> bool:
        return "subunits.star" in self.result.long_tables

    @property
    def symmetry(self) -> str:
        return self.result.summary["true_symmetry"] if self.in_standard_frame else "C1"

    @property
    def data(self) -> Path:
        if self.has_states:
            return self.work / "state2.star"
        if self.in_standard_frame:
            return self.out / "standard.star"
        return self.out / (FIT if FIT in self.result.tables else "particles.star")

    @property
    def reference(self) -> Path:
        name = "state2" if self.has_states else "standard" if self.in_standard_frame else "asymmetric"
        return self.out / f"{name}_full.mrc"

    @property
    def mask(self) -> Path:
        return self.out / ("standard_mask_full.mrc" if self.in_standard_frame else "mask_full.mrc")

    @property
    def site_angstrom(self) -> np.ndarray:
        """(3,) in the frame of `data`."""
        summary = self.result.summary
        place = summary["site"] if self.has_states else (summary.get("sites") or summary["regions"])[0]
        rotation = summary["standard_rotation"] if self.in_standard_frame else np.eye(3)
        return np.array(rotation) @ place["position_angstrom"]

    def data_parts(self) -> Iterator[Table]:
        """The rows of `data`, in parts of which none is empty."""
        if not self.has_states:
            yield self.result.tables[self.data.name]
            return
        for part in self.result.long_tables["subunits.star"]():
            rows = np.flatnonzero(part.columns["rlnClassNumber"] == 2)
            if len(rows):
                yield part.take(rows)

    def command(self, program: str, *options: str, **paths: Path | str) -> str:
        """`options` are our own words, and each of the `paths` follows the flag of its name."""
        files = [word for flag, path in paths.items() for word in (f"--{flag}", str(path))]
        return f"cd {shlex.quote(str(self.root))} && {' '.join(filter(None, [program, shlex.join(files), *options]))}"

    def folder_step(self, names: list[str]) -> Step:
        words, work = "Make a folder for RELION's jobs.", self.folder.with_name(f"{self.folder.name}_relion")
        commands = [shlex.join(["mkdir", "-p", *(str(work / name) for name in names)])]
        if self.out != self.folder:
            words += " RELION cannot take these paths as they are, so it gets links to them."
            for target, link in ((self.folder, self.out), (work, self.work)):
                commands.append(shlex.join(["ln", "-sfnT", str(target), str(self.root / link)]))
        return Step(words, commands)
