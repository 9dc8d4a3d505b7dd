"""Every figure by name: which a result supports, and how to draw or save one."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, Callable, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from symstat.errors import InputError
from symstat.report.candidates import candidates_inches, draw_candidates
from symstat.report.cluster_classes import cluster_inches, draw_cluster
from symstat.report.comparisons import aligned_maps_inches, conformations_inches, draw_aligned_maps, draw_conformations
from symstat.report.curves import draw_comparison, draw_confidence, draw_copies, draw_fsc, draw_spread
from symstat.report.directions import draw_sphere, draw_unit
from symstat.report.gallery import draw_gallery, gallery_inches
from symstat.report.maps import draw_projections, draw_slices, draw_variation
from symstat.report.motion import draw_motion, draw_places
from symstat.report.presentation import presentation_of
from symstat.report.ranking import CLASSES_PER_PAGE, gallery_classes
from symstat.report.refined import draw_moves, draw_resolution, draw_sections
from symstat.report.rounds import draw_rounds
from symstat.report.sites import draw_sites
from symstat.report.states import draw_arrangements, draw_certainty, draw_counts, draw_states
from symstat.report.style import blank_figure
from symstat.report.surfaces import draw_surfaces
from symstat.results.folder import StoredResult, StoredSite

SURFACES = "surfaces"
_EXPORT_DPI = 300


class _Kind(NamedTuple):
    """The choices of a figure are the keyword-only arguments of `draw`."""

    title: str
    draw: Callable[..., None]
    size_inches: tuple[float, float] | Callable[[StoredResult], tuple[float, float]]


_KINDS = {
    "gallery": _Kind("Class averages", draw_gallery, gallery_inches),
    "cluster": _Kind("Classes of one orientation cluster", draw_cluster, cluster_inches),
    "rounds": _Kind("Classes round by round", draw_rounds, (10, 5.3)),
    "sphere": _Kind("Viewing directions on the sphere", draw_sphere, (10, 5)),
    "unit": _Kind("Viewing directions in one asymmetric unit", draw_unit, (10, 5.8)),
    "spread": _Kind("Spread about the mean", draw_spread, (10, 3.6)),
    "comparison": _Kind("Comparison with the other refinement", draw_comparison, (10, 3.6)),
    "sites": _Kind("Sites in the asymmetric unit", draw_sites, (10, 5.2)),
    "slices": _Kind("Slices through the site", draw_slices, (8, 8.4)),
    "projections": _Kind("Projections of the maps", draw_projections, (8, 8.4)),
    "variation": _Kind("Where the particles vary", draw_variation, (10, 3.6)),
    "confidence": _Kind("Confidence in each particle", draw_confidence, (10, 3.4)),
    "copies": _Kind("Copies per particle", draw_copies, (10, 3.4)),
    SURFACES: _Kind("The particle in 3D", draw_surfaces, (10, 4.8)),
    "states": _Kind("The states", draw_states, (8, 8.2)),
    "motion": _Kind("Along the path", draw_motion, (10, 6.4)),
    "places": _Kind("Where the subunits lie on the path", draw_places, (10, 3.4)),
    "counts": _Kind("Subunits in a state per particle", draw_counts, (10, 3.4)),
    "arrangements": _Kind("Arrangements", draw_arrangements, (10, 4.3)),
    "certainty": _Kind("Confidence in each subunit", draw_certainty, (10, 3.4)),
    "fsc": _Kind("Agreement of the halves (FSC, not gold standard)", draw_fsc, (10, 3.6)),
    "candidates": _Kind("How well each symmetry holds", draw_candidates, candidates_inches),
    "maps": _Kind("The maps", draw_aligned_maps, aligned_maps_inches),
    "conformations": _Kind("The conformations", draw_conformations, conformations_inches),
    "resolution": _Kind("Resolution (gold-standard FSC)", draw_resolution, (10, 4)),
    "sections": _Kind("Sections and local resolution", draw_sections, (10, 6.4)),
    "moves": _Kind("How far the poses moved", draw_moves, (10, 3.4)),
}


def figure_names(result: StoredResult) -> list[str]:
    """The figures that this result supports, the most telling first."""
    names = presentation_of(result.summary).figures(result.summary)
    if result.summary.get("conformations"):  # an asymmetric finding's first figure stays first
        place = int("difference.mrc" in result.summary["files"] or "rounds" in names or "maps" in names)
        names = [*names[:place], "conformations", *names[place:]]
    return [
        *names,
        *([SURFACES] if "directions" in result.arrays and not result.summary.get("fitting_symmetry") else []),
    ]


def figure_title(name: str) -> str:
    """A further site's figure has that site's number after its name, as in states-2."""
    name, _, site = name.partition("-")
    if name not in _KINDS:
        raise InputError(f"There is no figure {name!r}. The figures are: {', '.join(_KINDS)}.")
    return f"{_KINDS[name].title}, site {site}" if site else _KINDS[name].title


def draw_figure(result: StoredResult, name: str, figure: Figure | None = None, **choices: Any) -> Figure:
    """Draw into `figure`, which is cleared and keeps its size, or else into a new one.

    "gallery" takes `page` (from 0) and `cluster`; "cluster" takes `cluster`; "rounds" takes `classes`; and "surfaces"
    takes `shown`, `view`, `contour` and `fine`. Axes that show class k have the gid "class-k".
    """
    names = figure_names(result)
    if name not in names:
        raise InputError(f"This {result.job} result has no figure {name!r}. Its figures are: {', '.join(names)}.")
    plain, _, site = name.partition("-")
    kind, result = _KINDS[plain], StoredSite(result, int(site)) if site else result
    accepted = kind.draw.__kwdefaults__ or {}
    for choice in choices:
        if choice not in accepted:
            remedy = f"Its choices are: {', '.join(accepted)}." if accepted else "It takes none."
            raise InputError(f"The figure {name!r} has no choice {choice!r}. {remedy}")
    figure = blank_figure(figure, kind.size_inches(result) if callable(kind.size_inches) else kind.size_inches)
    try:
        kind.draw(figure, result, **choices)
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} is missing from the result. Run the job again.") from error
    return figure


def save_figure(result: StoredResult, name: str, path: Path | str, **choices: Any) -> None:
    """Write a PNG or a PDF, by the suffix of `path`. An existing file is replaced.

    The gallery's `page` may be "all", for a PDF of all its pages.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".pdf"):
        raise InputError(f"Cannot tell the format of {path}. End the name in .png or .pdf.")
    content, choices = io.BytesIO(), {"fine": True, **choices} if name == SURFACES else choices
    with rc_context({"pdf.fonttype": 42}):  # TrueType, as journals ask
        if choices.get("page") != "all":
            draw_figure(result, name, None, **choices).savefig(content, format=suffix[1:], dpi=_EXPORT_DPI)
        elif suffix == ".png":
            raise InputError("A PNG holds one page. End the name in .pdf, or choose a page.")
        else:
            from matplotlib.backends.backend_pdf import PdfPages  # slow to load, and no report needs it

            with PdfPages(content) as pages:
                for page in range(max(-(-len(gallery_classes(result, choices.get("cluster"))) // CLASSES_PER_PAGE), 1)):
                    pages.savefig(draw_figure(result, name, None, **{**choices, "page": page}), dpi=_EXPORT_DPI)
    try:
        Path(path).write_bytes(content.getvalue())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
