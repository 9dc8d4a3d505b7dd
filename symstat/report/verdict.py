"""A job's answer in plain sentences, from its summary alone."""

from __future__ import annotations

import math
from typing import Any

from symstat.report.methods import methods
from symstat.report.words import counted, euler_angles, p_value, percent, search_limits, span

__all__ = ["methods", "verdict"]


def verdict(summary: dict[str, Any]) -> str:
    """The answer on the first line. Classes, a comparison or further sites follow, one a line."""
    if summary.get("fitting_symmetry"):
        return _wrong_symmetry(summary)
    return {"stats": _stats, "cluster": _cluster, "classify": _classify, "locate": _locate}[summary["job"]](summary)


def _wrong_symmetry(summary: dict[str, Any]) -> str:
    given, fitting = summary["symmetry"], summary["fitting_symmetry"]
    if fitting == "C1":
        problem = f"The particles do not have the symmetry {given}, nor any usual setting of it."
        remedy = "check which symmetry they were refined with"
    else:
        problem = f"The symmetry setting is wrong: the particles fit {fitting}, not {given}."
        remedy = f"run again with {fitting}"
    if summary["job"] == "locate":
        return f"{problem} No feature was looked for; {remedy}."
    return f"{problem} Do not trust any box in these classes; {remedy}."


def _stats(summary: dict[str, Any]) -> str:
    space = summary["parameters"]["space"]
    lines = [f"{counted(summary['count'], 'particle')} under {summary['symmetry']}: {_mean(summary, space)}."]
    for entry in summary.get("classes", ()):
        lines.append(f"Class {entry['number']}, {counted(entry['count'], 'particle')}: {_mean(entry, space)}.")
    if "comparison" in summary:
        other = summary["comparison"]
        lines.append(
            f"Against the other refinement, {counted(other['count'], 'shared particle')}: median difference "
            f"{other['median_degrees']:.1f}°, rms {other['rms_degrees']:.1f}°, "
            f"{percent(other['share_within_5_degrees'])} within 5°."
        )
    return "\n".join(lines)


def _mean(entry: dict[str, Any], space: str) -> str:
    return (
        f"mean {space} at {euler_angles(entry['euler_degrees'], space)}; spread {entry['spread_degrees']:.1f}° rms; "
        f"variance {entry['variance']:.5g} (lower bound {entry['lower_bound']:.5g})"
    )


def _cluster(summary: dict[str, Any]) -> str:
    sizes = [entry["size"] for entry in summary["clusters"]]
    spread = math.sqrt(sum(entry["size"] * entry["spread_degrees"] ** 2 for entry in summary["clusters"]) / sum(sizes))
    what = "orientations" if summary["parameters"]["space"] == "rotation" else "viewing directions"
    return (
        f"Under {summary['symmetry']}, the {what} of {counted(sum(sizes), 'particle')} were divided into "
        f"{counted(len(sizes), 'cluster')} of {span(f'{min(sizes):,}', f'{max(sizes):,}')}. "
        f"A particle lies {spread:.1f}° (rms) from its cluster's mean."
    )


def _classify(summary: dict[str, Any]) -> str:
    classes = summary["classes"]
    boxed = [entry for entry in classes if entry["highlights"]]
    if not boxed:
        return (
            f"No asymmetric feature was seen: no class average, of {len(classes):,}, shows more than "
            "noise explains. A faint or rare feature may still be there; locate is the more sensitive test."
        )
    views, all_views = (len({entry["cluster"] for entry in entries}) for entries in (boxed, classes))
    added = sum(entry["highlights"][0]["height"] > 0 for entry in boxed) / len(boxed)
    kind = "added density" if added >= 0.75 else "missing density" if added <= 0.25 else "added or missing density"
    where = (
        f"{len(boxed):,} of {counted(len(classes), 'class average')}, "
        f"in {views:,} of {counted(all_views, 'orientation cluster')}"
    )
    # Each cluster has its own small chance of a false box, and a real feature shows from most sides.
    if views <= 0.1 * all_views:
        return f"Weak sign of an asymmetric feature ({kind}): only {where}, which may be chance. Run locate to test it."
    return f"An asymmetric feature ({kind}) shows in {where}. Run locate to test it and to find its site."


def _locate(summary: dict[str, Any]) -> str:
    if not summary["detected"]:
        return _nothing_located(summary, summary["parameters"])
    first, *others = summary["sites"]
    lines = [f"A real asymmetric feature was detected ({p_value(summary['p_value'])}): {_site(first)}"]
    lines += [f"Site {site['number']} ({p_value(site['p_value'])}): {_site(site)}" for site in others]
    return "\n".join(lines)


def _nothing_located(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    answer = (
        f"No asymmetric feature was detected ({p_value(summary['p_value'])}; a detection needs less than "
        f"{parameters['significance']:g})."
    )
    if search_limits(parameters):
        return f"{answer} The search was only{search_limits(parameters)}, and says nothing about the rest."
    return f"{answer} As far as this test can tell, the particles have the full {summary['symmetry']} symmetry."


def _site(site: dict[str, Any]) -> str:
    text = (
        f"{site['kind']} density {site['distance_angstrom']:.0f} Å from the centre, {place_by_axis(site)}, "
        f"in {percent(site['occupancy'])} of the particles."
    )
    if site["copies"]["several"]:
        text += f" Particles carry several copies of it, {site['copies']['mean']:.1f} on average."
    return f"{text} {site['ambiguity']}" if site["ambiguity"] else text


def place_by_axis(site: dict[str, Any]) -> str:
    if site["on_axis"]:
        return f"on a {site['nearest_axis']}-fold axis"
    return f"{site['angle_to_axis']:.0f}° from the nearest {site['nearest_axis']}-fold axis"
