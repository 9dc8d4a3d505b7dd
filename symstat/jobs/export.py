"""What a job gives the user once each particle has a mate: maps, their FSC, class averages and subsets."""

from __future__ import annotations

from functools import partial

import numpy as np

from symstat.batches import joined
from symstat.classes.size import suited_class_size
from symstat.classes.views import Views, average_views, group_views, suited_view_count, view_tasks
from symstat.execution.workspace import Workspace
from symstat.imaging.grid import Grid
from symstat.imaging.reconstruction import FSC_CUTOFF, shell_correlation
from symstat.models.evidence.residuals import Residuals
from symstat.results.folder import Result, Table
from symstat.symmetry import PointGroup


def cluster_views(
    work: Workspace, source: Residuals, rows: np.ndarray, poses: np.ndarray, count: int | None, seed: int
) -> Views:
    """Group the rows by their assigned `poses`."""

    def grouped() -> Views:
        suited = count or suited_view_count(len(rows), suited_class_size(source.images, source.symmetric, rows))
        return group_views(poses[:, 2], min(suited, len(rows)), seed)

    return work.checkpoint("views", grouped)


def add_class_averages(
    work: Workspace, result: Result, source: Residuals, views: Views, rows: np.ndarray, operators: np.ndarray
) -> None:
    """`operators` are the (N, 3, 3) rotations from the fitted poses of the rows to the assigned ones."""
    task = partial(average_views, source.images, source.symmetric)
    found = joined(work.map_with_checkpoints("averages", task, view_tasks(views, rows, operators), "Class averages"))
    result.images.update({"classes.mrcs": found.averages, "differences.mrcs": found.differences})
    result.arrays["classes"] = views.labels + 1


def add_half_maps(result: Result, halves: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
    """With their FSC, whole and inside the mask."""
    result.images.update({"half1.mrc": halves[0], "half2.mrc": halves[1], "mask.mrc": mask})
    whole, local = shell_correlation(*halves), shell_correlation(*(halves * mask))
    frequencies = np.arange(len(whole)) / grid.field_angstrom
    result.arrays.update(fsc_frequencies=frequencies, fsc=whole, fsc_site=local)
    result.summary.update(
        resolution_angstrom=_resolution(frequencies, whole), site_resolution_angstrom=_resolution(frequencies, local)
    )


def add_confident(result: Result, certainty: np.ndarray, least: float) -> None:
    sure = np.flatnonzero(certainty >= least)
    if len(sure):
        result.tables["confident.star"] = result.tables["particles.star"].take(sure)
    else:
        result.warn("No particle reaches --min-probability, so confident.star is not written.")


def warn_of_crowded_views(result: Result, directions: np.ndarray, group: PointGroup) -> None:
    """If two particles share an asymmetric unit far more often than by chance: twice, where the group allows that."""
    directions = directions[:: len(directions) // 10000 + 1]
    counts = np.bincount((directions @ (group.matrices @ group.unit_centre).T).argmax(axis=1))
    if group.order * counts @ (counts - 1) > min(2, 1 + (group.order - 1) / 4) * len(directions) ** 2:
        result.warn(
            "The assigned views crowd into few of the symmetry's units. Either the feature decides how particles lie "
            "in the ice, or something that is tied to the image was taken for it. Look at the class averages.",
        )


def recentred(table: Table, position_angstrom: np.ndarray) -> Table:
    """The same images with their origin on a point of the map, and the defocus at that point's height.

    The sign is that of RELION's Ewald sphere: a point further along the viewing direction has less underfocus.
    """
    particles, offsets = table.particles, table.poses @ position_angstrom
    columns = dict(table.columns)
    if particles.ctf is not None:
        columns["rlnDefocusU"] = particles.ctf.defocus_u_angstrom - offsets[:, 2]
        columns["rlnDefocusV"] = particles.ctf.defocus_v_angstrom - offsets[:, 2]
    return Table(particles, table.poses, columns, particles.origins_angstrom - particles.magnified(offsets[:, :2]))


def _resolution(frequencies: np.ndarray, correlation: np.ndarray) -> float:
    """Of the last shell before the FSC first falls under the threshold."""
    failing = np.flatnonzero(correlation[2:] < FSC_CUTOFF)
    return round(1 / frequencies[failing[0] + 1 if len(failing) else -1], 1)
