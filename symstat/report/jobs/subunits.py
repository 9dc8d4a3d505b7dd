"""What the report says of `subunits`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    SET_ASIDE,
    before_search,
    better_job,
    place_by_axis,
    poses_kept,
    resolution_used,
    without_limit,
)
from symstat.report.presentation import Presentation
from symstat.report.search_words import search_methods
from symstat.report.words import counted, kilodaltons, p_value, percent, tenths

_AVERAGED = "A refinement with symmetry averages all subunits, whatever state each is in."


def _verdict(summary: dict[str, Any]) -> str:
    return "\n".join(_found(summary) if summary["detected"] else _nothing(summary))


def _nothing(summary: dict[str, Any]) -> list[str]:
    parameters, limit = summary["parameters"], summary["detection_limit_kda"]
    answer = (
        f"No subunit states were detected ({p_value(summary['p_value'])}; a detection needs less than "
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
            f"({p_value(summary['variation_p_value'])}), but not between states that could be told apart. That is how "
            "flexing and pose errors look, so it is not counted."
        ]
    return [answer + resolution_used(summary), *aside]


def _found(summary: dict[str, Any]) -> list[str]:
    site, states, coupling = summary["site"], summary["states"], summary["coupling"]
    shares = ", ".join(f"{percent(state['share'])} are in state {state['number']}" for state in states)
    lines = [
        f"The subunits differ ({p_value(summary['p_value'])}) {site['distance_angstrom']:.0f} Å from the centre, "
        f"{place_by_axis(site)}: {shares}. By the model, {percent(summary['expected_right'])} of the "
        f"{counted(sum(state['subunits'] for state in states), 'subunit')} have the right label."
        f"{better_job(summary)}"
    ]
    if summary.get("better_job"):  # a coupling from the wrong model would read as a finding
        return lines
    if coupling:
        kind = "tend to agree" if coupling["low"] > 0 else "tend to differ" if coupling["high"] < 0 else ""
        lines.append(
            f"{f'Neighbours {kind}' if kind else 'No coupling between neighbours was shown'}: each nearest neighbour "
            f"in a state adds {coupling['log_odds']:+.2f} to the log odds of that state (95% interval "
            f"{coupling['low']:+.2f} to {coupling['high']:+.2f})."
        )
    if concerted := summary.get("concerted"):
        lines.append(
            f"Beyond that, {percent(concerted['share'])} of the particles have all subunits in state "
            f"{concerted['state']}. They may be a symmetric conformation, and the coupling leaves them out."
        )
    for own in summary.get("still_conformations", ()):
        lines.append(
            f"In conformation {own['number']} the subunits do not differ, and are all given state {own['state']}. "
            "The shares, counts and coupling leave it out."
        )
    if summary["particles_differ"]:
        lines.append(
            "The counts vary more between particles than that explains. The particles may be a mixture, which can "
            "pass for coupling."
        )
    if len(states) > 2:
        lines.append("The test is for two states. That the further ones differ is not tested; compare their maps.")
    if summary["patch_resolution_angstrom"]:
        lines.append(f"Patches round the site took the states to {summary['patch_resolution_angstrom']:.0f} Å.")
    return lines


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
    fine = summary["patch_resolution_angstrom"]
    return [
        *sentences,
        *([f"The model was then extended to {len(summary['states'])} states."] * (len(summary["states"]) > 2)),
        *([f"Patches round each copy added the frequencies to {fine:.0f} Å."] if fine else []),
        f"The shares, the counts and a nearest-neighbour coupling were estimated by maximum likelihood from "
        f"{counted(summary['counted_particles'], 'particle')}, allowing for the overlap of copies in projection.",
        "Each subunit was then given its most probable state.",
    ]


def _figures(summary: dict[str, Any]) -> list[str]:
    if not summary["detected"]:
        return ["unit", "sphere"]
    return ["states", "counts", *(["arrangements"] * (len(summary["arrangements"]) > 2)), "certainty", "unit"]


def _captions(_: dict[str, Any]) -> dict[str, str]:
    return {
        "states": "Three thin sections through the site, for each state and for what the later states have over the "
        "first: yellow for more density and blue for less. The states were chosen to fit, so the proof is the p-value.",
        "counts": "Bars: the share of the particles with each number of subunits in a state, from the model and not "
        "from the labels. Dots: what independent subunits would give.",
        "arrangements": "Each ring is one way to arrange the states, up to symmetry: grey is state 1. Bars are from "
        "the model, and dots what independent subunits would give. The number names the file of those particles.",
        "certainty": "How sure each subunit's label is. Those near 1 are the ones to refine further.",
    }


def _explanation(summary: dict[str, Any]) -> str:
    if not summary["detected"]:
        return f"{_AVERAGED} Here no distinct states were found, so {poses_kept(summary, 'are')}."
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
