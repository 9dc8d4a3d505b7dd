"""The search's evidence and the sites, by direction in one asymmetric unit and by distance from the centre."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from symstat.report.charts import UnitChart
from symstat.report.reading import mapped_array
from symstat.report.style import BLUE, GREY, RED, heading, key_below, label_beside, label_chart, markers, place
from symstat.results.folder import StoredResult

_MESH, _MOST_POINTS = 64, 1500
_EVIDENCE = "Search evidence (log likelihood ratio)"


def draw_sites(figure: Figure, result: StoredResult) -> None:
    points, evidence = mapped_array(result, "search_points"), np.maximum(mapped_array(result, "search_evidence"), 0)
    sites, chart = result.summary["sites"], UnitChart(result.group)
    spacing = _spacing_angstrom(points)
    if not sites:
        heading(figure, "Nothing was detected: the best place of this search failed the test")
    top = 0.15 if sites else 0.45
    axes = place(figure, (0.75, 0.95, 0.1, top), (0, 0.6))
    key = chart.draw(axes)
    scale = Normalize(0, max(evidence.max(), 1) * (1 if sites else 2.5))  # noise stays pale
    x, y, best = _best_by_direction(chart, points, evidence, spacing)
    mesh = axes.pcolormesh(x, y, best, cmap="Blues" if sites else "Greys", norm=scale, shading="flat", rasterized=True)

    profile = place(figure, (0.85, 0.95, 0.4, top), (0.6, 1))
    shells = np.rint(np.linalg.norm(points, axis=1) / spacing).astype(int)
    highest = np.zeros(shells.max() + 1)
    np.maximum.at(highest, shells, evidence)
    searched = np.unique(shells)
    profile.plot(searched * spacing, highest[searched], color=BLUE if sites else GREY, linewidth=2, gid="profile")
    profile.set(xlim=(0, (shells.max() + 1) * spacing), ylim=(0, 1.05 * max(evidence.max(), 1) * (1 if sites else 2.5)))
    label_chart(profile, "Distance from the centre (Å)", _EVIDENCE)
    # The colour scale runs beside the curve, whose y axis it shares.
    levels = np.linspace(*profile.get_ylim(), 33)
    beside: dict[str, Any] = {"transform": profile.get_yaxis_transform(), "clip_on": False, "rasterized": True}
    profile.pcolormesh([1.02, 1.07], levels, levels[:-1, None], cmap=mesh.cmap, norm=scale, shading="flat", **beside)
    key_below(figure, key + _mark_sites(axes, profile, chart, sites))


def _spacing_angstrom(points: np.ndarray) -> float:
    """The usual distance between neighbouring search points."""
    some = points[:: max(len(points) // 9, 1)]
    distances = np.linalg.norm(some[:, None] - points, axis=2)
    return float(np.median(np.where(distances > 0, distances, np.inf).min(axis=1))) if len(points) > 1 else 10.0


def _best_by_direction(
    chart: UnitChart, points: np.ndarray, evidence: np.ndarray, spacing_angstrom: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of a mesh over the unit, and in each cell the best evidence that a ray from the centre passes."""
    azimuth = np.linspace(-chart.half_width, chart.half_width, _MESH + 1)
    polar = np.linspace(0, 1, _MESH + 1)[:, None] * chart.lower_edge(azimuth)
    corners = chart.directions(polar, np.broadcast_to(azimuth, polar.shape))
    rays = corners[1:, 1:] + corners[:-1, :-1]
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    strongest = np.argsort(-evidence)[:_MOST_POINTS]
    inside = chart.group.to_asymmetric_unit(points[strongest])
    squared_radii = (inside**2).sum(axis=1)
    cell = max(polar.max(), 2 * chart.half_width * np.sin(polar).max()) / _MESH
    least_along = np.sqrt(np.maximum(squared_radii - np.maximum(0.7 * spacing_angstrom**2, cell**2 * squared_radii), 0))
    passed = rays.astype(np.float32) @ inside.T.astype(np.float32) >= least_along.astype(np.float32)
    best = np.where(passed.any(axis=2), evidence[strongest][passed.argmax(axis=2)], 0)
    x, y = np.moveaxis(chart.flatten(corners), -1, 0)
    return x, y, best


def _mark_sites(axes: Axes, profile: Axes, chart: UnitChart, sites: list[dict[str, Any]]) -> list[Line2D]:
    if not sites:
        return []
    places = chart.places(np.array([site["position_angstrom"] for site in sites]))
    for site, where in zip(sites, places):
        label_beside(axes, where, f"Site {site['number']}", (12, 8))
        profile.axvline(site["distance_angstrom"], color=RED, linestyle="--", linewidth=1)
    look = {"markersize": 19, "markerfacecolor": "none", "markeredgewidth": 2, "zorder": 5, "clip_on": False}
    return [markers(axes, places, "sites", color=RED, label="site", **look)]
