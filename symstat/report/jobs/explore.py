"""What the report says of `explore`: the kind, and then all that the job which answers it would say."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import BOXES, KNOWN_SITE, PANELS, before_search
from symstat.report.presentation import Presentation, presentation_of
from symstat.report.search_words import KINDS
from symstat.report.words import fit_file, frame_moved, only_aligned

_KINDS = {
    "none": "Nothing asymmetric was found: no compact feature, no ordered structure and no subunit states.",
    "variation": "The particles vary, but have no compact feature, no ordered structure and no subunit states.",
    "feature": "The particles carry one compact feature.",
    "structure": "The particles are one ordered structure of lower symmetry.",
    "states": "Each subunit has a state of its own.",
    "motion": "Each subunit moves along a path.",
}


def _own(summary: dict[str, Any]) -> tuple[Presentation, dict[str, Any]]:
    as_job = {**summary, "job": summary["answered_by"], "parameters": summary["answer_parameters"]}
    return presentation_of(as_job), as_job


def _verdict(summary: dict[str, Any]) -> str:
    presentation, as_job = _own(summary)
    if only_aligned(summary):
        return f"{presentation.verdict(as_job)}\nWith no symmetry to break, no asymmetry was looked for."
    return f"{_kind(summary)}\n{presentation.verdict(as_job)}"


def _kind(summary: dict[str, Any]) -> str:
    kind, count = summary["kind"], len(summary.get("conformations", ()))
    if kind == "conformations":
        return (
            f"The particles are in {count} conformations, each fully symmetric. No compact feature, ordered asymmetric "
            "structure or subunit states were found in them."
        )
    words = "The subunits vary at one site." if summary.get("form") == "undecided" else _KINDS[kind]
    return f"{words} The particles are also in {count} symmetric conformations." if count else words


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    if summary["fitting_symmetry"]:
        return before_search(summary, parameters)
    presentation, as_job = _own(summary)
    own = presentation.methods(as_job, as_job["parameters"])
    if only_aligned(summary):
        return own
    if "models" not in summary:
        return [
            f"The searches ran in turn until one answered, each at a third of {parameters['significance']:.3g}.",
            *own,
        ]
    skipped = [words for name, words in KINDS.items() if all(row["kind"] != name for row in summary["models"])]
    if skipped and summary["kind"] in KINDS:
        own.append(f"No model of {' or '.join(skipped)} was fitted, as the best one left no room for it.")
    return own


def _figures(summary: dict[str, Any]) -> list[str]:
    if summary["fitting_symmetry"]:
        return ["unit", "sphere"]
    presentation, as_job = _own(summary)
    if only_aligned(summary):
        return presentation.figures(as_job)
    names = [name for name in presentation.figures(as_job) if name != "gallery"]
    place = int(summary["kind"] in ("states", "motion", "variation"))
    return [*names[:place], "gallery", *names[place:], *(["candidates"] if summary.get("candidates") else [])]


def _captions(summary: dict[str, Any]) -> dict[str, str]:
    if summary["fitting_symmetry"]:
        return {}
    presentation, as_job = _own(summary)
    gallery = (
        f"Each strip is one view, with each particle turned so that a subunit in the rarer state, if it has one, lies "
        f"on the site. {PANELS} {BOXES} {KNOWN_SITE}"
        if summary["kind"] == "states"
        else f"Each strip is one view of the particle. {PANELS} {KNOWN_SITE}"
        if summary.get("motion")
        else f"Each strip is one view of the particle. {PANELS} Nothing is marked, as nothing asymmetric was found."
    )
    return {"gallery": gallery, **presentation.captions(as_job)}


def _off_page(summary: dict[str, Any]) -> list[str]:
    presentation, as_job = _own(summary)
    return presentation.off_page(as_job)


def _explanation(summary: dict[str, Any]) -> str:
    if summary["fitting_symmetry"]:
        return ""
    presentation, as_job = _own(summary)
    if only_aligned(summary):
        return presentation.explanation(as_job)
    if summary["kind"] == "conformations":
        return (
            "A refinement averages all conformations into one map. Here the particles were sorted into them, and each "
            "image was searched for asymmetry against its own conformation's map."
        )
    text = f"{presentation.explanation(as_job)} The job {summary['answered_by']} has further choices for this kind"
    if "candidates" in summary and frame_moved(summary):  # the input itself is not on the axes
        return f"{text}; give it {fit_file(summary)} with {summary['symmetry']}."
    return f"{text}."


PRESENTATION = Presentation(
    "Search for any asymmetry",
    _verdict,
    _methods,
    _figures,
    _off_page,
    _captions,
    _explanation,
    under_wrong_symmetry="No asymmetry was looked for",
)
