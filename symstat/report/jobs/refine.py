"""What the report says of `refine`."""

from __future__ import annotations

from typing import Any

from symstat.report.presentation import Presentation
from symstat.report.words import counted, listed, percent
from symstat.results.describe_map import DOUBTS


def _verdict(summary: dict[str, Any]) -> str:
    main, *others = summary["maps"]
    lines = _main_map(main, bool(others or summary["too_small"]))
    lines += [f"Map {own['number']}, {own['label']}: {_in_short(own)}." for own in others]
    if small := summary["too_small"]:
        names = listed([f"{own['label']} ({counted(own['particles'], 'particle')})" for own in small])
        lines.append(f"Too few for a map: {names}. They keep their poses.")
    return "\n".join(lines)


def _in_short(entry: dict[str, Any]) -> str:
    reached = "no resolution stated" if entry["doubts"] else f"{entry['resolution_angstrom']:.1f} Å"
    return f"{reached}, from {counted(entry['particles'], 'particle')} in {entry['symmetry']}"


def _main_map(entry: dict[str, Any], named: bool) -> list[str]:
    subject = f"Map 1, {entry['label']}," if named else "The map"
    origin = f"{counted(entry['particles'], 'particle')} in {entry['symmetry']}"
    if entry["doubts"]:
        return [f"{subject} from {origin}, has no resolution that can be quoted. {DOUBTS[entry['doubts'][0]]}"]
    first = f"{subject} reaches {entry['resolution_angstrom']:.1f} Å (gold-standard FSC of 0.143), from {origin}."
    if entry["reaches_nyquist"]:
        first += " That is the limit of its pixels; finer ones would give more."
    low, _, high = (f"{own:.1f}" for own in entry["local_resolution_angstrom"])
    local = f"is {low} Å throughout" if low == high else f"runs from {low} to {high} Å"
    b_factor = entry["b_factor_angstrom2"]
    sharpening = "has too little fine detail for a B-factor" if b_factor is None else f"has a B-factor of {b_factor} Å²"
    return [
        first,
        *([_asymmetric_part(entry)] if entry["relaxed_from"] else []),
        f"The local resolution {local}, and sharpened.mrc {sharpening}.",
        f"In {counted(entry['rounds'], 'round')}, the poses moved by {entry['median_turn_degrees']:.1f}° and "
        f"{entry['median_shift_angstrom']:.1f} Å in the median"
        + (f", and {percent(entry['changed_mates'])} of the mates changed." if entry["relaxed_from"] else "."),
    ]


def _asymmetric_part(entry: dict[str, Any]) -> str:
    larger, reached = entry["relaxed_from"], entry["asymmetric_resolution_angstrom"]
    if reached is None:
        return (
            f"No part that breaks {larger} is resolved beyond the {entry['shared_resolution_angstrom']:.0f} Å that the "
            "halves shared. Read no finer asymmetry into the map."
        )
    return f"The part that breaks {larger} reaches {reached:.1f} Å by itself. Quote that for the asymmetry."


def _methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    main = summary["maps"][0]
    halves = "the half sets of the input" if summary["input_half_sets"] else "two half sets drawn at random"
    sentences = [
        f"Poses and shifts were refined locally in {halves}, each against its own map, at "
        f"{summary['pixel_size_angstrom']:.3g} Å per pixel."
    ]
    if main["relaxed_from"]:
        sentences.append(
            f"Each particle's mate under {main['relaxed_from']} was chosen anew in each half, starting from a map "
            f"whose asymmetric part was cut at {main['shared_resolution_angstrom']:.0f} Å."
        )
    if parameters["mask"]:
        sentences.append("The poses were then refined on a masked part alone, with the rest subtracted.")
    if summary["aberrations"]:
        sentences.append(f"The image model included {listed(summary['aberrations'])}.")
    sentences.append("Resolutions are at an FSC of 0.143, corrected for the mask by phase randomisation.")
    return sentences + [_result_sentence(own, len(summary["maps"]) > 1) for own in summary["maps"]]


def _result_sentence(entry: dict[str, Any], named: bool) -> str:
    subject = f"The map of {entry['label']}" if named else "The map"
    text = f"{subject} ({counted(entry['particles'], 'particle')}, {entry['symmetry']})"
    if entry["doubts"]:
        return f"{text} did not refine to a resolution that can be quoted."
    text += f" reached {entry['resolution_angstrom']:.1f} Å"
    if entry["asymmetric_resolution_angstrom"]:
        text += f", and its asymmetric part alone {entry['asymmetric_resolution_angstrom']:.1f} Å"
    b_factor = entry["b_factor_angstrom2"]
    return f"{text}." if b_factor is None else f"{text}; it was sharpened with a B-factor of {b_factor} Å²."


def _captions(summary: dict[str, Any]) -> dict[str, str]:
    curves = (
        "How well the maps of the two independent half sets agree at each level of detail. The resolution is where the "
        "corrected curve falls under 0.143. The curve with random phases shows what the mask alone adds, and should "
        "be near zero there."
    )
    if summary["maps"][0]["relaxed_from"]:
        curves += (
            " The asymmetric part is the map less its symmetric average. In the shaded range the halves shared it."
        )
    return {
        "resolution": curves,
        "sections": "Above, three sections through the centre of the sharpened map. Below, the local resolution of the "
        "same sections within the mask.",
        "moves": "How far each particle was turned from its input pose, apart from any change of its mate.",
    }


PRESENTATION = Presentation(
    "The refined map",
    _verdict,
    _methods,
    lambda _: ["resolution", "sections", "moves", "unit"],
    captions=_captions,
)
