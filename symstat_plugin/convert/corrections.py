"""What an image job corrected in its input: the frame, and which particles fit which symmetric map.

Results of earlier releases have none of this, and read as if nothing was corrected.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from symstat.io import labels, read_particles
from symstat.results.folder import StoredResult
from symstat_plugin.convert.geometry import CRYOSPARC_MARK
from symstat_plugin.convert.to_star import item_ids
from symstat_plugin.convert.write_back import Changes, FrameChange

CONFORMATION = "_symstatConformation"


def corrected(changes: Changes, result: StoredResult, input_star: Path) -> Changes:
    """The changes of the particles that fit, in the result's frame and with their conformations."""
    attributes, obsolete = dict(changes.attributes), [*changes.obsolete, *(f"_{label}" for label in labels.OF_SORTING)]
    if result.summary.get("conformations"):
        attributes[CONFORMATION] = _conformations(result, changes.ids)
    if "candidates" in result.summary and result.group.order > 1:
        obsolete.append(CRYOSPARC_MARK)  # a group that was sought is on RELION's axes
    fit = result.arrays["conformations"] > 0 if "conformations" in result.arrays else None
    return replace(changes, attributes=attributes, obsolete=obsolete, wanted=fit, frame=_frame(result, input_star))


def _conformations(result: StoredResult, ids: np.ndarray) -> np.ndarray:
    """From the files, which leave out the particles that `classify` did not read. Those get 0."""
    numbers = np.zeros(len(ids), int)
    for entry in result.summary["conformations"]:
        name = f"conformation{entry['number']}.star"
        if name in result.summary["files"]:
            numbers[np.isin(ids, item_ids(read_particles(result.folder / name)))] = entry["number"]
    return numbers


def _frame(result: StoredResult, input_star: Path) -> FrameChange | None:
    rotation = np.array(result.summary.get("frame_rotation", np.eye(3)))
    centre_angstrom = np.array(result.summary.get("frame_centre_angstrom", np.zeros(3)))
    if np.array_equal(rotation, np.eye(3)) and not centre_angstrom.any():
        return None
    # Each particle has its own pixel size and magnification, which the job's input holds.
    particles = read_particles(input_star).take(result.arrays["rows"])
    centres_angstrom = particles.magnified((particles.poses @ centre_angstrom)[:, :2])
    return FrameChange(rotation, centres_angstrom / particles.pixel_size_angstrom[:, None])
