"""A class's difference image from the random start to the last round of K-means."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from matplotlib.figure import Figure

from symstat.errors import InputError
from symstat.report.pixels import in_signed_colours, side_by_side
from symstat.report.ranking import CLASSES_PER_PAGE, class_entries, gallery_classes
from symstat.report.reading import mapped_array
from symstat.report.style import heading, place, red_box, scale_bar, write
from symstat.results.folder import StoredResult

_DEFAULT_CLASSES, _MOST_COLUMNS = 4, 8


def draw_rounds(figure: Figure, result: StoredResult, *, classes: Sequence[int] | None = None) -> None:
    entries = class_entries(result)
    numbers = gallery_classes(result)[:_DEFAULT_CLASSES] if classes is None else _checked(classes, len(entries))
    history = mapped_array(result, "rounds")
    rounds, size = _shown_rounds(history.shape[1] - 1), history.shape[2]
    step, scale = size + 1, size / result.summary["working_size"]
    boxed = any(entries[number]["highlights"] for number in numbers)
    heading(figure, "Difference from the symmetric particle" + ("" if boxed else ": no more than noise gives"))
    rows, top = max(len(numbers), _DEFAULT_CLASSES), 1 - 0.55 / figure.get_figheight()
    for row, number in enumerate(numbers):
        images, boxes = np.array(history[number - 1, rounds], float), entries[number]["highlights"]
        full = np.abs(images).max() * (0.7 if boxes else 2)  # as in the gallery, noise stays dim
        axes = place(figure, (0.95, 0.06, 0.1, 0), up=(top * (1 - (row + 1) / rows), top * (1 - row / rows)))
        strip = side_by_side([in_signed_colours(image, full) for image in images], 1)
        axes.imshow(strip, interpolation="bilinear", origin="upper", aspect="equal")
        axes.set(gid=f"class-{number}", anchor="N", autoscale_on=False)
        axes.set_axis_off()
        write(axes, -0.08 * size, size / 2, f"Class {number}" + ("" if boxes else "\n(no box)"), ha="right")
        for box in boxes:
            red_box(axes, box["x"] * scale, box["y"] * scale, box["width"] * scale, size, (len(rounds) - 1) * step)
        if row == 0:
            scale_bar(axes, size, result.summary["pixel_size_angstrom"] / scale)
            for column, shown in enumerate(rounds):
                write(axes, column * step + size / 2, -0.05 * size, f"Round {shown}" if shown else "Start", va="bottom")


def _checked(classes: Sequence[int], count: int) -> list[int]:
    numbers = np.atleast_1d(classes)
    if numbers.ndim != 1 or not 1 <= len(numbers) <= CLASSES_PER_PAGE or numbers.dtype.kind not in "iu":
        raise InputError(f"Give between 1 and {CLASSES_PER_PAGE} class numbers to show, not {classes!r}.")
    for number in numbers:
        if not 1 <= number <= count:
            raise InputError(f"There is no class {number}. Classes count from 1 to {count}.")
    return numbers.tolist()


def _shown_rounds(last: int) -> list[int]:
    """Most happens early, so the steps grow."""
    rounds = [0]
    for left in range(min(last, _MOST_COLUMNS - 1), 0, -1):
        rounds.append(max(rounds[-1] + 1, round(rounds[-1] * (last / max(rounds[-1], 1)) ** (1 / left))))
    return [*rounds[:-1], last]
