"""The tables of `subunits`: each site's populations, and the linkage between sites."""

from __future__ import annotations

from typing import Any, Iterator

from symstat.report.subunit_words import share_with_interval, sites_of
from symstat.report.tables import TextTable
from symstat.report.words import tenths
from symstat.results.folder import name_at_site
from symstat.results.populations import ARRANGEMENTS, COUNTS, Population, arrangements_of, counts_of

_SHARES = ["Particles (95% interval)", "If independent"]
_NOTE = "The shares are fitted to the likelihoods, so they are free of the labels' errors."


def subunit_tables(summary: dict[str, Any]) -> dict[str, TextTable]:
    """Return them by their name on the page."""
    tables, sites = {}, sites_of(summary)
    for number, own in enumerate(sites, 1):
        for name, table in _of_site(own, number, summary["files"]):
            title = f"{table.title}, site {number}" if len(sites) > 1 else table.title
            tables[f"{name}-{number}-table"] = TextTable(title, table.columns, table.rows, table.note)
    rows = [
        [
            " and ".join(map(str, link["sites"])),
            place,
            f"{own['distance_angstrom']:.0f}",
            _interval(own["log_odds"], own["low"], own["high"]),
        ]
        for link in summary.get("linkages", ())
        for place, own in [("as listed", link), *(("another", other) for other in link["other_copies"])]
    ]
    if rows:
        note = (
            "A site that was not given is listed by its copy nearest to site 1, unless another is clearly linked. "
            "Check in the map that the two lie on one subunit."
        )
        tables["linkage-table"] = TextTable(
            "Linkage", ["Sites", "Copy", "Apart (Å)", "Log odds (95% interval)"], rows, note
        )
    return tables


def _interval(value: float, low: float, high: float) -> str:
    return f"{value:+.2f} ({low:+.2f} to {high:+.2f})"


def _shares(own: Population) -> list[str]:
    return [share_with_interval(own.share, own.low, own.high), f"{own.independent:.1%}"]


def _of_site(own: dict[str, Any], number: int, files: list[str]) -> Iterator[tuple[str, TextTable]]:
    def note(file: str) -> str:
        return (
            f"{_NOTE} They are also in {name_at_site(file, number)}." if name_at_site(file, number) in files else _NOTE
        )

    counts = [row for row in counts_of(own) if max(row.share, row.independent) >= 5e-4 or own["site"]["copies"] < 13]
    if counts:
        rows = [[*map(str, row.names), *_shares(row)] for row in counts]
        yield "counts", TextTable("Counts", ["State", "Subunits in it", *_SHARES], rows, note(COUNTS))
    if arrangements := arrangements_of(own):
        stars = [f"arrangement{row.names[0]}.star" for row in arrangements]
        rows = [
            [row.names[1], *_shares(row), star if star in files and number == 1 else ""]
            for row, star in zip(arrangements, stars)
        ]
        words = f"A label gives the state of each subunit in turn, up to symmetry. {note(ARRANGEMENTS)}"
        yield "arrangements", TextTable("Populations by arrangement", ["Arrangement", *_SHARES, "File"], rows, words)
    if "by_copy" in own:
        shown = _interval if own.get("motion") else share_with_interval
        places = own["site"]["copy_positions_angstrom"]
        rows = [
            [str(copy), ", ".join(tenths(place)), shown(*values)]
            for copy, (place, values) in enumerate(zip(places, own["by_copy"]), 1)
        ]
        what = "Mean place" if own.get("motion") else "Not in state 1"
        yield (
            "copies",
            TextTable("Each copy in the kept frame", ["Copy", "x, y, z (Å)", f"{what} (95% interval)"], rows),
        )
