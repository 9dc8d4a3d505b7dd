"""What the report says of one site of `subunits`, and of the linkage between sites."""

from __future__ import annotations

from typing import Any

from symstat.report.phrases import place_by_axis
from symstat.report.words import counted, listed, p_value, percent
from symstat.results.populations import counts_of

_MOST_LISTED_COPIES = 8


def sites_of(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the entries of each site. Those of the first are the summary's own."""
    return [summary, *summary.get("further_sites", ())] if "site" in summary else []


def share_with_interval(share: float, low: float | None = None, high: float | None = None) -> str:
    """Return a percentage, and its interval if there is one."""
    return f"{share:.1%}" if low is None or high is None else f"{share:.1%} ({100 * low:.1f} to {100 * high:.1f})"


def finding(own: dict[str, Any]) -> str:
    """Say in one or two sentences where the subunits differ, and how."""
    site = own["site"]
    place = f"({p_value(own['p_value'])}) {site['distance_angstrom']:.0f} Å from the centre, {place_by_axis(site)}"
    if own.get("form") == "undecided":
        return (
            f"The subunits differ {place}. These images cannot tell whether they switch between states or move along a "
            f"path (states lead by {own['states_over_motion_nats']:+.1f} nats in {own['compared_particles']:,} unseen "
            "particles). So no populations are given, only each subunit's place between the extremes."
        )
    if own.get("motion"):
        return (
            f"The subunits move along a continuous path {place}. That explains {own['compared_particles']:,} unseen "
            f"particles better than two states do, by {-own['states_over_motion_nats']:.0f} nats. Several states close "
            "together on the path would look the same."
        )
    shares = ", ".join(f"{percent(state['share'])} are in state {state['number']}" for state in own["states"])
    subunits = counted(sum(state["subunits"] for state in own["states"]), "subunit")
    right = f"By the model, {percent(own['expected_right'])} of the {subunits} have the right label."
    return f"The subunits differ {place}: {shares}. {right}"


def details(own: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    """Say what else is known of a site."""
    lines = _of_motion(own["motion"], own["form"]) if own.get("motion") else _of_states(own, parameters)
    if "by_copy" in own:
        what = "mean place" if own.get("motion") else "share of subunits that are not in state 1"
        values = [f"{mean:+.2f}" if own.get("motion") else percent(mean) for mean, _, _ in own["by_copy"]]
        shown = f"is {listed(values)}" if len(values) <= 8 else "is in the table below"
        lines.append(f"In the kept frame, copy by copy, the {what} {shown}. Unequal copies also pass for coupling.")
    return lines


def _of_motion(motion: dict[str, Any], form: str) -> list[str]:
    spread = (
        "evenly about their mean" if abs(motion["skewness"]) < 0.4 else "mostly near one end, with a tail to the other"
    )
    lines = [f"A subunit's place is known to {motion['errors'][0]:.2f} of their standard deviation."]
    if form == "motion":
        lines[0] = f"The places lie {spread}. {lines[0]}"
    if motion["modes"] > 1:
        lines.append("A second, independent mode explains unseen particles better still.")
    if found := motion["neighbour_correlation"]:
        kind = "move together" if found["low"] > 0 else "move apart" if found["high"] < 0 else ""
        lines.append(
            f"{f'Neighbours tend to {kind}' if kind else 'No correlation between neighbours was shown'}: "
            f"{found['value']:+.2f} {_interval(found)}."
        )
    return lines


def _of_states(own: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    lines, states, coupling = [], own["states"], own["coupling"]
    if "form" in own:
        number = "was given" if parameters["states"] else "was chosen on unseen particles"
        lines.append(
            f"Distinct states explain {own['compared_particles']:,} unseen particles better than a continuous motion "
            f"does, by {own['states_over_motion_nats']:,.0f} nats. Their number, {len(states)}, {number}."
        )
    if len(states) > 2 and parameters["states"]:
        lines.append("That the further states differ is not tested; compare their maps.")
    if coupling:
        kind = "tend to agree" if coupling["low"] > 0 else "tend to differ" if coupling["high"] < 0 else ""
        lines.append(
            f"{f'Neighbours {kind}' if kind else 'No coupling between neighbours was shown'}: each nearest neighbour "
            f"in a state adds {coupling['log_odds']:+.2f} to the log odds of that state {_interval(coupling)}."
        )
    if concerted := own.get("concerted"):
        lines.append(
            f"Beyond that, {percent(concerted['share'])} of the particles have all subunits in state "
            f"{concerted['state']}. They may be a symmetric conformation, and the coupling leaves them out."
        )
    for still in own.get("still_conformations", ()):
        lines.append(
            f"In conformation {still['number']} the subunits do not differ, and are all given state {still['state']}. "
            "The shares, counts and coupling leave it out."
        )
    if own["particles_differ"]:
        lines.append(
            "The counts vary more between particles than that explains. The particles may be a mixture, which can "
            "pass for coupling."
        )
    if own["patch_resolution_angstrom"]:
        lines.append(f"Patches round the site took the states to {own['patch_resolution_angstrom']:.0f} Å.")
    return lines


def linkage_words(summary: dict[str, Any]) -> list[str]:
    """Say for each pair of sites whether one goes with the other."""
    sites, lines = sites_of(summary), []
    for link in summary.get("linkages", ()):
        first, second = link["sites"]
        units = [
            "a standard deviation of motion" if sites[n - 1].get("motion") else "a change of state"
            for n in link["sites"]
        ]
        opening = f"No linkage between sites {first} and {second} was shown"
        if link["low"] > 0 or link["high"] < 0:
            opening = f"Sites {first} and {second} are linked"
        lines.append(
            f"{opening}: {units[0]} at site {first} adds {link['log_odds']:+.2f} to the log odds of {units[1]} at site "
            f"{second}, {link['distance_angstrom']:.0f} Å away "
            f"{_interval(link)}."
        )
    if len(lines) < len(sites) * (len(sites) - 1) // 2:
        lines.append("A site on an axis belongs to no single subunit, so it is given no linkage.")
    return lines


def result_sentences(summary: dict[str, Any]) -> list[str]:
    """Return the populations, couplings and linkages, for the methods paragraph."""
    sites, sentences = sites_of(summary), []
    for number, own in enumerate(sites, 1):
        where = f"At site {number}" if len(sites) > 1 else "At the site"
        if own.get("motion"):
            form = "could not be told from states" if own["form"] == "undecided" else "fitted better than states"
            sentences.append(f"{where}, a motion with {counted(own['motion']['modes'], 'mode')} {form}.")
            continue
        shares = listed([percent(state["share"]) for state in own["states"]])
        sentences.append(f"{where}, the states held {shares} of the subunits.")
        if own["site"]["copies"] <= _MOST_LISTED_COPIES:
            rows = [row for row in counts_of(own) if row.names[0] == 2]
            values = listed([share_with_interval(row.share, row.low, row.high) for row in rows])
            intervals = ", with 95% intervals in brackets" * (rows[0].low is not None)
            sentences.append(f"Particles with 0 to {len(rows) - 1} subunits in state 2 made up {values}{intervals}.")
        if found := own["coupling"]:
            sentences.append(f"The coupling between neighbours was {_log_odds(found)}.")
    for link in summary.get("linkages", ()):
        sentences.append(f"The linkage of sites {link['sites'][0]} and {link['sites'][1]} was {_log_odds(link)}.")
    return sentences


def _log_odds(found: dict[str, float]) -> str:
    return f"{found['log_odds']:+.2f} in log odds {_interval(found)}"


def _interval(found: dict[str, float]) -> str:
    return f"(95% interval {found['low']:+.2f} to {found['high']:+.2f})"
