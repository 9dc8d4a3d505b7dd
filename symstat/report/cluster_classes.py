"""The classes of one orientation cluster together, beside its symmetric view."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from symstat.report.gallery import difference_strength
from symstat.report.pixels import in_grey, smoothed, tinted
from symstat.report.ranking import best_highlight, class_entries, clusters_by_evidence, gallery_classes
from symstat.report.reading import class_images, symmetric_view
from symstat.report.style import FONT_POINTS, heading, place, red_box, scale_bar, write
from symstat.report.words import counted
from symstat.results.folder import StoredResult

_MOST_CLASSES, _MOST_COLUMNS = 23, 6
_WIDTH_INCHES, _HEADING_INCHES, _LABEL_INCHES = 10.0, 0.35, 0.28


def _grid(classes: int) -> tuple[int, int]:
    cells = min(classes, _MOST_CLASSES) + 1
    rows = -(-cells // _MOST_COLUMNS)
    return rows, max(-(-cells // rows), 4)


def cluster_inches(result: StoredResult) -> tuple[float, float]:
    rows, columns = _grid(result.summary["classes_per_cluster"])
    return _WIDTH_INCHES, _HEADING_INCHES + rows * (_WIDTH_INCHES / columns + _LABEL_INCHES)


def draw_cluster(figure: Figure, result: StoredResult, *, cluster: int | None = None) -> None:
    """Without a `cluster`, draw the one with most evidence."""
    cluster = clusters_by_evidence(result)[0] if cluster is None else cluster
    ranked, entries = gallery_classes(result, cluster), class_entries(result)
    numbers, symmetric = ranked[:_MOST_CLASSES], symmetric_view(result, ranked)
    averages, differences = (class_images(result, name, numbers) for name in ("classes.mrcs", "differences.mrcs"))
    some = f"the {len(numbers)} clearest of " * (len(numbers) < len(ranked))
    heading(figure, f"Orientation cluster {cluster}: {some}{counted(len(ranked), 'class', 'classes')}")

    # One grey scale serves all, so that the classes can be compared with the symmetric view.
    black, white = np.quantile([smoothed(own, 0.8) for own in averages], [0.02, 0.999])
    (rows, columns), size = _grid(len(ranked)), len(symmetric)
    top = 1 - _HEADING_INCHES / figure.get_figheight()
    for index, image in enumerate([symmetric, *averages]):
        row, column = divmod(index, columns)
        across, up = (column / columns, (column + 1) / columns), (top * (1 - (row + 1) / rows), top * (1 - row / rows))
        axes, picture = (
            place(figure, (0.03, _LABEL_INCHES, 0.03, 0.02), across, up),
            in_grey(smoothed(image, 0.8), black, white),
        )
        entry = entries[numbers[index - 1]] if index else None
        if entry and (box := best_highlight(entry)):
            picture = tinted(picture, 0.7 * difference_strength(differences[index - 1], box) * _within(box, size))
        axes.imshow(picture, interpolation="bicubic", origin="upper", aspect="equal")
        axes.set(autoscale_on=False, gid=f"class-{entry['number']}" if entry else "symmetric")
        axes.set_axis_off()
        for own in entry["highlights"] if entry else ():
            red_box(axes, own["x"], own["y"], own["width"], size)
        if not entry:
            scale_bar(axes, size, result.summary["pixel_size_angstrom"])
        label = f"Class {entry['number']} ({entry['size']:,})" if entry else "Symmetric view"
        write(axes, size / 2, 1.02 * size, label, va="top", fontsize=FONT_POINTS - 1)


def _within(box: dict[str, float], size: int) -> np.ndarray:
    rows, columns = np.indices((size, size))
    return np.maximum(np.abs(columns - box["x"]), np.abs(rows - box["y"])) <= box["width"] / 2
