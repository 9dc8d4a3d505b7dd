"""Sentences that the reports of several jobs share."""

from __future__ import annotations

from typing import Any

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
    "average at the red box."
)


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


def doubts(summary: dict[str, Any]) -> list[str]:
    return [
        _DOUBTS[doubt["cause"]].format(f"{doubt['distance_angstrom']:.0f} Å from the centre")
        for doubt in summary.get("doubts", ())
    ]


def image_preparation(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    source = "the supplied symmetric map" if parameters["symmetric_map"] else "a symmetric map reconstructed from them"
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
