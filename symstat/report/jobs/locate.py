"""What the report says of `locate`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    AVERAGED_AWAY,
    BOXES,
    KNOWN_SITE,
    PANELS,
    before_search,
    better_job,
    doubts,
    mates_given,
    place_by_axis,
    poses_kept,
    resolution_used,
    without_limit,
)
from symstat.report.presentation import Presentation
from symstat.report.search_words import search_methods
from symstat.report.words import counted, fit_count, fit_file, kilodaltons, p_value, percent, search_limits


def _verdict(summary: dict[str, Any]) -> str:
    if not summary["detected"]:
        return "\n".join([_nothing_located(summary, summary["parameters"]), *doubts(summary)])
    first, *others = summary["sites"]
    answer = f"A real asymmetric feature was detected ({p_value(summary['p_value'])}): {_site(first)}"
    if "confident_particles" in summary:
        analysed = fit_count(summary)
        answer += (
            f" {summary['confident_particles']:,} of {counted(analysed, 'particle')} were placed with "
            "a probability of 0.9 or more."
        )
        if summary["confident_particles"] < 0.02 * first["occupancy"] * analysed:
            answer += " With so few, the mass and the occupancy can be off by a factor of three."
    lines = [answer + better_job(summary) + resolution_used(summary)]
    lines += [f"Site {site['number']} ({p_value(site['p_value'])}): {_site(site)}" for site in others]
    return "\n".join([*lines, *doubts(summary)])


def _nothing_located(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    answer = (
        f"No asymmetric feature was detected ({p_value(summary['p_value'])}; a detection needs less than "
        f"{parameters['significance']:.3g}).{better_job(summary)}"
    )
    if summary.get("detection_limit_kda"):
        answer += (
            f" These images would have shown a compact protein of about {kilodaltons(summary['detection_limit_kda'])} "
            "or more on the surface of every particle. A smaller, rarer or mobile feature is not ruled out."
        )
    elif "detection_limit_kda" in summary:
        answer += f" {without_limit(summary, 'feature')}"
    else:
        answer += " A small, rare or mobile feature is not ruled out."
    if search_limits(parameters):
        answer += f" The search was only{search_limits(parameters)}, and says nothing about the rest."
    return answer + resolution_used(summary)


def _site(site: dict[str, Any]) -> str:
    mass = f" of roughly {kilodaltons(site['mass_kda'])}," if "mass_kda" in site else ""
    text = (
        f"{site['kind']} density{mass} {site['distance_angstrom']:.0f} Å from the centre, {place_by_axis(site)}, "
        f"in {percent(site['occupancy'])} of the particles."
    )
    if site["copies"]["several"]:
        text += f" Particles carry several copies of it, {site['copies']['mean']:.1f} on average."
    if not site.get("order_shown", True):
        text += " It is too faint to tell a bound or lost part from one that flexes."
    return f"{text} {site['ambiguity']}" if site["ambiguity"] else text


def _guards(summary: dict[str, Any]) -> list[str]:
    if "doubts" not in summary:
        return ["The p-value was doubled, as a failed test is repeated with the half sets swapped."]
    over = ["to show in the views that put it over the particle"] * summary["crowded"]
    faint = any(not site["order_shown"] for site in summary["sites"][:1])
    order = ["to fit better than its own negative, or split the images into two peaks"] * (not faint)
    needs = ["to rest on more than 1.5% of the images", *over, *order]
    return [
        f"A feature also had {'; '.join(needs)}.",
        "The p-value is that of the weakest test, multiplied by the number of candidates and tests that were tried.",
    ]


def _two_part_methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    """For stored results that list no models."""
    return [
        f"With the noise-whitened residual images of {counted(summary['searched_particles'], 'particle')} from one "
        f"half set, one asymmetric unit was searched{search_limits(parameters)} for a Gaussian blob of added or "
        "missing density on exactly one symmetry copy of a site.",
        f"The best candidate was tested on {counted(summary['tested_particles'], 'particle')} from the other half set, "
        "by comparing its likelihood under their poses with that under decoy poses turned at random in the image "
        f"plane ({p_value(summary['p_value'])}, threshold {parameters['significance']:.3g}).",
        *_guards(summary),
    ]


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = before_search(summary, parameters)
    if summary["fitting_symmetry"]:
        return sentences
    if "models" in summary:
        sentences.append(
            f"One asymmetric unit was scanned{search_limits(parameters)} for a Gaussian blob of added or missing "
            "density on exactly one symmetry copy of a site."
        )
        sentences += search_methods(summary, parameters)
    else:
        sentences += _two_part_methods(summary, parameters)
    if not summary["detected"]:
        sentences.append(f"No feature was detected, and {poses_kept(summary, 'were')}.")
        if summary.get("detection_limit_kda"):
            sentences.append(
                f"The detection limit, {kilodaltons(summary['detection_limit_kda'])}, was estimated by planting "
                "globular proteins in the same images."
            )
        return sentences
    shared = summary.get("shared_resolution_angstrom")
    sentences.append(
        "The density at the site and its occupancy were then fitted to both half sets, and to each alone from a common "
        f"start at {shared:.0f} Å."
        if shared
        else "The density at the site was fitted by expectation-maximisation over the symmetry mates, separately in "
        "each half set, and its occupancy was estimated by scoring each half with the other's template."
    )
    if summary["sites"][0]["copies"]["several"]:
        sentences.append("The number of copies per particle was estimated by Gibbs sampling.")
    if len(summary["sites"]) > 1:
        sentences.append("Further sites were searched for and tested alike, after subtracting those already found.")
    return [
        *sentences,
        *(f"Site {site['number']} held {_site(site)}" for site in summary["sites"]),
        mates_given(summary),
        "Each half map is the symmetric map plus a reconstruction without symmetry of that half's residual images, "
        "with mates chosen by that half's own fit. The two share the symmetric map, so their FSC is not a "
        "gold-standard one.",
    ]


def _figures(summary: dict[str, Any]) -> list[str]:
    if not summary["detected"]:
        return ["unit", "sphere", *([] if summary["fitting_symmetry"] else ["sites"])]
    copies = ["copies"] if summary["sites"][0]["copies"]["several"] else []
    gallery = ["gallery"] if summary.get("classes") else []
    return ["projections", "slices", "sites", *copies, *gallery, "confidence", "fsc", "sphere", "unit"]


def _explanation(summary: dict[str, Any]) -> str:
    if summary["detected"]:
        return (
            f"{AVERAGED_AWAY} Here each particle has been given the mate that puts the feature in one common place. To "
            f"see more detail, refine {fit_file(summary)} without symmetry (C1), with local searches only."
        )
    return (
        f"{AVERAGED_AWAY} Here no such feature was found, so {poses_kept(summary, 'are')} and there is no asymmetric "
        "map. One that is small, flexible or on few particles can escape the test; more particles make it more "
        "sensitive."
    )


_GALLERY = (
    f"Each strip is one view of the particle, from the assigned poses. {PANELS} {BOXES} {KNOWN_SITE} "
    "These averages illustrate the feature and do not test it."
)

PRESENTATION = Presentation(
    "Search for an asymmetric feature",
    _verdict,
    _methods,
    _figures,
    off_page=lambda summary: ["unit"] if summary["detected"] else ["sites", "sphere"],
    explanation=_explanation,
    captions=lambda summary: {"gallery": _GALLERY} if summary["detected"] else {},
)
