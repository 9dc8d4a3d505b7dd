"""What the report says of `explore`: the kind, and then all that the job which answers it would say."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import BOXES, KNOWN_SITE, PANELS, before_search
from symstat.report.presentation import Presentation, presentation_of

_KINDS = {
    "none": "Nothing asymmetric was found: no compact feature, no ordered structure and no subunit states.",
    "variation": "The particles vary, but have no compact feature, no ordered structure and no subunit states.",
    "conformations": "The particles are in several conformations, each of which is symmetric.",
    "feature": "The particles carry one compact feature.",
    "structure": "The particles are one ordered structure of lower symmetry.",
    "states": "Each subunit has a state of its own.",
}


def _own(summary: dict[str, Any]) -> tuple[Presentation, dict[str, Any]]:
    as_job = {**summary, "job": summary["answered_by"], "parameters": summary["answer_parameters"]}
    return presentation_of(as_job), as_job


def _verdict(summary: dict[str, Any]) -> str:
    presentation, as_job = _own(summary)
    return f"{_KINDS[summary['kind']]}\n{presentation.verdict(as_job)}"


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    if summary["fitting_symmetry"]:
        return before_search(summary, parameters)
    presentation, as_job = _own(summary)
    return [
        "Models of a compact feature, of an ordered structure and of subunit states were tried, each at a third of the "
        f"significance {parameters['significance']:.3g}, and compared on unseen particles.",
        *presentation.methods(as_job, as_job["parameters"]),
    ]


def _figures(summary: dict[str, Any]) -> list[str]:
    if summary["fitting_symmetry"]:
        return ["unit", "sphere"]
    presentation, as_job = _own(summary)
    names = [name for name in presentation.figures(as_job) if name != "gallery"]
    place = int(summary["kind"] in ("states", "variation"))
    return [*names[:place], "gallery", *names[place:]]


def _captions(summary: dict[str, Any]) -> dict[str, str]:
    if summary["fitting_symmetry"]:
        return {}
    presentation, as_job = _own(summary)
    gallery = (
        f"Each strip is one view, with each particle turned so that a subunit in the rarer state, if it has one, lies "
        f"on the site. {PANELS} {BOXES} {KNOWN_SITE}"
        if summary["kind"] == "states"
        else f"Each strip is one view of the particle. {PANELS} Nothing is marked, as nothing was found."
    )
    return {"gallery": gallery, **presentation.captions(as_job)}


def _off_page(summary: dict[str, Any]) -> list[str]:
    presentation, as_job = _own(summary)
    return presentation.off_page(as_job)


def _explanation(summary: dict[str, Any]) -> str:
    if summary["fitting_symmetry"]:
        return ""
    presentation, as_job = _own(summary)
    return f"{presentation.explanation(as_job)} The job {summary['answered_by']} has further choices for this kind."


PRESENTATION = Presentation(
    "Search for any asymmetry", _verdict, _methods, _figures, _off_page, _captions, _explanation
)
