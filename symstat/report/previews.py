"""Figures for the wizards of a form, which need no result."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from symstat.errors import InputError
from symstat.report.charts import draw_hemispheres
from symstat.report.pixels import in_grey, smoothed
from symstat.report.style import ORANGE, blank_figure, heading, key_below, label_chart, place
from symstat.symmetry import PointGroup


def draw_symmetry_axes(group: PointGroup | str, figure: Figure | None = None) -> Figure:
    """Where a group's axes leave the sphere, with its description."""
    group = PointGroup.parse(group)
    figure = blank_figure(figure, (9, 5.4))
    axes, key = draw_hemispheres(figure, group)
    lines = textwrap.wrap(group.description, max(int(10 * figure.get_figwidth()), 20))
    left, bottom, width, height = axes.get_position(original=True).bounds
    axes.set_position((left, bottom, width, max(height - 0.22 * len(lines) / figure.get_figheight(), height / 2)))
    heading(figure, "\n".join(lines))
    key_below(figure, key)
    return figure


def draw_mask_preview(
    image: np.ndarray, pixel_size_angstrom: float, radius_angstrom: float, figure: Figure | None = None
) -> Figure:
    """A square image, smoothed against noise, and dimmed outside a circle about pixel N/2."""
    image = np.nan_to_num(np.asarray(image, float), posinf=0, neginf=0)
    if image.ndim != 2 or image.shape[0] != image.shape[1]:
        raise InputError(f"The mask preview needs one square image, not an array of shape {image.shape}.")
    if not (0 < pixel_size_angstrom < np.inf and 0 <= radius_angstrom < np.inf):
        raise InputError(f"Give a positive pixel size and radius, not {pixel_size_angstrom} and {radius_angstrom}.")
    figure = blank_figure(figure, (5.4, 5.2))
    size = len(image)
    shown = smoothed(image, max(size / 100, 0.6))
    places = (np.arange(size) - size // 2) * pixel_size_angstrom
    brightness = np.where(np.hypot(places, places[:, None]) <= radius_angstrom, 1, 0.5)
    low, high = places[0] - pixel_size_angstrom / 2, places[-1] + pixel_size_angstrom / 2
    axes = place(figure, (0.8, 0.6, 0.2, 0.4))
    grey = in_grey(shown, *np.quantile(shown, [0.002, 0.998])) * brightness[..., None]
    axes.imshow(grey, extent=(low, high, high, low), origin="upper", interpolation="bilinear", aspect="equal")
    axes.add_artist(Circle((0, 0), radius_angstrom, fill=False, edgecolor=ORANGE, linewidth=2, gid="mask"))
    label_chart(axes, "x (Å)", "y (Å)")
    beyond = ", larger than the box allows" if radius_angstrom > size / 2 * pixel_size_angstrom else ""
    heading(figure, f"Mask radius {radius_angstrom:.0f} Å{beyond}")
    return figure
