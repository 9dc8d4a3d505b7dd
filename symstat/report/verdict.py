"""A job's answer in plain sentences, from its summary alone."""

from __future__ import annotations

import math
from typing import Any

from symstat.report.methods import methods
from symstat.report.words import counted, euler_angles, kilodaltons, p_value, percent, search_limits, span

__all__ = ["methods", "verdict"]

_DOUBTS = {
    "neighbours": "There is evidence {}, but only in views that put that place beside the particle. That is how "
    "neighbours, contaminants and the micrograph's edge look, so it is not counted.",
    "variation": "The images vary {}, but in both signs alike. That is how flexing, wrong poses, poses that fit the "
    "noise and errors of the symmetric map look, so it is not counted.",
    "few_images": "There is evidence {}, but it rests on about 1% of the images or fewer. Contaminants or junk are "
    "likelier than a rare feature, so it is not counted.",
    "outside_search": "A feature lies {}, outside the radii or mask that were given. It is not reported as a site.",
}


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
        answer = (
            f"No asymmetric feature was seen: no class average, of {len(classes):,}, shows more than "
            "noise explains. A faint or rare feature may still be there; locate is the more sensitive test."
        )
        return "\n".join([answer + _resolution(summary), *_doubts(summary)])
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
    return answer + _resolution(summary)


def _locate(summary: dict[str, Any]) -> str:
    if not summary["detected"]:
        return "\n".join([_nothing_located(summary, summary["parameters"]), *_doubts(summary)])
    first, *others = summary["sites"]
    answer = f"A real asymmetric feature was detected ({p_value(summary['p_value'])}): {_site(first)}"
    if "confident_particles" in summary:
        answer += (
            f" {summary['confident_particles']:,} of {counted(summary['particle_count'], 'particle')} were placed with "
            "a probability of 0.9 or more."
        )
        if summary["confident_particles"] < 0.02 * first["occupancy"] * summary["particle_count"]:
            answer += " With so few, the mass and the occupancy can be off by a factor of three."
    lines = [answer + _resolution(summary)]
    lines += [f"Site {site['number']} ({p_value(site['p_value'])}): {_site(site)}" for site in others]
    return "\n".join([*lines, *_doubts(summary)])


def _resolution(summary: dict[str, Any]) -> str:
    return f" The working resolution was {2 * summary['pixel_size_angstrom']:.0f} Å."


def _doubts(summary: dict[str, Any]) -> list[str]:
    return [
        _DOUBTS[doubt["cause"]].format(f"{doubt['distance_angstrom']:.0f} Å from the centre")
        for doubt in summary.get("doubts", ())
    ]


def _nothing_located(summary: dict[str, Any], parameters: dict[str, Any]) -> str:
    answer = (
        f"No asymmetric feature was detected ({p_value(summary['p_value'])}; a detection needs less than "
        f"{parameters['significance']:g})."
    )
    if summary.get("detection_limit_kda"):
        answer += (
            f" These images would have shown a compact protein of about {kilodaltons(summary['detection_limit_kda'])} "
            "or more on the surface of every particle. A smaller, rarer or mobile feature is not ruled out."
        )
    elif "detection_limit_kda" in summary:
        answer += " These images are too few or too noisy to rule out a feature of any size."
    else:
        answer += " A small, rare or mobile feature is not ruled out."
    if search_limits(parameters):
        answer += f" The search was only{search_limits(parameters)}, and says nothing about the rest."
    return answer + _resolution(summary)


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


def place_by_axis(site: dict[str, Any]) -> str:
    if site["on_axis"]:
        return f"on a {site['nearest_axis']}-fold axis"
    return f"{site['angle_to_axis']:.0f}° from the nearest {site['nearest_axis']}-fold axis"
