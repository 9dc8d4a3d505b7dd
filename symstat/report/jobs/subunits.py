"""What the report says of `subunits`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    SET_ASIDE,
    before_search,
    better_job,
    poses_kept,
    resolution_used,
    without_limit,
)
from symstat.report.presentation import Presentation
from symstat.report.search_words import search_methods
from symstat.report.subunit_words import details, finding, linkage_words, result_sentences, sites_of
from symstat.report.words import counted, kilodaltons, p_value, tenths

_AVERAGED = "A refinement with symmetry averages all subunits, whatever state each is in."


def _verdict(summary: dict[str, Any]) -> str:
    return "\n".join(_found(summary) if summary["detected"] else _nothing(summary))


def _nothing(summary: dict[str, Any]) -> list[str]:
    parameters, limit = summary["parameters"], summary["detection_limit_kda"]
    answer = (
        f"No subunit states or motion were detected ({p_value(summary['p_value'])}; a detection needs less than "
        f"{parameters['significance']:.3g}).{better_job(summary)}"
    )
    if limit:
        answer += (
            f" These images would have shown a compact protein of about {kilodaltons(limit)} on one subunit of every "
            "particle, or a change of like extent. Smaller or rarer changes are not ruled out."
        )
    else:
        answer += f" {without_limit(summary, 'change')}"
    if parameters["mask"] or parameters["site_angstrom"]:
        answer += f" The search was only {'within the mask' if parameters['mask'] else 'round the given site'}."
    aside = [SET_ASIDE[summary["set_aside"]]] if summary["set_aside"] in SET_ASIDE else []
    if summary["set_aside"] == "variation":
        aside = [
            f"The subunits vary near ({', '.join(tenths(summary['tried_position_angstrom']))}) Å "
            f"({p_value(summary['variation_p_value'])}), but neither between states nor along a path. That is how "
            "strain and pose errors look, so it is not counted."
        ]
    return [answer + resolution_used(summary), *aside]


def _found(summary: dict[str, Any]) -> list[str]:
    first, *further = sites_of(summary)
    if summary.get("better_job") and not further:  # a coupling from the wrong model would read as a finding
        return [finding(first) + better_job(summary)]
    lines = [finding(first) + better_job(summary), *details(first, summary["parameters"])]
    if further:
        lines[0] = f"The subunits differ at {len(further) + 1} sites. Site 1: {lines[0]}"
    for own in further:
        lines.append(" ".join([f"Site {own['number']}: {finding(own)}", *details(own, summary["parameters"])]))
    empty = [f"Nothing was detected at given site {number}." for number in summary.get("empty_sites", ())]
    return [*lines, *linkage_words(summary), *empty]


def _two_part_methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    """For stored results that list no models."""
    return [
        f"The difference between two states of a subunit was fitted to "
        f"{counted(summary['searched_particles'], 'residual image')}, by expectation-maximisation over the states of "
        "all symmetry copies at once.",
        f"It was chosen and tested on {counted(summary['tested_particles'], 'other particle')}, against decoys and "
        f"continuous variation ({p_value(summary['p_value'])}, threshold {parameters['significance']:.3g}).",
    ]


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = before_search(summary, parameters)
    if summary["fitting_symmetry"]:
        return sentences
    if parameters["mask"] or parameters["site_angstrom"]:
        sentences.append(f"The search was limited to {'a mask' if parameters['mask'] else 'a given site'}.")
    sentences += search_methods(summary, parameters) if "models" in summary else _two_part_methods(summary, parameters)
    if not summary["detected"]:
        return [*sentences, f"No states were detected, and {poses_kept(summary, 'were')}."]
    sites, fine = sites_of(summary), summary.get("patch_resolution_angstrom")
    if "form" in summary:
        sentences.append(
            "Distinct states and a continuous motion with one peak were both fitted there, and compared by their "
            f"likelihoods on {counted(summary['compared_particles'], 'unseen particle')}."
        )
    if len(sites) > 1:
        sentences.append("Each further site was fitted and tested alike, after subtracting the earlier ones.")
    if summary["states"]:
        sentences += [f"Patches round each copy added the frequencies to {fine:.0f} Å."] if fine else []
        sentences.append(
            f"The shares and counts of {len(summary['states'])} states and a nearest-neighbour coupling were estimated "
            f"by maximum likelihood from {counted(summary['counted_particles'], 'particle')}, allowing for the overlap "
            "of copies in projection. Each subunit was then given its most probable state."
        )
    if any(own.get("motion") for own in sites):
        sentences.append("Each moving subunit was given its expected place along the path.")
    return [*sentences, *([] if summary.get("better_job") else result_sentences(summary))]


def _figures(summary: dict[str, Any]) -> list[str]:
    names = []
    for number, own in enumerate(sites_of(summary), 1):
        shown = ["motion", "places"]
        if own["states"]:
            shown = ["states", "counts", *(["arrangements"] if len(own["arrangements"]) > 2 else []), "certainty"]
        names += [name if number == 1 else f"{name}-{number}" for name in shown]
    return [*names, "unit"] if names else ["unit", "sphere"]


def _captions(_: dict[str, Any]) -> dict[str, str]:
    return {
        "states": "Three thin sections through the site, for each state and for what the later states have over the "
        "first: yellow for more density and blue for less. The states were chosen to fit, so the proof is the p-value.",
        "motion": "Three thin sections through the site at four places along the path, and what the last has over the "
        "first: yellow for more density and blue for less.",
        "places": "Bars: the share of the subunits at each place, fitted to the likelihoods. Dots: the same for each "
        "subunit's expected place, which noise draws towards the middle.",
        "counts": "Bars: the share of the particles with each number of subunits in a state, from the model and not "
        "from the labels. Dots: what independent subunits would give.",
        "arrangements": "Each ring is one way to arrange the states, up to symmetry: grey is state 1. Bars are from "
        "the model, and dots what independent subunits would give.",
        "certainty": "How sure each subunit's label is. Those near 1 are the ones to refine further.",
    }


def _explanation(summary: dict[str, Any]) -> str:
    if not summary["detected"]:
        return f"{_AVERAGED} Here no distinct states were found, so {poses_kept(summary, 'are')}."
    if summary.get("motion"):
        return (
            f"{_AVERAGED} Here each has been given a place along a path: subunits.star has a row for each, with that "
            "place in symstatMotion, in standard deviations from the mean."
        )
    return (
        f"{_AVERAGED} Here each has been given a state: subunits.star has a row for each, with the state in "
        "rlnClassNumber. To go on, refine one state's rows in C1 within mask.mrc, with local searches only."
    )


PRESENTATION = Presentation(
    "Subunit states",
    _verdict,
    _methods,
    _figures,
    off_page=lambda summary: ["unit"] if summary["detected"] else ["sphere"],
    captions=_captions,
    explanation=_explanation,
    under_wrong_symmetry="No states were looked for",
)
