"""Sentences that the reports of several jobs share."""

from __future__ import annotations

import shlex
from typing import Any

from symstat.io.cryosparc import explicit_symbol
from symstat.report.words import fit_count, frame_moved, p_value

CITATION = "Zhang, Bao, Lin and Hu (arXiv:2301.05426)"
SPACES = {"direction": "viewing directions", "rotation": "orientations"}
METRICS = {"arithmetic": "arithmetic (chord) distance", "geometric": "geometric (angular) distance"}
MEAN_METHODS = {
    "exact": "by branch and bound, which also gives a lower bound on the variance",
    "local": "by iteration from several starting points, which does not prove it the global one",
    "nug": "by their semidefinite relaxation (non-unique games) and rounding",
}


AVERAGED_AWAY = (
    "A refinement with symmetry averages away whatever is not symmetric, such as one protein bound to a capsid. It "
    "gives each particle one of several equivalent orientations (the symmetry mates), at random."
)
PANELS = (
    "Average: the class's images averaged, protein in white. Difference: the same less the symmetric particle, "
    "smoothed for display."
)
BOXES = (
    "Overlay: the strongest differences on the average, yellow for added density and blue for missing. Enlarged: the "
    "average at the box, faintly so coloured."
)
KNOWN_SITE = "The dashed box only marks where the site falls in that view, and is no evidence."
SET_ASIDE = {
    "neighbours": "There is evidence beside the particle only, as from neighbours, contaminants or the micrograph's "
    "edge. It is not counted.",
    "few_images": "There is evidence that rests on about 1% of the images or fewer, as from junk. It is not counted.",
}
_BY_PATTERN = {
    "relax": "Nearly all particles have the same arrangement, so they are one structure.",
    "locate": "Next to no particle has the change twice, so it is one feature and not a state.",
}
_BETTER = {
    "locate": "It looks like one feature on one subunit of each particle",
    "relax": "It is a piece of something larger",
    "subunits": "Each subunit seems to switch or move by itself",
}


_DOUBTS = {
    "neighbours": "There is evidence {}, but only in views that put that place beside the particle. That is how "
    "neighbours, contaminants and the micrograph's edge look, so it is not counted.",
    "variation": "The images vary {}, but in both signs alike. That is how flexing, wrong poses, poses that fit the "
    "noise and errors of the symmetric map look, so it is not counted.",
    "few_images": "There is evidence {}, but it rests on about 1% of the images or fewer. Contaminants or junk are "
    "likelier than a rare feature, so it is not counted.",
    "outside_search": "A feature lies {}, outside the radii or mask that were given. It is not reported as a site.",
}


def resolution_used(summary: dict[str, Any]) -> str:
    return f" The working resolution was {2 * summary['pixel_size_angstrom']:.0f} Å."


def without_limit(summary: dict[str, Any], thing: str) -> str:
    """For a search that has no detection limit. A later line of the verdict says how the images were filtered."""
    if summary.get("image_filter"):
        return f"These images are filtered, so they cannot rule out a {thing} of any size."
    return f"These images are too few or too noisy to rule out a {thing} of any size."


def poses_kept(summary: dict[str, Any], verb: str) -> str:
    """For a search that chose no mates."""
    return f"the poses {verb} {'only moved onto the symmetry axes' if frame_moved(summary) else 'left unchanged'}"


def mates_given(summary: dict[str, Any]) -> str:
    sure = summary.get("confident_particles")
    count = "" if sure is None else f", {sure:,} of {fit_count(summary):,} with a probability of 0.9 or more"
    return f"Each particle was then given its most probable mate{count}."


def better_job(summary: dict[str, Any]) -> str:
    """After a space, the job that describes the particles better, with its command; empty if there is none."""
    job, gain = summary.get("better_job"), summary.get("better_job_gain")
    if job is None:
        return ""
    found, test = summary.get("detected") or summary.get("verdict") == "ordered", summary.get("better_job_p_value")
    passed = "" if test is None else f" ({p_value(test)})"
    if gain is None and test is None:
        reason = _BY_PATTERN[job]
    elif found:
        how = "as well" if gain is not None and gain < 1.05 else "better" if gain is None else f"{gain:g} times as well"
        reason = f"{_BETTER[job]}: the model of {job}{passed} explains unseen images {how}."
        reason += " Do not rely on the figures above."
    else:
        reason = f"But the model of {job} does explain unseen images{passed}."
    command = shlex.join(
        ["symstat", job, summary["input"], "--sym", explicit_symbol(summary["symmetry"]), "--out", job]
    )
    return f" {reason} Run `{command}`."


def doubts(summary: dict[str, Any]) -> list[str]:
    return [
        _DOUBTS[doubt["cause"]].format(f"{doubt['distance_angstrom']:.0f} Å from the centre")
        for doubt in summary.get("doubts", ())
    ]


def image_preparation(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    source = "the supplied symmetric map" if parameters["symmetric_map"] else "a symmetric map reconstructed from them"
    if summary.get("conformations") or summary.get("symmetric_variation"):
        source = "the best-fitting symmetric map"
    return (
        f"Images were resampled in Fourier space to {summary['working_size']} pixels of "
        f"{summary['pixel_size_angstrom']:.2f} Å, and the matching projection of {source} was subtracted from each."
    )


def before_search(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    refusal = ["The images did not fit this symmetry, so no search was made."] if summary["fitting_symmetry"] else []
    return [
        f"Poses related by the symmetry were treated as equivalent, as in {CITATION}.",
        image_preparation(summary, parameters),
        *refusal,
    ]


def place_by_axis(site: dict[str, Any]) -> str:
    if site["on_axis"]:
        return f"on a {site['nearest_axis']}-fold axis"
    return f"{site['angle_to_axis']:.0f}° from the nearest {site['nearest_axis']}-fold axis"
