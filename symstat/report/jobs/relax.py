"""What the report says of `relax`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    AVERAGED_AWAY,
    BOXES,
    PANELS,
    SET_ASIDE,
    before_search,
    better_job,
    mates_given,
    place_by_axis,
    poses_kept,
    resolution_used,
    without_limit,
)
from symstat.report.presentation import Presentation
from symstat.report.search_words import ladder_words, search_methods
from symstat.report.words import counted, fit_count, fit_file, kilodaltons, listed, p_value, percent, tenths

_STARTS = {
    "spectral": "the leading component of the residuals' covariance",
    "feature": "a local feature that was found first",
    "map": "the supplied map",
}


def _verdict(summary: dict[str, Any]) -> str:
    if summary["verdict"] == "ordered":
        return "\n".join(_ordered(summary))
    test = f"{p_value(summary['p_value'])}; a detection needs less than {summary['parameters']['significance']:.3g}"
    if summary["verdict"] == "variation":
        answer = (
            f"The particles vary ({p_value(summary['variation_p_value'])}), but have no one ordered asymmetric "
            "structure "
            f"that could be shown ({test}). That is how flexing, disorder and pose errors look. The variation is "
            f"strongest {_where(summary['regions'][0])}; see variation.mrc."
        )
    else:
        answer = f"No asymmetric structure was detected ({test})."
    limit = summary["detection_limit_kda"]
    seen = (
        f"These images would have shown a compact protein of about {kilodaltons(limit)} or more on every particle, or "
        "a change of like extent. Anything smaller, rarer or mobile is not ruled out."
        if limit
        else without_limit(summary, "change")
    )
    limits = " The search was only within the mask." * bool(summary["parameters"]["mask"])
    aside = [SET_ASIDE[summary["set_aside"]]] if summary["set_aside"] else []
    return "\n".join([f"{answer}{better_job(summary)} {seen}{limits}{resolution_used(summary)}", *aside])


def _where(region: dict[str, Any]) -> str:
    return f"{region['distance_angstrom']:.0f} Å from the centre, {place_by_axis(region)}"


def _ordered(summary: dict[str, Any]) -> list[str]:
    true, structures, part = summary["true_symmetry"], summary["structures"], summary["own_symmetry"]
    main = summary["true_axes"][:1]
    axes = "".join(
        f", with its {axis['fold']}-fold along ({', '.join(f'{x:.2f}' for x in axis['direction'])})" for axis in main
    )
    relaxed_to = summary["parameters"]["to"]
    naming = f"it was relaxed to {true}" if relaxed_to else f"the particle is {true}"
    given = "holds only in part" if "candidates" in summary else "was imposed"
    detail = summary.get("telling_resolution_angstrom")
    telling = f" Detail to {detail:.0f} Å told the mates apart." if detail else ""
    lines = [
        f"{summary['symmetry']} {given}; {naming}{axes}. {summary['symmetry']} is rejected "
        f"({p_value(summary['p_value'])}). "
        f"{percent(summary['asymmetric_share']).capitalize()} of the particles have "
        f"{'this ordered structure' if len(structures) == 1 else f'one of {len(structures)} structures'}, and "
        f"{summary['confident_particles']:,} of {fit_count(summary):,} were placed with a probability of 0.9 or "
        f"more.{telling}{better_job(summary)}",
        *ladder_words(summary),
    ]
    if summary.get("one_feature"):
        lines.append("It is one compact feature. The job locate gives its mass, and looks for further ones.")
    if summary["best_symmetry"] != true:
        lines.append(f"The data themselves are best described by {summary['best_symmetry']}.")
    if len(structures) > 1:
        shares = ", ".join(f"{percent(one['share'])} structure {one['number']}" for one in structures)
        test, fixed = summary.get("structures_p_value"), summary["parameters"]["structures"]
        number = (
            "Their number was given; compare their maps." if fixed else "Their number was chosen on unseen particles."
        )
        against = "" if test is None else f" By itself, the rarest has {p_value(test)}."
        lines.append(f"The shares are {shares}. {number}{against}")
    place = part or summary["regions"][0]
    if part:  # the highest region is then any piece of that part's ring
        words = f"A part with {part['fold']}-fold symmetry of its own sits on a {part['axis_fold']}-fold axis"
    else:
        words = f"It differs most from the symmetric map {_where(place)}"
    return [*lines, f"{words}, at ({', '.join(tenths(place['position_angstrom']))}) Å."]


def _two_part_methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    """For stored results that list no models."""
    return [
        f"A map of the difference from the symmetric map was fitted to "
        f"{counted(summary['searched_particles'], 'residual image')} by expectation-maximisation over the symmetry "
        f"mates, starting from {_STARTS[summary['start']]}.",
        f"It was chosen and tested on {counted(summary['tested_particles'], 'other particle')}, against decoys and "
        f"its own negative ({p_value(summary['p_value'])}, threshold {parameters['significance']:.3g}).",
    ]


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = before_search(summary, parameters)
    if summary["fitting_symmetry"]:
        return sentences
    if parameters["mask"]:
        sentences.append("The search was limited to a mask.")
    sentences += search_methods(summary, parameters) if "models" in summary else _two_part_methods(summary, parameters)
    if summary["verdict"] != "ordered":
        return [*sentences, f"No ordered structure was detected, and {poses_kept(summary, 'were')}."]
    shared = summary["shared_resolution_angstrom"]
    return [
        *sentences,
        f"The largest subgroup that predicted unseen particles as well was {summary['best_symmetry']}.",
        *(["Each kind of subgroup was then tested against the map without symmetry."] if "ladder" in summary else []),
        *([f"The symmetry was relaxed to {summary['true_symmetry']}."] if parameters["to"] else []),
        *_results(summary),
        "Each half map was reconstructed from that half's own images, with mates from a fit to that half alone"
        + (f" that started from the joint map at {shared:.0f} Å." if shared else "."),
        "The halves were not refined apart, so their FSC is not a gold-standard one.",
    ]


def _results(summary: dict[str, Any]) -> list[str]:
    shares = [percent(own["share"]) for own in summary["structures"]]
    found = "The structure" if len(shares) == 1 else f"The {len(shares)} structures"
    return [
        f"{found} of {summary['true_symmetry']} symmetry accounted for {listed(shares)} of the particles.",
        mates_given(summary),
    ]


def _figures(summary: dict[str, Any]) -> list[str]:
    if summary["verdict"] == "ordered":
        return ["projections", "slices", "gallery", "confidence", "fsc", "sphere", "unit"]
    return [*(["variation"] if summary["verdict"] == "variation" else []), "unit", "sphere"]


def _captions(summary: dict[str, Any]) -> dict[str, str]:
    if summary["verdict"] != "ordered":
        return {}
    maps = (
        "Left: the map with symmetry imposed. Middle: the map from the assigned poses. Right: their difference, yellow "
        "for more density and blue for less. The red circle marks the region that differs most."
    )
    shared = summary.get("shared_resolution_angstrom")
    return {
        "projections": f"The whole particle seen through, from three sides. {maps}",
        "slices": f"Three thin sections. {maps} The poses were chosen to fit, so the proof is the p-value.",
        "gallery": f"Each strip is one view of the particle, from the assigned poses. {PANELS} {BOXES} The dashed "
        "box only marks where the region that differs most falls in that view. These averages "
        "illustrate and do not test.",
        "confidence": "Left: how sure it is that a particle has the structure. Right: how sure its new pose is, up to "
        "the true symmetry. Particles near 1 in both are the ones to refine further.",
        "fsc": "How well two maps agree that were each made from half of the particles, with mates that this half "
        f"chose alone{f' from a common start at {shared:.0f} Å' if shared else ''}. Both rest on the poses of "
        "your refinement and on a structure that was found with both halves, and the mask was drawn from both. So "
        "where a curve falls under 0.143 is no gold-standard resolution. Take that from a refinement of the new poses.",
    }


def _explanation(summary: dict[str, Any]) -> str:
    if summary["verdict"] != "ordered":
        return f"{AVERAGED_AWAY} Here no ordered structure was found, so {poses_kept(summary, 'are')}."
    star, true = "standard.star" if summary["true_order"] > 1 else fit_file(summary), summary["true_symmetry"]
    step = f"To go on, refine {star} in {true}, with local searches only."
    return f"{AVERAGED_AWAY} Here each particle has been given its true mate. {step}"


PRESENTATION = Presentation(
    "Symmetry relaxation",
    _verdict,
    _methods,
    _figures,
    off_page=lambda summary: ["unit"] if summary["verdict"] == "ordered" else ["sphere"],
    captions=_captions,
    explanation=_explanation,
    under_wrong_symmetry="Nothing was relaxed",
)
