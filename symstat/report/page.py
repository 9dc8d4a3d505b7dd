"""The report: one HTML file with its pictures inside."""

from __future__ import annotations

import base64
import importlib.util
import io
import re
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, Callable, Iterable

import jinja2

from symstat.errors import InputError
from symstat.report.captions import SCENE_TITLES, figure_caption, scene_caption
from symstat.report.catalogue import SURFACES, draw_figure, figure_names, figure_title
from symstat.report.meshes import scene_data
from symstat.report.methods import REFERENCE, methods
from symstat.report.pager import class_pages
from symstat.report.presentation import presentation_of
from symstat.report.ranking import CLASSES_PER_PAGE, class_entries, clusters_by_evidence
from symstat.report.subunit_tables import subunit_tables
from symstat.report.tables import (
    candidate_table,
    conformation_table,
    file_table,
    ladder_table,
    model_table,
    orientation_table,
    parameter_table,
    region_table,
    site_table,
)
from symstat.report.verdict import verdict
from symstat.report.words import counted
from symstat.results.folder import StoredResult
from symstat.results.next_steps import read_steps
from symstat.results.scene import scenes_of

_TEMPLATES = Path(__file__).parent / "templates"
_DPI = 100
_MOST_TRIANGLES = 420_000  # of one scene, at 12 bytes each; further scenes get half as many
# As PNG, these are large and slow to compress.
_NOISY_FIGURES = ("gallery", "cluster", "rounds", "slices", "projections", "maps", "conformations", "sections")
_IN_VERDICT = ("The axes of ", "The particles do not have the symmetry ")  # warnings that it would only repeat
# Undecodable bytes of a file name arrive as lone surrogates, which UTF-8 cannot hold.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True)
class _Picture:
    name: str
    title: str
    caption: str
    width_pixels: int
    data_url: str


def render_page(result: StoredResult, map_figures: Callable[..., Iterable[Any]] = map) -> bytes:
    """Only the commands of the next steps name the result's folder."""
    summary = result.summary
    answer, *further = verdict(summary).splitlines()
    source, scene_script, script = (
        (_TEMPLATES / name).read_text(encoding="utf-8") for name in ("report.html", "scene.js", "report.js")
    )
    in_3d = SURFACES in figure_names(result)
    drawings = [partial(_picture, result, name) for name in [*([SURFACES] * in_3d), *_shown_figures(result)]]
    made = map_figures(_made, [partial(_interactive_parts, result, in_3d), *drawings])  # the slowest first
    scripts = [*([_plotly(), scene_script] if in_3d else []), script]
    template = jinja2.Template(
        source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    data, *pictures = made
    page = template.render(
        summary=summary,
        title=presentation_of(summary).title,
        particles=counted(summary["particle_count"], "particle"),
        answer=answer,
        problem=_symmetry_fails(summary),
        explanation=presentation_of(summary).explanation(summary),
        further=further[len(summary.get("classes", ())) :] if "mean" in summary else further,  # they get a table
        warnings=_warnings(summary),
        sites=site_table(summary) or region_table(summary),
        under_pictures={"candidates": candidate_table(summary), "conformations": conformation_table(summary)},
        pictures=pictures[in_3d:],
        still=pictures[0] if in_3d else None,
        figure_names=figure_names(result),
        data=data,
        class_count=len(class_entries(result)),
        steps=read_steps(result.folder),
        allowed_scripts=" ".join(
            f"'sha256-{base64.b64encode(sha256(own.encode()).digest()).decode()}'" for own in scripts
        ),
        findings={
            name: own for name, own in {"ladder": ladder_table(summary), **subunit_tables(summary)}.items() if own
        },
        models=model_table(summary),
        orientations=orientation_table(summary),
        parameters=parameter_table(summary),
        files=file_table(summary),
        methods=methods(summary),
        reference=REFERENCE,
    )
    return "".join(
        [_UNPRINTABLE.sub("\ufffd", page), *(f"<script>{own}</script>" for own in scripts), "</body></html>\n"]
    ).encode()


def _made(part: Callable[[], Any]) -> Any:
    return part()


def _interactive_parts(result: StoredResult, in_3d: bool) -> dict[str, Any]:
    """What the page's script shows."""
    scenes = [
        {
            **scene_data(scene, _MOST_TRIANGLES // (2 if number else 1)),
            "title": SCENE_TITLES[name],
            "caption": scene_caption(result.summary, name),
        }
        for number, (name, scene) in enumerate(scenes_of(result).items() if in_3d else ())
    ]
    several = len(class_entries(result)) > CLASSES_PER_PAGE or len(clusters_by_evidence(result)) > 1
    return {"scenes": scenes, "pages": class_pages(result) if "gallery" in _shown_figures(result) and several else []}


def _plotly() -> str:
    """Its script, without the time that importing the package takes."""
    package = importlib.util.find_spec("plotly")
    if package is None or package.origin is None:
        raise InputError("The report needs plotly. Install symstat again, or run: pip install plotly")
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def _symmetry_fails(summary: dict[str, Any]) -> bool:
    """Whether the result rests on a group that the particles do not have."""
    taken = summary.get("candidates", [])[:1] if summary["symmetry"] != "C1" else []
    return bool(summary.get("fitting_symmetry")) or any(own["fit"] == "none" for own in taken)


def _warnings(summary: dict[str, Any]) -> list[str]:
    """Results of format 1 may have only the figures behind two of them."""
    warnings = [own for own in summary["warnings"] if not own.startswith(_IN_VERDICT)]
    said = " ".join(warnings)
    if summary.get("left_out_rows") and "images are left out" not in said:
        warnings.append(
            f"Left out for a blank or damaged image: {counted(len(summary['left_out_rows']), 'particle')}. "
            "summary.json lists the rows."
        )
    if summary.get("unique_images", summary["particle_count"]) < summary["particle_count"] and "Every row" not in said:
        warnings.append(
            f"The {summary['particle_count']:,} rows show only {counted(summary['unique_images'], 'image')}, as after "
            "a symmetry expansion. Every row counts here."
        )
    return warnings


def _shown_figures(result: StoredResult) -> list[str]:
    """Nothing that could pass for a finding where there is none."""
    summary = result.summary
    if summary.get("fitting_symmetry"):
        return []
    left_out = [*presentation_of(summary).off_page(summary), SURFACES]
    return [name for name in figure_names(result) if name not in left_out]


def _picture(result: StoredResult, name: str) -> _Picture:
    figure, content = draw_figure(result, name), io.BytesIO()
    kind = "jpeg" if name in _NOISY_FIGURES else "png"
    settings = {"quality": 92, "subsampling": 0} if kind == "jpeg" else {"compress_level": 1}
    figure.savefig(content, format=kind, dpi=_DPI, pil_kwargs=settings)
    caption, classes = figure_caption(result, name), len(class_entries(result))
    if name == "gallery" and classes > CLASSES_PER_PAGE:
        caption += f" All {classes:,} classes follow below, and are in classes.mrcs and differences.mrcs."
    width = round(figure.get_figwidth() * _DPI)
    data_url = f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
    return _Picture(name, figure_title(name), caption, width, data_url)
