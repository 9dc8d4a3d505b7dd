"""A methods paragraph for a paper, from a job's summary alone."""

from __future__ import annotations

from typing import Any

from symstat import __version__
from symstat.report.words import counted, kilodaltons, p_value, search_limits

REFERENCE = (
    "Zhang, Q., Bao, C., Lin, H. and Hu, M. Averaging Orientations with Molecular Symmetry in Cryo-EM. "
    "arXiv:2301.05426."
)
_CITATION = "Zhang, Bao, Lin and Hu (arXiv:2301.05426)"
_SPACES = {"direction": "viewing directions", "rotation": "orientations"}
_METRICS = {"arithmetic": "arithmetic (chord) distance", "geometric": "geometric (angular) distance"}
_MEAN_METHODS = {
    "exact": "by branch and bound, which also gives a lower bound on the variance",
    "local": "by iteration from several starting points, which does not prove it the global one",
    "nug": "by their semidefinite relaxation (non-unique games) and rounding",
}


def methods(summary: dict[str, Any]) -> str:
    opening = (
        f"{counted(summary['particle_count'], 'particle')} refined with {summary['symmetry']} symmetry "
        f"{'was' if summary['particle_count'] == 1 else 'were'} analysed with symstat "
        f"{summary.get('symstat_version', __version__)}."
    )
    describe = {"stats": _stats, "cluster": _cluster, "classify": _classify, "locate": _locate}[summary["job"]]
    return " ".join([opening, *describe(summary, summary["parameters"])])


def _stats(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = [
        f"The mean and variance of the {_SPACES[parameters['space']]} were computed as defined by {_CITATION}, with "
        f"the {_METRICS[parameters['metric']]} to the nearest symmetry mate.",
        f"The mean was found {_MEAN_METHODS[parameters['method']]}.",
    ]
    if "classes" in summary:
        sentences.append("Each class was also treated by itself.")
    if "comparison" in summary:
        sentences.append(
            f"The {counted(summary['comparison']['count'], 'particle')} shared with a second refinement were compared "
            "by the smallest angle between their symmetry mates."
        )
    return sentences


def _cluster(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    runs = counted(parameters["restarts"], "run") if parameters["restarts"] else "several runs"
    sampled = f" and means found on samples {_MEAN_METHODS['nug']}" if parameters["method"] == "nug" else ""
    return [
        f"Their {_SPACES[parameters['space']]} were divided into {counted(len(summary['clusters']), 'cluster')} by "
        f"K-means under the symmetry, following {_CITATION}, with the {_METRICS[parameters['metric']]} to the nearest "
        f"symmetry mate{sampled}. The best of {runs} was kept, and each pose was moved to the mate nearest its "
        "cluster's mean."
    ]


def _images(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    source = "the supplied symmetric map" if parameters["symmetric_map"] else "a symmetric map reconstructed from them"
    return (
        f"Images were resampled in Fourier space to {summary['working_size']} pixels of "
        f"{summary['pixel_size_angstrom']:.2f} Å, and the matching projection of {source} was subtracted from each."
    )


def _classify(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    total, used = len(summary["clusters"]), len({entry["cluster"] for entry in summary["classes"]})
    if parameters["keep_clusters"]:
        views = f"Following {_CITATION}, they were taken in {counted(total, 'given cluster')} of viewing directions."
    else:
        views = (
            f"Following {_CITATION}, their viewing directions were divided into {counted(total, 'cluster')} by "
            "K-means under the symmetry."
        )
    return [
        views,
        _images(summary, parameters),
        f"Within each {'cluster' if used == total else f'chosen cluster ({used} of {total})'}, the "
        f"{'unsubtracted' if parameters['no_subtract'] else 'residual'} images were rotated into a common frame, "
        f"low-pass filtered, masked at a radius of {summary['mask_radius_angstrom']:.0f} Å and divided into "
        f"{counted(summary['classes_per_cluster'], 'class', 'classes')} of equal size by up to "
        f"{counted(parameters['rounds'], 'round')} of balanced K-means on cosine similarity, with Kuhn-Munkres "
        "assignment.",
        "A peak in a class's difference image was highlighted only where a likelihood ratio test on all of the "
        "cluster's residual images, which uses no class labels, favoured a localised feature over noise.",
        *(["Held-out tests over all views also had to confirm a feature."] if "doubts" in summary else []),
        *([] if parameters["no_subtract"] else ["In clusters that passed it, contrast was stretched for K-means."]),
    ]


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


def _locate(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    sentences = [
        f"Poses related by the symmetry were treated as equivalent, as in {_CITATION}.",
        _images(summary, parameters),
    ]
    if summary["fitting_symmetry"]:
        return [*sentences, "The images did not fit this symmetry, so no search was made."]
    limits = search_limits(parameters)
    sentences += [
        f"With the noise-whitened residual images of {counted(summary['searched_particles'], 'particle')} from one "
        f"half set, one asymmetric unit was searched{limits} for a Gaussian blob of added or missing density on "
        "exactly one symmetry copy of a site.",
        f"The best candidate was tested on {counted(summary['tested_particles'], 'particle')} from the other half set, "
        "by comparing its likelihood under their poses with that under decoy poses turned at random in the image "
        f"plane ({p_value(summary['p_value'])}, threshold {parameters['significance']:g}).",
        *_guards(summary),
    ]
    if not summary["detected"]:
        sentences.append("No feature was detected, and the poses were left unchanged.")
        if summary.get("detection_limit_kda"):
            sentences.append(
                f"The detection limit, {kilodaltons(summary['detection_limit_kda'])}, was estimated by planting "
                "globular proteins in the same images."
            )
        return sentences
    sentences.append(
        "The density at the site was fitted by expectation-maximisation over the symmetry mates, separately in each "
        "half set, and its occupancy was estimated by scoring each half with the other's template."
    )
    if summary["sites"][0]["copies"]["several"]:
        sentences.append("The number of copies per particle was estimated by Gibbs sampling.")
    if len(summary["sites"]) > 1:
        sentences.append("Further sites were searched for and tested alike, after subtracting those already found.")
    return [
        *sentences,
        "Each particle was then given its most probable mate.",
        "Each half map is the symmetric map plus a reconstruction without symmetry of that half's residual images, "
        "with mates chosen by that half's own template.",
    ]
