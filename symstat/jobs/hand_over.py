"""What `locate` gives the user for a site: poses, probabilities, maps, their FSC and sub-particles."""

from __future__ import annotations

import logging

import numpy as np

from symstat.imaging.grid import soft_edge
from symstat.imaging.reconstruction import shell_correlation
from symstat.io import Particles
from symstat.jobs.images import Images
from symstat.jobs.poses import assign_mates, average_views, describe_views, difference_maps, group_views
from symstat.jobs.result import Result, Table
from symstat.jobs.site_fit import Residuals, Site
from symstat.jobs.workspace import Workspace
from symstat.options import LocateOptions
from symstat.symmetry import PointGroup

log = logging.getLogger(__name__)

_CONFIDENT = 0.9
_PROBABILITY_COLUMNS = {
    "feature_probability": "symstatFeatureProbability",
    "site_probability": "symstatSiteProbability",
    "mate_probability": "symstatMateProbability",
}


def hand_over(
    work: Workspace,
    result: Result,
    particles: Particles,
    images: Images,
    source: Residuals,
    site: Site,
    options: LocateOptions,
) -> None:
    """Add the poses, maps and class averages of a site to the result."""
    grid, group, template = images.grid, site.feature.group, site.feature.template
    position = template.centre * grid.pixel_angstrom
    assigned = assign_mates(work, images, source, site, options.seed)
    poses = particles.poses @ group.matrices[assigned["operators"]]
    # Under about 300 classes a class spans so many views that the feature blurs, so small sets get small classes.
    suited = max(min(len(poses) // 20, 300), min(len(poses) // 100, 1000))
    count = min(options.classes or suited, len(poses))
    grouped = work.executor.meanwhile(lambda: group_views(work, poses[:, 2], count, options.seed))
    differences = difference_maps(work, images, source, assigned.pop("half_operators"))
    views = average_views(work, images.rows, source, assigned["operators"], grouped())

    symmetric = result.images["symmetric.mrc"]
    halves = symmetric + differences
    mask = soft_edge(
        grid.distances_angstrom(3, position), (template.radius + 1) * grid.pixel_angstrom, 4 * grid.pixel_angstrom
    )
    result.images["asymmetric.mrc"], result.images["difference.mrc"] = halves.mean(axis=0), differences.mean(axis=0)
    result.images.update({"half1.mrc": halves[0], "half2.mrc": halves[1], "mask.mrc": mask})
    result.images.update({"classes.mrcs": views["averages"], "differences.mrcs": views["differences"]})
    whole, local = shell_correlation(*halves), shell_correlation(*(halves * mask))
    frequencies = np.arange(len(whole)) / grid.field_angstrom
    result.arrays.update(assigned, classes=views["labels"] + 1, fsc_frequencies=frequencies, fsc=whole, fsc_site=local)
    certainty = assigned["feature_probability"] * assigned["site_probability"]
    result.summary.update(
        resolution_angstrom=_resolution(frequencies, whole),
        site_resolution_angstrom=_resolution(frequencies, local),
        classes=describe_views(views, site),
        confident_particles=int((certainty >= _CONFIDENT).sum()),
    )

    columns = {
        "rlnClassNumber": views["labels"] + 1,
        **{label: assigned[name] for name, label in _PROBABILITY_COLUMNS.items()},
    }
    if site.copies.several:
        columns["symstatCopies"] = assigned["copy_probabilities"].sum(axis=1)
        result.arrays["copy_positions"] = site.feature.copy_positions * grid.pixel_angstrom
    table = result.tables["particles.star"] = Table(particles, poses, columns)
    if _crowded(poses[:, 2], group):
        _warn(
            result,
            "The assigned views crowd into few of the symmetry's units. Either the feature decides how particles lie "
            "in the ice, or something that is tied to the image was taken for it. Look at the class averages.",
        )
    if options.subparticles:
        result.tables["subparticles.star"] = recentred(table, position)
    if options.min_probability is not None:
        sure = np.flatnonzero(certainty >= options.min_probability)
        if len(sure):
            chosen = {label: values[sure] for label, values in columns.items()}
            result.tables["confident.star"] = Table(particles.take(sure), poses[sure], chosen)
        else:
            _warn(result, "No particle reaches --min-probability, so confident.star is not written.")


def _warn(result: Result, sentence: str) -> None:
    result.summary["warnings"].append(sentence)
    log.warning("%s", sentence)


def _crowded(directions: np.ndarray, group: PointGroup) -> bool:
    """Whether two particles share an asymmetric unit more than twice as often as by chance."""
    directions = directions[:: len(directions) // 10000 + 1]
    counts = np.bincount((directions @ (group.matrices @ group.unit_centre).T).argmax(axis=1))
    return bool(group.order * counts @ (counts - 1) > 2 * len(directions) ** 2)


def recentred(table: Table, position_angstrom: np.ndarray) -> Table:
    """The same images with their origin on a point of the map, and the defocus at that point's height.

    The sign is that of RELION's Ewald sphere: a point further along the viewing direction has less underfocus.
    """
    particles, offsets = table.particles, table.poses @ position_angstrom
    columns = dict(table.columns)
    if particles.ctf is not None:
        columns["rlnDefocusU"] = particles.ctf.defocus_u_angstrom - offsets[:, 2]
        columns["rlnDefocusV"] = particles.ctf.defocus_v_angstrom - offsets[:, 2]
    return Table(particles, table.poses, columns, particles.origins_angstrom - offsets[:, :2])


def _resolution(frequencies: np.ndarray, correlation: np.ndarray) -> float:
    """Of the last shell before the FSC first falls under 0.143."""
    failing = np.flatnonzero(correlation[2:] < 0.143)
    return round(1 / frequencies[failing[0] + 1 if len(failing) else -1], 1)
