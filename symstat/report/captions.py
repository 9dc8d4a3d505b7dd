"""How to read each figure, for someone who has not read the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from symstat.errors import InputError
from symstat.report.axes_words import HOLDS
from symstat.report.phrases import PANELS
from symstat.report.presentation import presentation_of
from symstat.report.words import only_aligned
from symstat.results.scene import scenes_of

if TYPE_CHECKING:
    from symstat.results.folder import StoredResult

_MAPS = (
    "Left: the map with symmetry imposed, which spreads the feature thinly over all equivalent places. Middle: the map "
    "without symmetry, from the assigned poses. Right: their difference, yellow for more density and blue for less. "
    "The red circle marks site 1."
)
_FIXED = {
    "gallery": PANELS,
    "rounds": "Each row follows one class's smoothed difference from a random start, as the sorting gathers images "
    "that look alike. Yellow is added density and blue is missing density. Sorting makes spots out of pure noise too, "
    "so trust only those with a red box.",
    "spread": "How far the particles' orientations lie from the mean, each measured from its nearest symmetry mate. A "
    "peak near zero means a preferred orientation. Even uniform views stay within the size of one asymmetric unit.",
    "comparison": "For each particle in both refinements, the angle between its two orientations, after allowing for "
    "the symmetry. A peak near zero means that they agree; a long tail holds the particles on which they do not.",
    "projections": f"The whole particle seen through, from three sides. {_MAPS}",
    "slices": f"Three thin sections through the feature. {_MAPS} The poses were chosen to put density there, so the "
    "proof is the p-value, not this picture.",
    "confidence": "Left: how sure it is that a particle has the feature. Right: how sure it is, if it does, that its "
    "new pose puts the feature on the site. Particles near 1 in both are the ones to refine without symmetry.",
    "variation": "Three sections of the symmetric map, yellow where the particles differ most from it and from each "
    "other. This is one leading pattern of variation, spread over all equivalent places.",
    "copies": "The estimated share of particles that carry 0, 1, 2 or more copies of the feature, on places that the "
    "symmetry makes equivalent. A particle's new pose puts one of its copies on the site.",
    "fsc": "How well two maps, each made without symmetry from half of the particles, agree at each level of detail. "
    "Both maps hold the same symmetric part, which raises the curves. So where a curve falls under 0.143 is no "
    "gold-standard resolution. Take that from a refinement of the new poses.",
    "candidates": f"{HOLDS} The black lines are standard errors. The subgroups of a group that holds also hold.",
    "conformations": "Each conformation's map, with the symmetry imposed. In colour, what the later ones have over "
    "the first: yellow for more density and blue for less. The slice is where they differ most. The differences are "
    "the same in every subunit, and are no asymmetry.",
}


SCENE_TITLES = {
    "asymmetric": "Without symmetry",
    "symmetric": "With symmetry",
    "difference": "Difference",
    "particle": "",
}


def scene_caption(summary: dict[str, Any], name: str) -> str:
    """For one of the scenes of the 3D view."""
    axes = f"with the axes of {summary['symmetry']}"
    return {
        "asymmetric": f"The map from the assigned poses, with no symmetry imposed, {axes}. The poses were chosen to "
        "fit, so the proof is the p-value.",
        "symmetric": f"The symmetric average of the same particles, {axes}.",
    }.get(name) or _surfaces(summary)


def figure_caption(result: StoredResult, name: str) -> str:
    if name == "surfaces":
        return scene_caption(result.summary, next(iter(scenes_of(result))))
    varying = {"sphere": _sphere, "unit": _unit, "sites": _sites, "maps": _maps}
    fixed = {**_FIXED, **presentation_of(result.summary).captions(result.summary)}
    name = name.partition("-")[0]  # a further site's figure has the first one's caption
    if name not in varying and name not in fixed:
        raise InputError(f"There is no figure {name!r}. The figures are: {', '.join([*varying, *fixed, 'surfaces'])}.")
    return varying[name](result.summary) if name in varying else fixed[name]


def _surfaces(summary: dict[str, Any]) -> str:
    files, axes = summary["files"], "with the axes of the imposed symmetry"
    fitted = "The maps were fitted to show it, so the proof is the p-value."
    if summary["job"] == "refine":
        return "The sharpened map within its mask. A large map is shown on coarser pixels; view.cxc opens it whole."
    if "symmetric.mrc" not in files or summary.get("fitting_symmetry"):
        return f"The directions from which the particles are seen, {axes}."
    if only_aligned(summary):
        if summary["symmetry"] == "C1":
            return "The map without symmetry, from the input poses."
        return (
            f"The map with {summary['symmetry']} imposed and the map without symmetry, with the axes that were found."
        )
    if summary.get("motion"):
        return f"The symmetric average in grey, {axes}. The part that moves is in orange, on one subunit. {fitted}"
    if summary.get("states"):
        return f"The particle with one subunit in each state, {axes}. What differs is in colour. {fitted}"
    if "difference.mrc" in files:
        return (
            f"The symmetric average in grey, {axes}. In orange places the particle has more than that average, and in "
            f"faint blue ones less, or nothing. {fitted}"
        )
    if summary.get("conformations"):
        return f"Each conformation with its share of the particles, {axes}. No asymmetry is drawn here."
    if "variation.mrc" in files:
        return f"The symmetric average in grey, {axes}. Purple is where the particles vary most; it is no structure."
    return f"The symmetric average, {axes}. No asymmetry is drawn here."


def _maps(summary: dict[str, Any]) -> str:
    if summary["symmetry"] == "C1":
        return "The map without symmetry: seen through from two sides, and a thin section."
    return (
        "Left: the map with the symmetry imposed. Middle: the map from the same poses without it, which is noisier. "
        "Right: what that has over the first, yellow for more density and blue for less. The slice is where they "
        "differ most. Where the symmetry is exact, the difference is only noise."
    )


def _dots(summary: dict[str, Any]) -> str:
    text = "Each dot is the direction from which a particle is seen; of a large set, a random sample is drawn."
    if summary.get("unfit_count"):
        text += " The unfit particles are left out."
    if "clusters" in summary:
        text += " Colours tell neighbouring clusters apart."
        if summary["parameters"].get("space") == "rotation":
            text += " They overlap here, as the clusters also differ by their turn in the image plane."
    elif "mean" in summary and "classes" in summary:
        text += " Colours show the classes."
    return text


def _sphere(summary: dict[str, Any]) -> str:
    if "asymmetric.mrc" in summary["files"]:
        return (
            f"{_dots(summary)} These are the assigned poses, with no symmetry applied. Gaps are views that are "
            "missing, or in which the feature is hard to see."
        )
    if summary["symmetry"] == "C1":
        return f"{_dots(summary)} Gaps are missing views."
    return f"{_dots(summary)} The symmetry repeats the outlined asymmetric unit over the whole sphere."


def _unit(summary: dict[str, Any]) -> str:
    text = f"{_dots(summary)} The map keeps areas true, so crowded parts are preferred views and gaps are missing ones."
    if summary["symmetry"] == "C1":
        return f"{text} Without symmetry, the asymmetric unit is the whole sphere."
    return (
        f"{text} The asymmetric unit is the patch of directions that the symmetry repeats: what leaves it at one edge "
        "comes back at another."
    )


def _sites(summary: dict[str, Any]) -> str:
    text = (
        "Left: the asymmetric unit, the patch that the symmetry repeats, seen from outside with its symmetry axes. "
        "Darker means more evidence for a feature in that direction, at any depth; a spot on one edge continues "
        "on another. Right: the same evidence by "
        "distance from the particle's centre, with the colour scale."
    )
    if not summary.get("detected"):
        return f"{text} Every search has a best place; this one did not hold up in the test, and is no finding."
    return f"{text} Red marks the sites that then passed the test."
