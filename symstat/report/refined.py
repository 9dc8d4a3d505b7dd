"""The figures of a refined map: its FSC, its sections with their local resolution, and how far the poses moved."""

from __future__ import annotations

import mrcfile
import numpy as np
from matplotlib.figure import Figure

from symstat.imaging.reconstruction import FSC_CUTOFF
from symstat.report.curves import MARGINS_INCHES, histogram, key_above
from symstat.report.reading import mapped_array
from symstat.report.style import BLUE, FONT_POINTS, GREY, INK, ORANGE, label_chart, place, scale_bar
from symstat.results.folder import StoredResult


def draw_resolution(figure: Figure, result: StoredResult) -> None:
    entry, axes = result.summary["maps"][0], place(figure, (0.95, 0.6, 0.25, 0.7))
    frequencies, corrected, unmasked, _, random = mapped_array(result, "fsc1")

    def named(label: str, angstrom: float | None) -> str:
        return f"{label}: {angstrom:.1f} Å" if angstrom else f"{label}: no resolution stated"

    axes.plot(
        frequencies,
        corrected,
        color=BLUE,
        linewidth=2,
        gid="fsc",
        label=named("corrected", entry["resolution_angstrom"]),
    )
    axes.plot(frequencies, unmasked, color=BLUE, linewidth=1, linestyle="--", label="without a mask")
    axes.plot(frequencies, random, color=GREY, linewidth=1, label="masked, with random phases")
    if entry["relaxed_from"]:
        label = named("asymmetric part", entry["asymmetric_resolution_angstrom"])
        axes.plot(
            *mapped_array(result, "asymmetric_fsc1")[:2, 1:], color=ORANGE, linewidth=2, gid="asymmetric", label=label
        )
        axes.axvspan(0, 1 / entry["shared_resolution_angstrom"], color=ORANGE, alpha=0.1, linewidth=0)
    axes.axhline(FSC_CUTOFF, color=INK, linestyle=":", linewidth=1, label=f"{FSC_CUTOFF}")
    axes.set(xlim=(0, frequencies[-1]), ylim=(-0.12, 1.03))
    label_chart(axes, "Spatial frequency (1/Å), with the resolution", "Gold-standard FSC")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g} ({1 / value:.3g} Å)" if value > 0 else "0")
    key_above(axes)


def _central_sections(result: StoredResult, name: str) -> list[np.ndarray]:
    """Across z, y and x."""
    with mrcfile.mmap(result.folder / name, mode="r") as file:
        middle = len(file.data) // 2
        return [np.array(own) for own in (file.data[middle], file.data[:, middle], file.data[:, :, middle])]


def draw_sections(figure: Figure, result: StoredResult) -> None:
    maps, local, mask = (_central_sections(result, f"{name}.mrc") for name in ("sharpened", "local_resolution", "mask"))
    (black, white), (best, _, worst) = np.quantile(maps, [0.005, 0.999]), result.summary["local_resolution_angstrom"]
    for column, normal in enumerate("zyx"):
        across = 0.3 * column, 0.3 * (column + 1)
        above, below = (place(figure, (0.05, 0.05, 0.05, 0.3), across, up) for up in ((0.48, 1), (0, 0.52)))
        above.imshow(maps[column][::-1], cmap="gray", vmin=black, vmax=white, interpolation="bilinear")
        above.set_title(f"Across {normal}", fontsize=FONT_POINTS)
        inside = np.where(mask[column] > 0.5, local[column], np.nan)[::-1]
        shown = below.imshow(inside, cmap="viridis", vmin=best - 0.05, vmax=worst + 0.05)
        for axes in (above, below):
            axes.set(xticks=[], yticks=[], autoscale_on=False)
        if column == 0:
            scale_bar(above, len(inside), result.summary["pixel_size_angstrom"])
    figure.colorbar(shown, figure.add_axes((0.91, 0.03, 0.015, 0.42))).set_label(
        "Local resolution (Å)", fontsize=FONT_POINTS
    )


def draw_moves(figure: Figure, result: StoredResult) -> None:
    degrees = mapped_array(result, "turns_degrees")[mapped_array(result, "maps") > 0]
    most = max(float(np.quantile(degrees, 0.995)), 1.0)
    histogram(place(figure, MARGINS_INCHES), np.minimum(degrees, most), 60, most, "Turn from the input pose (°)")
