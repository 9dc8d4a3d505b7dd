"""How a job's result is put into words and figures. Nothing here loads matplotlib."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any, Callable, Dict

from symstat.jobs import job_named

Summary = Dict[str, Any]


@dataclass(frozen=True)
class Presentation:
    """`verdict` has the answer on its first line, and `methods` gives sentences from the summary and its parameters.

    `figures` are names from the catalogue, the most telling first. Those `off_page` are left out of the report, where
    they could pass for a finding. `captions` replace the catalogue's. The `explanation` stands under the answer.
    """

    title: str
    verdict: Callable[[Summary], str]
    methods: Callable[[Summary, Summary], list[str]] = lambda *_: []
    figures: Callable[[Summary], list[str]] = lambda _: []
    off_page: Callable[[Summary], list[str]] = lambda _: []
    captions: Callable[[Summary], dict[str, str]] = lambda _: {}
    explanation: Callable[[Summary], str] = lambda _: ""
    under_wrong_symmetry: str = "No feature was looked for"
    boxes_are_evidence: bool = False


def presentation_of(summary: Summary) -> Presentation:
    """That of `symstat.report.jobs.NAME`. A job without one gets a page with its summary's `answer`."""
    job = job_named(summary["job"])
    home = f"symstat.report.jobs.{job.name}"
    try:
        return importlib.import_module(home).PRESENTATION
    except ModuleNotFoundError as error:
        if error.name != home:
            raise
    return Presentation(job.purpose.capitalize(), lambda own: own["answer"])
