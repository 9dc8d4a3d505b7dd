"""Class averages with the feature boxed and enlarged."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from symstat.errors import InputError
from symstat.report.pixels import in_grey, side_by_side, smoothed, tinted
from symstat.report.presentation import presentation_of
from symstat.report.ranking import CLASSES_PER_PAGE, best_highlight, class_entries, gallery_classes
from symstat.report.reading import class_images
from symstat.report.style import FONT_POINTS, heading, place, red_box, scale_bar, write
from symstat.report.words import counted
from symstat.results.folder import StoredResult

_COLUMNS, _PANELS = 2, ("Average", "Difference", "Overlay", "Enlarged")
_HEADING_INCHES, _ROW_INCHES = 0.55, 1.49
_WIDE, _BRIGHTEST = 1.8, 0.8
_BOX_PER_SIGMA = 7  # as classify sizes its boxes, so that the smoothing matches the feature


def gallery_inches(result: StoredResult) -> tuple[float, float]:
    return 10, _HEADING_INCHES + _ROW_INCHES * _rows(result)


def _rows(result: StoredResult, columns: int = _COLUMNS) -> int:
    """Those of a full page, so that paging moves nothing."""
    return -(-min(len(result.summary["classes"]), CLASSES_PER_PAGE) // columns)


def draw_gallery(figure: Figure, result: StoredResult, *, page: int = 0, cluster: int | None = None) -> None:
    ranked, entries = gallery_classes(result, cluster), class_entries(result)
    pages = -(-len(ranked) // CLASSES_PER_PAGE)
    if not isinstance(page, Integral) or not 0 <= page < pages:
        raise InputError(f"The gallery has no page {page!r}. Its pages count from 0 to {pages - 1}.")
    first = page * CLASSES_PER_PAGE
    numbers = ranked[first : first + CLASSES_PER_PAGE]
    averages, differences = (class_images(result, name, numbers) for name in ("classes.mrcs", "differences.mrcs"))
    pixel_angstrom = result.summary["pixel_size_angstrom"]

    order = (
        "strongest evidence first"
        if presentation_of(result.summary).boxes_are_evidence
        else "side views of the site first"
    )
    heading(
        figure,
        f"{first + 1:,} to {first + len(numbers):,} of {counted(len(ranked), 'class', 'classes')}"
        + ("" if cluster is None else f" in orientation cluster {cluster}")
        + (f", {order}" if entries[ranked[0]]["highlights"] else "; none shows a feature"),
    )
    # A low, wide window takes a third column, which keeps the pictures large.
    columns = _COLUMNS + (figure.get_figwidth() > _WIDE * figure.get_figheight() and _rows(result) > 3)
    rows, top = _rows(result, columns), 1 - _HEADING_INCHES / figure.get_figheight()
    for index, number in enumerate(numbers):
        row, column = divmod(index, columns)
        across, up = (column / columns, (column + 1) / columns), (top * (1 - (row + 1) / rows), top * (1 - row / rows))
        axes = place(figure, (0.1, 0.27, 0.1, 0.02), across, up)
        _draw_class(axes, entries[number], averages[index], differences[index], pixel_angstrom, row == 0)


def _draw_class(
    axes: Axes, entry: dict[str, Any], average: np.ndarray, difference: np.ndarray, pixel_angstrom: float, titled: bool
) -> None:
    """One strip of panels. In the first, data coordinates are the class image's columns and rows."""
    size, best = len(average), best_highlight(entry)
    gap = max(size // 32, 1)
    step = size + gap
    strip = side_by_side(_panels(average, difference, best), gap)
    axes.imshow(strip, interpolation="bilinear", origin="upper", aspect="equal")
    axes.set(gid=f"class-{entry['number']}", anchor="N", autoscale_on=False)
    axes.set_axis_off()
    for box in entry["highlights"]:
        for panel in range(3):
            red_box(axes, box["x"], box["y"], box["width"], size, panel * step, "score" not in box)
    if best:
        x, y, zoom = _window(best, size)
        middle = (size - 1) / 2
        at = middle + (best["x"] - x) * zoom, middle + (best["y"] - y) * zoom
        red_box(axes, *at, best["width"] * zoom, size, 3 * step, "score" not in best)
    else:
        write(axes, 3 * step + size / 2, size / 2, "no feature\nboxed", fontsize=FONT_POINTS - 1)
    scale_bar(axes, size, pixel_angstrom, on_top=any(box["y"] > size / 2 > box["x"] for box in entry["highlights"]))
    for panel, title in enumerate(_PANELS if titled else ()):
        write(axes, panel * step + size / 2, -0.04 * size, title, va="bottom")
    write(axes, 0, 1.03 * size, _label(entry, pixel_angstrom), ha="left", va="top", fontsize=FONT_POINTS - 1)


def _window(box: dict[str, float], size: int) -> tuple[float, float, float]:
    """The centre and the zoom of the enlargement: the box and some of its surroundings, within the image."""
    side = min(max(min(1.7 * box["width"], size / 2), box["width"]), size - 1)
    x, y = np.clip([box["x"], box["y"]], side / 2, size - 1 - side / 2)
    return x, y, size / side


def _smoothed_difference(difference: np.ndarray, best: dict[str, float] | None) -> tuple[np.ndarray, float]:
    """Return it with the value that gets full contrast."""
    size = len(difference)
    smooth = smoothed(difference, max(best["width"] / _BOX_PER_SIGMA, 1) if best else size / 40)
    middle = slice(size // 6, size - size // 6)  # the corners are masked to zero
    noise = 1.4826 * float(np.median(np.abs(smooth[middle, middle]))) + 1e-30
    # Clustering makes blobs out of noise too, so those without a box do not get full contrast.
    return smooth, max(4 * noise, np.abs(smooth).max()) if best else max(12 * noise, 2 * np.abs(smooth).max())


def difference_strength(difference: np.ndarray, best: dict[str, float]) -> np.ndarray:
    """Return how strongly each pixel is coloured, with the sign of the difference there."""
    smooth, full = _smoothed_difference(difference, best)
    return np.sign(smooth) * np.clip((np.abs(smooth) / full - 0.45) / 0.35, 0, 0.9)


def _panels(average: np.ndarray, difference: np.ndarray, best: dict[str, float] | None) -> list[np.ndarray]:
    size, (smooth, full) = len(average), _smoothed_difference(difference, best)
    grey = in_grey(smoothed(average, 0.6), *np.quantile(smoothed(average, 0.6), [0.02, 0.998]))
    if best is None:
        return [grey, in_grey(smooth, -full, full), grey, np.full_like(grey, 0.94)]
    x, y, zoom = _window(best, size)
    offsets = (np.arange(size) - (size - 1) / 2) / zoom
    enlarged, strength = smoothed(average, 0.8, x + offsets, y + offsets), difference_strength(difference, best)
    # Nothing is as bright as white, against which the box of a known site is drawn.
    enlarged = _BRIGHTEST * in_grey(enlarged, enlarged.min(), enlarged.max())
    return [
        grey,
        in_grey(smooth, -full, full),
        tinted(0.8 * grey, strength),
        tinted(enlarged, 0.35 * smoothed(strength, 0.6, x + offsets, y + offsets)),
    ]


def _label(entry: dict[str, Any], pixel_angstrom: float) -> str:
    parts = [f"Class {entry['number']}", counted(entry["size"], "particle")]
    if "cluster" in entry:
        parts.append(f"cluster {entry['cluster']}")
    best = best_highlight(entry)
    if best and "score" in best:
        parts.append(f"score {best['score']:.0f}")
    if best:
        parts.append(f"box {best['width'] * pixel_angstrom:.0f} Å")
    return " · ".join(parts)
