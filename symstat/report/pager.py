"""All class averages as small pictures, which the page's script turns through."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from symstat.report.ranking import class_entries, clusters_by_evidence, gallery_classes
from symstat.report.reading import class_images, symmetric_view
from symstat.results.folder import StoredResult

_COLUMNS, _ROWS = 5, 4
_MOST_PIXELS = 8e6  # about 3 MB as JPEG


def class_pages(result: StoredResult) -> list[dict[str, Any]]:
    """Each has one picture, with an average beside its difference in each cell. Boxes are in fractions of an image.

    A page holds the classes of one orientation cluster, if they have one, after that cluster's symmetric view.
    """
    entries, size, clusters = class_entries(result), result.summary["working_size"], clusters_by_evidence(result)
    side, pages = int(np.clip(np.sqrt(_MOST_PIXELS / 2 / (len(entries) + len(clusters))), 12, max(size, 12))), []
    groups: list[int | None] = [*clusters] or [None]
    for cluster in groups:
        ranked = gallery_classes(result, cluster)
        leading = (
            []
            if cluster is None
            else [np.hstack([*_greys(symmetric_view(result, ranked)[None]), np.ones((size, size))])]
        )
        room = _COLUMNS * _ROWS - len(leading)
        for numbers in (ranked[start : start + room] for start in range(0, len(ranked), room)):
            averages, differences = (
                class_images(result, name, numbers) for name in ("classes.mrcs", "differences.mrcs")
            )
            boxed = np.array([bool(entries[own]["highlights"]) for own in numbers])
            cells = [*leading, *_cells(averages, differences, boxed)]
            rows = -(-len(cells) // _COLUMNS)
            classes = [[own, entries[own]["size"], _boxes(entries[own], size)] for own in numbers]
            pages.append({"picture": _sheet(cells, rows, side), "rows": rows, "cluster": cluster, "classes": classes})
    return pages


def _sheet(cells: list[np.ndarray], rows: int, side: int) -> str:
    cells = cells + [np.ones_like(cells[0])] * (rows * _COLUMNS - len(cells))
    sheet, content = np.block([cells[row * _COLUMNS :][:_COLUMNS] for row in range(rows)]), io.BytesIO()
    picture = Image.fromarray(np.rint(255 * sheet).astype(np.uint8)).resize((2 * side * _COLUMNS, side * rows))
    picture.save(content, "jpeg", quality=80)
    return "data:image/jpeg;base64," + base64.b64encode(content.getvalue()).decode()


def _boxes(entry: dict[str, Any], size: int) -> list[list[float]]:
    return [
        [*(round(value / size, 3) for value in (box["x"] + 0.5, box["y"] + 0.5, box["width"])), int("score" in box)]
        for box in entry["highlights"]
    ]


def _greys(averages: np.ndarray) -> np.ndarray:
    averages = ndimage.gaussian_filter(averages, (0, 0.6, 0.6))
    black, white = np.quantile(averages, [0.02, 0.998], axis=(1, 2), keepdims=True)
    return np.clip((averages - black) / (white - black + 1e-30), 0, 1)


def _cells(averages: np.ndarray, differences: np.ndarray, boxed: np.ndarray) -> np.ndarray:
    differences = ndimage.gaussian_filter(differences, (0, *[averages.shape[1] / 35] * 2))
    # Sorting makes blobs out of noise too, so those without a box get low contrast.
    full = np.abs(differences).max(axis=(1, 2), keepdims=True) * np.where(boxed, 1, 3)[:, None, None] + 1e-30
    return np.concatenate([_greys(averages), 0.5 + differences / full / 2], 2)
