"""What `subunits` gives the user for subunits that move along a path."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import joined, sample_of
from symstat.jobs.analysis import Analysis
from symstat.jobs.export_subunits import Labelled
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fit import Final
from symstat.models.final.labels import Task, evidence_of
from symstat.models.final.linkage import Trait
from symstat.models.final.path import Path, fit_path, place_subunits
from symstat.results.describe_motion import describe_motion
from symstat.results.folder import Result, motion_name

_FITTED_SUBUNITS = 80000  # give the neighbours' correlation to about 0.01


def export_motion(analysis: Analysis, result: Result, final: Final) -> Labelled:
    """Add the path, its maps and each subunit's place to a result that holds the input particles."""
    work, source, images, model = analysis.work, analysis.source, analysis.prepared.images, final.model

    def tasks(rows: np.ndarray) -> list[Task]:
        return [Task(own, images.half_sets[own]) for own in images.batches(rows)]

    def fitted() -> Path:
        sample = tasks(sample_of(images.rows, _FITTED_SUBUNITS // len(model.copies), analysis.seed))
        return fit_path(joined(work.map(partial(evidence_of, source, final, False), sample, "Fitting the path")), model)

    path = work.checkpoint("path", fitted)
    task = partial(_placed, source, final, path)
    places, errors = np.concatenate(
        work.map_with_checkpoints("places", task, tasks(images.rows), "Placing subunits")
    ).swapaxes(0, 1)
    maps, frames = model.at_size(model.grid.size).maps, path.frame_places(0)
    for mode in range(path.motion.modes):
        for number, frame in enumerate(path.frames(maps, mode), 1):
            result.images[motion_name(number, mode + 1)] = result.images["symmetric.mrc"] + frame
    result.images["difference.mrc"] = result.images[motion_name(len(frames))] - result.images[motion_name(1)]
    result.summary["motion"] = describe_motion(path, model.copies, errors)
    columns = {"rlnClassNumber": np.abs(places[:, 0, :, None] - frames).argmin(axis=2).astype(np.int8) + 1}
    for mode, suffix in enumerate(["", "2"][: path.motion.modes]):
        columns.update({f"symstatMotion{suffix}": places[:, mode], f"symstatMotion{suffix}Error": errors[:, mode]})
    scaled = model.with_maps(path.amplitude * model.maps)
    return Labelled(columns, Trait(scaled, path.motion.amounts, 2 * path.motion.amounts.centred[:, 0]))


def _placed(source: Residuals, final: Final, path: Path, task: Task) -> np.ndarray:
    return place_subunits(evidence_of(source, final, False, task), path)
