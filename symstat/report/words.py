"""Numbers and limits as the report words them."""

from __future__ import annotations

from typing import Any, Sequence

_SMALLEST_P_VALUE = 1e-300
FITS = {"exact": "holds", "approximate": "holds roughly", "none": "not shown"}


def counted(number: int, singular: str, plural: str = "") -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def analysed_count(summary: dict[str, Any]) -> int:
    """The particles that have a usable image. Earlier results list only the rows that have none."""
    if "analysed_count" in summary:
        return summary["analysed_count"]
    return summary["particle_count"] - len(summary.get("left_out_rows", ()))


def fit_count(summary: dict[str, Any]) -> int:
    """The particles that every count and share is taken among."""
    return analysed_count(summary) - summary.get("unfit_count", 0)


def fit_file(summary: dict[str, Any]) -> str:
    return "fit.star" if summary.get("unfit_count") else "particles.star"


def frame_moved(summary: dict[str, Any]) -> bool:
    return bool(summary.get("tilt_degrees") or summary.get("offset_angstrom"))


def only_aligned(summary: dict[str, Any]) -> bool:
    """Whether the result is that of `align`, with no search for asymmetry."""
    return summary.get("answered_by", summary["job"]) == "align"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def percent(share: float) -> str:
    """Rounding never turns "nearly all" into 100%, or "a few" into 0%."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def p_value(value: float) -> str:
    return f"p < {_SMALLEST_P_VALUE:g}" if value <= _SMALLEST_P_VALUE else f"p = {value:.2g}"


def kilodaltons(mass: float) -> str:
    return f"{mass:,.0f} kDa" if mass >= 10 else f"{mass:.2g} kDa"


def tenths(values: Sequence[float]) -> list[str]:
    return [f"{round(float(value), 1) + 0.0:.1f}" for value in values]  # adding 0.0 drops the sign of -0.0


def euler_angles(degrees: Sequence[float], space: str) -> str:
    """A direction has no psi."""
    names = ("rot", "tilt", "psi") if space == "rotation" else ("rot", "tilt")
    return ", ".join(f"{name} {value}°" for name, value in zip(names, tenths(degrees)))


def search_limits(parameters: dict[str, Any]) -> str:
    """Where `locate` was told to look, after a space; empty if everywhere."""
    radii = parameters["radii_angstrom"]
    limits = f" between {radii[0]:g} and {radii[1]:g} Å from the centre" if radii else ""
    return limits + (" within a mask" if parameters["search_mask"] else "")


def span(least: str, most: str) -> str:
    return least if least == most else f"{least} to {most}"
