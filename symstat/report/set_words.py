"""What the verdict and the methods say of the set itself: conformations, unfit particles and filtered images."""

from __future__ import annotations

from typing import Any

from symstat.report.words import counted, fit_count, listed, percent

_FILTERS = {"blurred": "low-pass filtered or denoised", "sharpened": "sharpened or high-pass filtered"}
_MANY_UNFIT = 1 / 3  # more than a refined set's usual junk


def set_lines(summary: dict[str, Any]) -> list[str]:
    """Results of earlier releases have none of these keys."""
    lines = []
    if summary.get("conformations"):
        lines.append(_conformations(summary))
    elif summary.get("symmetric_variation"):
        lines.append(_variation(summary))
    if summary.get("unfit_count"):
        lines.append(_unfit(summary))
    if summary.get("image_filter"):
        lines.append(_filter(summary))
    return lines


def _conformations(summary: dict[str, Any]) -> str:
    found = summary["conformations"]
    shares = listed([f"{percent(own['share'])} in conformation {own['number']}" for own in found])
    if summary["symmetry"] == "C1":
        return f"The particles are in {len(found)} conformations: {shares}."
    return (
        f"There are {len(found)} symmetric conformations, with {shares}. All subunits of a particle change alike "
        "between them, so that is no asymmetry."
    )


def _variation(summary: dict[str, Any]) -> str:
    if summary["symmetry"] == "C1":
        return "The particles vary, but not between distinct conformations."
    return (
        "The particles vary in a way that keeps their symmetry, as when all subunits flex together, but not between "
        "distinct conformations. That is no asymmetry."
    )


def _unfit(summary: dict[str, Any]) -> str:
    text = (
        f"Set aside as unfit: {counted(summary['unfit_count'], 'particle')} ({percent(summary['unfit_share'])}), such "
        "as junk, other proteins or wrong poses; see unfit.star. All other counts and shares are among the particles "
        "that fit, which are in fit.star."
    )
    if summary["unfit_share"] > _MANY_UNFIT:
        text += " With so many unfit, look at their 2D classes: another form of the particle may be among them."
    return text


def _filter(summary: dict[str, Any]) -> str:
    harm = "The stated masses may therefore be far off" if summary.get("sites") else "No detection limit holds for them"
    if not summary.get("sites") and "detection_limit_kda" not in summary:
        harm = "That can hide faint differences"
    return (
        f"The noise spectrum shows that the images were {_FILTERS[summary['image_filter']]}. {harm}. Give the "
        "unfiltered images instead."
    )


def set_methods(summary: dict[str, Any]) -> list[str]:
    if "unfit_count" not in summary or summary.get("fitting_symmetry"):
        return []
    sentences, kind = [], "" if summary["job"] == "refine" else "symmetric "
    if summary["unfit_count"]:
        sentences.append(
            f"Images that matched no {kind}map of the protein at their pose ({summary['unfit_count']:,}, or "
            f"{percent(summary['unfit_share'])}) were excluded, which left {counted(fit_count(summary), 'particle')}."
        )
    if summary.get("conformations"):
        sizes = listed([f"{own['particles']:,}" for own in summary["conformations"]])
        sentences.append(
            f"Classification at fixed poses with {summary['symmetry']} imposed gave {len(summary['conformations'])} "
            f"conformations, of {sizes} particles, each with a map of its own."
        )
    elif summary.get("symmetric_variation"):
        sentences.append("Continuous variation that keeps the symmetry was modelled by several symmetric maps.")
    if summary.get("image_filter"):
        sentences.append(
            f"The noise spectrum showed that the images had been {_FILTERS[summary['image_filter']]}, so no detection "
            "limit was estimated."
        )
    return sentences
