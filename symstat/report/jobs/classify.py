"""What the report says of `classify`."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import (
    AVERAGED_AWAY,
    BOXES,
    CITATION,
    PANELS,
    doubts,
    image_preparation,
    resolution_used,
)
from symstat.report.presentation import Presentation
from symstat.report.words import counted, span


def _verdict(summary: dict[str, Any]) -> str:
    classes = summary["classes"]
    boxed = [entry for entry in classes if entry["highlights"]]
    if not boxed:
        answer = (
            f"No asymmetric feature was seen: no class average, of {len(classes):,}, shows more than "
            "noise explains. A faint or rare feature may still be there; locate is the more sensitive test."
        )
        return "\n".join([answer + resolution_used(summary), *doubts(summary)])
    views, all_views = (len({entry["cluster"] for entry in entries}) for entries in (boxed, classes))
    added = sum(entry["highlights"][0]["height"] > 0 for entry in boxed) / len(boxed)
    kind = "added density" if added >= 0.75 else "missing density" if added <= 0.25 else "added or missing density"
    where = (
        f"{len(boxed):,} of {counted(len(classes), 'class average')}, "
        f"in {views:,} of {counted(all_views, 'orientation cluster')}"
    )
    # Each cluster has its own small chance of a false box, and a real feature shows from most sides.
    if views <= 0.1 * all_views:
        answer = f"Weak sign of an asymmetric feature ({kind}): only {where}, which may be chance."
        answer += " Run locate to test it."
    else:
        answer = f"An asymmetric feature ({kind}) shows in {where}. Run locate to test it and to find its site."
    return answer + resolution_used(summary)


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    total, used = len(summary["clusters"]), len({entry["cluster"] for entry in summary["classes"]})
    sizes = [entry["size"] for entry in summary["classes"]]
    if parameters["keep_clusters"]:
        views = f"Following {CITATION}, they were taken in {counted(total, 'given cluster')} of viewing directions."
    else:
        views = (
            f"Following {CITATION}, their viewing directions were divided into {counted(total, 'cluster')} by "
            "K-means under the symmetry."
        )
    return [
        views,
        image_preparation(summary, parameters),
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
        f"The classes held {span(f'{min(sizes):,}', f'{max(sizes):,}')} particles each, and "
        f"{sum(bool(own['highlights']) for own in summary['classes']):,} of {len(sizes):,} were highlighted.",
    ]


def _boxed(summary: dict[str, Any]) -> bool:
    return any(entry["highlights"] for entry in summary.get("classes", ()))


def _gallery_caption(summary: dict[str, Any]) -> str:
    if not _boxed(summary):
        return (
            f"{PANELS} No class has a box, so the differences are shown at low contrast: their spots are no more "
            "than sorting makes out of noise."
        )
    return (
        f"Each strip is one class: particles seen from the same side, with the feature in the same place. {PANELS} "
        f"{BOXES} The score is the evidence for a feature at that place (a log likelihood ratio; higher is stronger). "
        "Trust only boxed spots; classes without one are shown at low contrast. "
        "The place differs between classes because the refinement could not tell equivalent positions apart."
    )


def _captions(summary: dict[str, Any]) -> dict[str, str]:
    boxes = (
        "A red box marks a feature that noise does not explain, yellow for added density and blue for missing."
        if _boxed(summary)
        else "They differ by no more than sorting makes out of noise."
    )
    return {
        "gallery": _gallery_caption(summary),
        "cluster": "The particles of one cluster are all seen from the same side. The first picture is the symmetric "
        f"map from that side, and the others are the classes, each with its number of particles. {boxes}",
    }


_EXPLANATION = (
    f"{AVERAGED_AWAY} Here the particles were grouped by view, and then sorted by what each has over the symmetric map."
)
PRESENTATION = Presentation(
    "Asymmetric features in class averages",
    _verdict,
    _methods,
    figures=lambda _: ["cluster", "gallery", "rounds", "unit", "sphere"],
    off_page=lambda summary: ["sphere"] if _boxed(summary) else ["sphere", "rounds"],
    captions=_captions,
    explanation=lambda _: _EXPLANATION,
    under_wrong_symmetry="Do not trust any box in these classes",
    boxes_are_evidence=True,
)
