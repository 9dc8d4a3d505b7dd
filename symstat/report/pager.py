"""All class averages as small pictures, which the page's script turns through."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from symstat.report.ranking import class_entries, gallery_classes
from symstat.report.reading import class_images
from symstat.results.folder import StoredResult

_COLUMNS, _ROWS = 5, 4
_MOST_PIXELS = 8e6  # about 3 MB as JPEG


def class_pages(result: StoredResult) -> list[dict[str, Any]]:
    """Each has one picture, with an average beside its difference in each cell. Boxes are in fractions of an image."""
    ranked, entries, size = gallery_classes(result), class_entries(result), result.summary.get("working_size", 0)
    side, pages = int(np.clip(np.sqrt(_MOST_PIXELS / 2 / max(len(ranked), 1)), 12, max(size, 12))), []
    for start in range(0, len(ranked), _COLUMNS * _ROWS):
        numbers = ranked[start : start + _COLUMNS * _ROWS]
        averages, differences = (
            np.asarray(class_images(result, name, numbers)) for name in ("classes.mrcs", "differences.mrcs")
        )
        cells = np.ones((_COLUMNS * _ROWS, size, 2 * size))
        cells[: len(numbers)] = _cells(
            averages, differences, np.array([bool(entries[own]["highlights"]) for own in numbers])
        )
        sheet = np.block([list(row) for row in cells.reshape(_ROWS, _COLUMNS, size, 2 * size)])
        content = io.BytesIO()
        picture = Image.fromarray(np.rint(255 * sheet).astype(np.uint8)).resize((2 * side * _COLUMNS, side * _ROWS))
        picture.save(content, "jpeg", quality=80)
        pages.append(
            {
                "picture": "data:image/jpeg;base64," + base64.b64encode(content.getvalue()).decode(),
                "classes": [[own, entries[own]["size"], _boxes(entries[own], size)] for own in numbers],
            }
        )
    return pages


def _boxes(entry: dict[str, Any], size: int) -> list[list[float]]:
    return [
        [*(round(value / size, 3) for value in (box["x"] + 0.5, box["y"] + 0.5, box["width"])), int("score" in box)]
        for box in entry["highlights"]
    ]


def _cells(averages: np.ndarray, differences: np.ndarray, boxed: np.ndarray) -> np.ndarray:
    averages = ndimage.gaussian_filter(averages, (0, 0.6, 0.6))
    differences = ndimage.gaussian_filter(differences, (0, *[averages.shape[1] / 35] * 2))
    black, white = np.quantile(averages, [0.02, 0.998], axis=(1, 2), keepdims=True)
    # Sorting makes blobs out of noise too, so those without a box get low contrast.
    full = np.abs(differences).max(axis=(1, 2), keepdims=True) * np.where(boxed, 1, 3)[:, None, None] + 1e-30
    return np.clip(
        np.concatenate([(averages - black) / (white - black + 1e-30), 0.5 + differences / full / 2], 2), 0, 1
    )
