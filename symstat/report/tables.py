"""The tables of the page, as plain text."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields
from typing import Any, Sequence

from symstat.jobs import job_named
from symstat.options import Source, flag_of
from symstat.report.axes_words import holding
from symstat.report.phrases import place_by_axis
from symstat.report.search_words import STARTS
from symstat.report.words import FITS, frame_moved, kilodaltons, only_aligned, p_value, percent, tenths
from symstat.results.populations import label_of

_MOST_ROWS = 50
_FILES = {
    "particles.star": "The particles, each pose moved to its chosen symmetry mate. RELION reads it.",
    "fit.star": "Only the particles that fit. Go on with these.",
    "unfit.star": "The particles that were set aside: junk, other proteins or wrong poses",
    "conformation#.star": "The particles in conformation #",
    "confident.star": "Only the particles whose pose is certain enough",
    "subparticles.star": "The particles recentred on the site",
    "classes.mrcs": "All class averages; image k is class k",
    "differences.mrcs": "The same, less the symmetric part",
    "symmetric.mrc": "The map with symmetry imposed",
    "map.mrc": "The map in the symmetry that was found; the same as symmetric.mrc",
    "c1.mrc": "The map from the same poses, without symmetry",
    "conformation#.mrc": "The map of conformation #, with symmetry imposed",
    "asymmetric.mrc": "The map without symmetry, from the assigned poses",
    "difference.mrc": "What the asymmetric map has over the symmetric one",
    "half1.mrc": "The map of half set 1. It is not independent of the other, so it is not for post-processing.",
    "half2.mrc": "The same of half set 2",
    "mask.mrc": "Soft mask round what breaks the symmetry, for a local refinement",
    "variation.mrc": "How much the particles vary at each place",
    "standard.star": "The particles, with poses in the standard frame of their true symmetry",
    "standard.mrc": "The map in that frame",
    "symmetric.star": "The particles that are likelier symmetric",
    "structure#.star": "The particles with structure #",
    "asymmetric#.mrc": "The map of structure #",
    "difference#.mrc": "What structure # has over the symmetric map",
    "subunits.star": "A row for each mate of each particle, with the state of the subunit that it puts on the site",
    "state#.mrc": "The symmetric map, with state # on the site",
    "site#.mrc": "State # in a small box round the site, at the patches' resolution",
    "subunits#.star": "The same for site #",
    "motion#.mrc": "The symmetric map, with the site at step # of its path",
    "second_motion#.mrc": "The same along the second mode",
    "counts.csv": "The share of the particles with each count, with its 95% interval",
    "arrangements.csv": "The same for each arrangement",
    "places.csv": "The share of the subunits at each place along the path",
    "count#.star": "The particles with # subunits that are not in state 1",
    "extracted.star": "The sub-particles, each with its own pose and defocus",
    "extracted.mrcs": "Their images",
    "map_full.mrc": "map.mrc on the particles' own box, for RELION and cryoSPARC",
    "conformation#_full.mrc": "The map of conformation # on the particles' own box",
    "asymmetric_full.mrc": "The asymmetric map on the particles' own box, for RELION and cryoSPARC",
    "asymmetric#_full.mrc": "The same of structure #",
    "standard_full.mrc": "The map in the standard frame, on the particles' own box",
    "state#_full.mrc": "The map of state # on the particles' own box",
    "mask_full.mrc": "The mask on the particles' own box",
    "standard_mask_full.mrc": "The same in the standard frame",
    "particles.cs": "The particles with their new poses, for cryoSPARC",
    "fit.cs": "Only those that fit, for cryoSPARC",
    "unfit.cs": "Those that were set aside, for cryoSPARC",
    "conformation#.cs": "Those in conformation #, for cryoSPARC",
    "state#.cs": "The subunits in state #, for cryoSPARC",
    "next_steps.txt": "The commands for the next steps",
    "reextract.star": "The particles centred on the site, for RELION to extract anew",
    "view.cxc": "Opens the 3D view in ChimeraX",
    "view.bild": "The axes and viewing directions that it draws",
    "summary.json": "All parameters and results",
    "arrays.npz": "The data behind the figures",
}
_UNSET = {
    "radii_angstrom": "the whole box",
    "pixel_size_angstrom": "that of the file",
    "stacks_folder": "where the file says",
    "passthrough": "any beside the file",
    "relax": "as a result folder says, or none",
}
_REFINED_FILES = {
    "sharpened.mrc": "The map to look at and to deposit: weighted by its FSC, and sharpened",
    "map.mrc": "The mean of the half maps, unfiltered",
    "half1.mrc": "The unfiltered map of half set 1, independent of the other. relion_postprocess takes the two.",
    "half2.mrc": "The same of half set 2",
    "mask.mrc": "The mask of the FSC",
    "fsc.xml": "The corrected FSC, for the EMDB",
    "local_resolution.mrc": "The resolution at each place within the mask, in Å",
    "asymmetric_fsc.xml": "The corrected FSC of the asymmetric part alone",
    "asymmetric_mask.mrc": "The mask of that FSC",
    "preview.mrc": "The masked map of the 3D view",
    "particles.star": "The particles with their refined poses and half sets. RELION reads it.",
    "map#/sharpened.mrc": "Map #. Its folder also has its half maps, mask, FSC and particles.",
}
_STATE_FILES = {
    "particles.star": "Each particle once, turned so that its arrangement lies in a standard place",
    "difference.mrc": "What state 2 has over state 1",
    "difference#.mrc": "What state # has over state 1",
    "mask.mrc": "Soft mask round what changes, for a local refinement",
}
_MOTION_FILES = {
    "particles.star": "Each particle once",
    "subunits.star": "A row for each mate of each particle, with the place of the subunit that it puts on the site",
    "difference.mrc": "What the last step of the path has over the first",
    "mask.mrc": "Soft mask round what moves, for a local refinement",
}


@dataclass(frozen=True)
class TextTable:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def site_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            str(site["number"]),
            site["kind"],
            kilodaltons(site["mass_kda"]) if "mass_kda" in site else "not measured",
            p_value(site["p_value"]),
            ", ".join(tenths(site["position_angstrom"])),
            f"{site['distance_angstrom']:.0f}",
            place_by_axis(site),
            percent(site["occupancy"]),
        ]
        for site in summary.get("sites", ())
    ]
    columns = ["Site", "Density", "Rough mass", "Test", "x, y, z (Å)", "From centre (Å)", "Place", "Occupancy"]
    note = (
        "The p-value is the chance that fully symmetric particles would give evidence this strong. Occupancy is the "
        "share of particles that carry the feature. Positions count from the centre of the map."
    )
    if len(rows) > 1:
        note += " The poses and maps follow site 1; a later site may lie on any of its symmetry copies."
    if summary.get("image_filter"):
        note += " The images are filtered, so the masses may be far off."
    return TextTable("Sites", columns, rows, note) if rows else None


def region_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            str(one["number"]),
            one["kind"],
            percent(one["strength"]),
            ", ".join(tenths(one["position_angstrom"])),
            f"{one['distance_angstrom']:.0f}",
            place_by_axis(one),
        ]
        for one in summary.get("regions", ())
    ]
    columns = ["Region", "Density", "Strength", "x, y, z (Å)", "From centre (Å)", "Place"]
    note = "Strength is the rms difference from the symmetric map, beside the first region's."
    return TextTable("Regions that differ most", columns, rows, note) if rows else None


def model_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            own["kind"],
            STARTS[own["start"]],
            f"{own['resolution_angstrom']:.0f}",
            f"{own['gain_nats']:.3f}",
            f"{own['z_score']:.1f}",
            "yes" if own["tested"] else "",
        ]
        for own in sorted(summary.get("models", ()), key=lambda own: -own["gain_nats"])
    ]
    columns = ["Kind", "Started from", "Resolution (Å)", "Gain", "z", "Tested"]
    note = (
        "The gain is the log likelihood over that of a symmetric particle, for each image that served to choose. It "
        "grows with the resolution, so kinds were compared at the coarser one. Only a test makes a finding."
    )
    return TextTable("Models tried", columns, rows, note) if rows else None


def ladder_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            own["symmetry"],
            "" if own["axis"] is None else ", ".join(f"{round(value, 2) + 0.0:.2f}" for value in own["axis"]),
            percent(own["kept"]),
            "" if own["p_value"] is None else p_value(own["p_value"]),
            "rejected" if own["rejected"] else "not rejected",
        ]
        for own in summary.get("ladder", ())
    ]
    columns = ["Group", "Main axis (x, y, z)", "Keeps", "Test", "Verdict"]
    note = (
        "Each kind of subgroup is in its best setting. It keeps that share of the power of the fitted difference from "
        "the symmetric map. A subgroup of one that is not rejected needs no test."
    )
    return TextTable("Which symmetry is left", columns, rows, note) if rows else None


def candidate_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            own["symmetry"],
            FITS[own["fit"]],
            holding(own),
            *tenths([own["tilt_degrees"], own["offset_angstrom"]]),
            ", ".join(f"{round(value, 3) + 0.0:.3f}" for value in own["axis"]),
        ]
        for own in summary.get("candidates", ())
    ]
    columns = ["Group", "Verdict", "Holds to", "Turn (°)", "Shift (Å)", "Main axis (x, y, z)"]
    note = (
        "The turn and the shift are the least that put the group on its standard axes. The main axis is a direction "
        "in the input's map."
    )
    if rows and summary["symmetry"] != "C1":
        note += " The result follows the first row."
    return TextTable("Candidates for the symmetry", columns, rows, note) if rows else None


def conformation_table(summary: dict[str, Any]) -> TextTable | None:
    rows = [
        [
            str(own["number"]),
            percent(own["share"]),
            f"{own['particles']:,}",
            f"conformation{own['number']}.star, conformation{own['number']}.mrc",
        ]
        for own in summary.get("conformations", ())
    ]
    return TextTable("Conformations", ["Conformation", "Share", "Particles", "Files"], rows) if rows else None


def orientation_table(summary: dict[str, Any]) -> TextTable | None:
    """The clusters, or the classes of `stats`."""
    by_class = "mean" in summary
    entries = summary.get("classes" if by_class else "clusters")
    if not entries:
        return None
    angles = ["Rot (°)", "Tilt (°)", "Psi (°)"][: 3 if summary["parameters"].get("space") == "rotation" else 2]
    columns = ["Class" if by_class else "Cluster", "Particles", *angles, "Spread (° rms)"]
    rows = [
        [
            str(entry["number"]),
            f"{entry['count' if by_class else 'size']:,}",
            *tenths([*entry["euler_degrees"][: len(angles)], entry["spread_degrees"]]),
            *([f"{entry['variance']:.5g}", f"{entry['lower_bound']:.5g}"] if by_class else []),
        ]
        for entry in entries[:_MOST_ROWS]
    ]
    note = "The angles are those of the mean, in RELION's convention."
    if len(entries) > len(rows):
        note += f" These are the first {len(rows)} of {len(entries):,}; summary.json has them all."
    if by_class:
        return TextTable("Classes", [*columns, "Variance", "Lower bound"], rows, note)
    return TextTable("Orientation clusters", columns, rows, note)


def parameter_table(summary: dict[str, Any]) -> TextTable:
    rows = [["Particles", summary["input"], f"{summary['particle_count']:,} in all"]]
    for item in (*fields(job_named(summary["job"]).options), *fields(Source)):
        if item.name in summary["parameters"] and summary["parameters"][item.name] != []:
            given = summary["parameters"][item.name]
            value = _used(summary, item.name, item.metadata["help"]) if given in (None, "") else _parameter_text(given)
            rows.append([flag_of(item.name, item.metadata), value, item.metadata["help"]])
    note = ""
    if "working_size" in summary:
        note = (
            f"The work was done on {summary['working_size']} pixels of {summary['pixel_size_angstrom']:.2f} Å. The "
            f"particle's radius is about {summary['particle_radius_angstrom']:.0f} Å, and protein is "
            f"{summary['contrast']} in the input images."
        )
    return TextTable("Parameters", ["Parameter", "Value", "Meaning"], rows, note)


def _nothing_found(summary: dict[str, Any]) -> bool:
    return summary.get("detected") is False or summary.get("verdict") in ("none", "variation")


def file_table(summary: dict[str, Any]) -> TextTable:
    rows, contents = [], {**_FILES, **(_STATE_FILES if summary.get("states") else {})}
    if summary["job"] == "refine":
        contents = {**_REFINED_FILES, **contents, **_REFINED_FILES}
    if only_aligned(summary):
        contents["particles.star"] = (
            "The particles, with poses on the standard axes of their symmetry. RELION reads it."
        )
    elif _nothing_found(summary):
        poses = "poses on the standard axes" if frame_moved(summary) else "poses as they came"
        contents["particles.star"] = f"The particles, with their {poses}. RELION reads it."
    if summary.get("unfit_count"):
        contents["particles.star"] = f"{contents['particles.star'].rstrip('.')}. The unfit ones are in it too, marked."
    if summary.get("conformations"):
        contents["symmetric.mrc"] += ": the mean of the conformations"
    if summary.get("motion"):
        contents.update(_MOTION_FILES)
    for own in summary.get("arrangements", ()):
        contents[f"arrangement{own['number']}.star"] = (
            f"The particles with arrangement {label_of(own)}, all turned the same way"
        )
    for own in summary.get("further_sites", ()):
        kinds = {**_FILES, **_STATE_FILES, **(_MOTION_FILES if own["motion"] else {})}
        contents.update(
            {f"site{own['number']}_{name}": f"Site {own['number']}: {words}" for name, words in kinds.items()}
        )
    for pattern, content in contents.items():
        found = [re.fullmatch(re.escape(pattern).replace(r"\#", r"(\d+)"), name) for name in summary["files"]]
        for match in sorted(filter(None, found), key=lambda own: (len(own[0]), own[0])):
            rows.append([match[0], content.replace("#", "".join(match.groups()))])
    return TextTable("Files beside this report", ["File", "Content"], rows)


def _used(summary: dict[str, Any], name: str, help: str) -> str:
    """What a job made of a parameter that was left to it."""
    site: dict[str, Any] = summary.get("site") or next(iter(summary.get("sites") or ()), {})
    found = {
        "sym": summary["symmetry"],
        "resolution_angstrom": round(2 * summary.get("pixel_size_angstrom", 0), 1),
        "classes": summary.get("classes_per_cluster") or len(summary.get("classes", ())),
        "clusters": len(summary.get("clusters", ())),
        "mask_radius_angstrom": round(summary.get("mask_radius_angstrom", 0)),
        "feature_radius_angstrom": site.get("feature_radius_angstrom"),
        "search_resolution_angstrom": summary.get("search_resolution_angstrom"),
        "site_angstrom": site.get("position_angstrom"),
        "states": len(summary.get("states", ())),
        "structures": len(summary.get("structures", ())),
        "extract_box": summary.get("extracted", {}).get("box"),
        "restarts": 20 * (summary["parameters"].get("method") == "local"),
    }
    if found.get(name):
        return f"{_parameter_text(found[name])} (automatic)"
    default = re.search(r"\(default: (.*)\)", help)
    return _UNSET.get(name, "not needed" if name in found else default[1] if default else "none")


def _parameter_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
