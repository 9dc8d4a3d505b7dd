"""The populations of one site as rows, for the report's tables and for CSV files."""

from __future__ import annotations

from typing import Any, NamedTuple

COUNTS, ARRANGEMENTS, PLACES = "counts.csv", "arrangements.csv", "places.csv"


class Population(NamedTuple):
    """A share of the particles with its 95% interval, which a stored result may lack, and that of independent
    subunits."""

    names: tuple[Any, ...]
    share: float
    low: float | None
    high: float | None
    independent: float


def label_of(arrangement: dict[str, Any]) -> str:
    """Return the states of the copies in their order, such as 2-1-1."""
    return "-".join(map(str, arrangement["states"]))


def counts_of(summary: dict[str, Any]) -> list[Population]:
    """Return the particles with each number of subunits in each state but the first."""
    return [
        Population((state["number"], count), share, low, high, independent)
        for state in summary.get("states", [])[1:]
        for count, (share, (low, high), independent) in enumerate(
            zip(state["counts"], state.get("count_intervals", [(None, None)] * len(state["counts"])), state["binomial"])
        )
    ]


def arrangements_of(summary: dict[str, Any]) -> list[Population]:
    """Return the particles with each arrangement, by its number and its label."""
    return [
        Population((own["number"], label_of(own)), own["share"], own.get("low"), own.get("high"), own["independent"])
        for own in summary.get("arrangements", [])
    ]


def population_files(summary: dict[str, Any]) -> dict[str, bytes]:
    """Return the CSV files of a site by name."""
    shares, motion = ["share", "low_95", "high_95", "if_independent"], summary.get("motion")
    tables: dict[str, list[Any]] = {
        COUNTS: [["state", "subunits", *shares], *([*own.names, *own[1:]] for own in counts_of(summary))],
        # The brackets keep a spreadsheet from reading 2-1-1 as a date.
        ARRANGEMENTS: [["arrangement", "label", *shares]]
        + [[own.names[0], f"[{own.names[1]}]", *own[1:]] for own in arrangements_of(summary)],
        PLACES: [["place_sd", "share"], *(zip(motion["places"], motion["shares"]) if motion else [])],
    }
    return {
        name: "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
        for name, rows in tables.items()
        if len(rows) > 1
    }
