"""The list of the jobs, which the command line, the runner and the report all read.

The job NAME is the function NAME of the module `symstat.jobs.NAME`, which loads only when it runs.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Callable

from symstat import options
from symstat.errors import InputError

if TYPE_CHECKING:
    from symstat.results.folder import Result


@dataclass(frozen=True)
class Job:
    """`every_row` counts the rows of a symmetry-expanded file, not its images. A job that `prints` needs no folder.

    One that `goes_on` keeps the mates of its input, which may be an earlier result; it then gets that as `earlier`.
    """

    name: str
    options: type[options.JobOptions]
    purpose: str
    every_row: bool = False
    prints: bool = False
    example: str = "--sym C4 --out result"
    goes_on: bool = False

    @property
    def reads_images(self) -> bool:
        return issubclass(self.options, (options.ImageOptions, options.RefineOptions))

    @property
    def run(self) -> Callable[..., Result]:
        """Takes the workspace, the particles, their stacks if it reads images, the group and the options."""
        return getattr(importlib.import_module(f"{__name__}.{self.name}"), self.name)


JOBS = [
    Job(
        "explore",
        options.ExploreOptions,
        "start here: find which kind of asymmetry there is, and give that job's answer",
        example="--sym I2 --out explored",
    ),
    Job(
        "align",
        options.AlignOptions,
        "find the point group of particles refined in C1, and put them on its standard axes",
        example="--out aligned",
    ),
    Job(
        "stats",
        options.StatsOptions,
        "mean and variance of the orientations under the symmetry",
        every_row=True,
        prints=True,
        example="--sym D2 --space rotation --json",
    ),
    Job(
        "cluster",
        options.ClusterOptions,
        "cluster the orientations under the symmetry",
        example="--sym I2 --clusters 10 --out views",
    ),
    Job(
        "classify",
        options.ClassifyOptions,
        "class averages that show an asymmetric feature",
        example="--sym I2 --out classes",
    ),
    Job(
        "locate",
        options.LocateOptions,
        "test for an asymmetric feature, find its site and each particle's true pose",
        example="--sym I2 --min-probability 0.9 --out located",
    ),
    Job(
        "relax",
        options.RelaxOptions,
        "test the whole particle for a lower symmetry, name it, and find each true pose",
        example="--sym D7 --out relaxed",
    ),
    Job(
        "subunits",
        options.SubunitsOptions,
        "give each subunit a state, count them, and test if neighbours agree",
        example="--sym C3 --count 1,2 --extract --out states",
    ),
    Job(
        "refine",
        options.RefineOptions,
        "refine the poses and mates in independent halves, and make the sharpened map",
        every_row=True,
        example="--sym C1 --relax C6 --out refined\n  symstat refine explored --out refined",
        goes_on=True,
    ),
]


def job_named(name: str) -> Job:
    for job in JOBS:
        if job.name == name:
            return job
    raise InputError(f"A result of {name} has no verdict, figures or report.")


def job_of(given: Any) -> Job:
    """The job that some options belong to."""
    for job in JOBS:
        if isinstance(given, job.options):
            return job
    raise InputError(f"{type(given).__name__} names no job. Give the options of {', '.join(job.name for job in JOBS)}.")
