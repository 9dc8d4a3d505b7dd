"""From what the models and the classes found to the entries of summary.json."""

from __future__ import annotations

import numpy as np

from symstat.classes.cluster import ClusterClasses
from symstat.io import poses_to_euler_degrees
from symstat.models.final.sites import Doubt, Findings, Site
from symstat.models.fitting.mass import mass_kda
from symstat.models.search.parts import Parts
from symstat.models.search.search import Outcome
from symstat.results.summaries import (
    BoxSummary,
    ClassSummary,
    DoubtSummary,
    ModelSummary,
    SearchSummary,
    SiteSummary,
    TableSummary,
)


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def describe_doubts(doubts: list[Doubt]) -> list[DoubtSummary]:
    return [
        DoubtSummary(
            cause=doubt.cause,
            position_angstrom=doubt.position_angstrom.round(1),
            distance_angstrom=np.linalg.norm(doubt.position_angstrom).round(1),
            p_value=doubt.p_value,
        )
        for doubt in doubts
    ]


def describe_classes(found: ClusterClasses, first_number: int, cluster_number: int, size: int) -> list[ClassSummary]:
    """`size` is the images' width in pixels."""
    classes = []
    for label, (members, own) in enumerate(zip(np.bincount(found.labels), found.highlights)):
        numbers = np.array(
            [(box.x, box.y, box.score, box.height, max(found.box_pixels, box.extent)) for box in own]
        ).round(2)
        boxes = [
            BoxSummary(x=round(x + size // 2, 2), y=round(y + size // 2, 2), score=score, height=height, width=width)
            for x, y, score, height, width in numbers
        ]
        classes.append(
            ClassSummary(number=first_number + label, cluster=cluster_number, size=members, highlights=boxes)
        )
    return classes


def describe_views(
    labels: np.ndarray, frames: np.ndarray, centres: np.ndarray, widths: list[float], size: int
) -> list[ClassSummary]:
    """Classes seen from (K, 3, 3) frames, with a box round each of the map's (B, 3) centres. All in working pixels."""
    positions = (frames[:, :2] @ centres.T + size // 2).round(2).swapaxes(1, 2)
    return [
        ClassSummary(
            number=label + 1,
            size=members,
            euler_degrees=angles,
            highlights=[BoxSummary(x=x, y=y, width=round(width, 2)) for (x, y), width in zip(own, widths)],
        )
        for label, (members, angles, own) in enumerate(
            zip(np.bincount(labels), poses_to_euler_degrees(frames), positions)
        )
    ]


def describe_site(number: int, site: Site, per_kda: float) -> SiteSummary:
    """`per_kda` is what one kDa of protein adds to the sum over a map."""
    model, position, equivalent = site.model, site.position_angstrom, len(site.copies.stabiliser)
    direction, fold, degrees = model.group.nearest_axis(position)
    several, occupancy = site.several, model.prior.mean[0] * len(model.copies)
    distribution = several.distribution if several else np.array([1 - occupancy, occupancy])
    density = model.at_size(model.grid.size).maps[0] * site.sign * (several.potts.amplitude if several else 1)
    ambiguity = (
        f"{equivalent} mates put the feature in the same place. Only its own shape tells them apart, so a pose may "
        f"still be off by a turn about the {fold}-fold axis."
    )
    return {
        "number": number,
        "p_value": site.judgement.p_value,
        "z_score": site.judgement.z_score,
        "order_shown": site.judgement.order_shown,
        "mass_kda": two_digits(mass_kda(density, model.grid, per_kda)),
        "kind": "added" if site.sign > 0 else "missing",
        "position_angstrom": position.round(1),
        "distance_angstrom": np.linalg.norm(position).round(1),
        "feature_radius_angstrom": round(site.radius_angstrom, 1),
        "nearest_axis": fold,
        "axis_direction": direction,
        "angle_to_axis": round(degrees, 1),
        "on_axis": equivalent > 1,
        "equivalent_mates": equivalent,
        "ambiguity": ambiguity if equivalent > 1 else None,
        "occupancy": round(1 - distribution[0], 3),
        "copies": {
            "several": several is not None,
            "mean": round(distribution @ np.arange(len(distribution)), 3),
            "distribution": np.trim_zeros(distribution.round(3), "b"),
        },
    }


def unsearched() -> SearchSummary:
    return SearchSummary(
        detected=False,
        p_value=1.0,
        z_score=0.0,
        searched_particles=0,
        tested_particles=0,
        sites=[],
        doubts=[],
        detection_limit_kda=None,
        confident_particles=0,
        crowded=False,
    )


def describe_sites(found: Findings, limit_kda: float | None, per_kda: float, crowded: bool) -> SearchSummary:
    best = found.sites[0].judgement if found.sites else found.first.judgement
    explained_away = found.first.found and not found.sites
    return SearchSummary(
        detected=bool(found.sites),
        p_value=1.0 if explained_away else best.p_value,
        z_score=best.z_score,
        searched_particles=max(found.first.scan.images, found.first.fitted),
        tested_particles=best.tested,
        sites=[describe_site(number, site, per_kda) for number, site in enumerate(found.sites, 1)],
        doubts=describe_doubts(found.doubts),
        detection_limit_kda=limit_kda,
        confident_particles=0,
        crowded=crowded,
    )


def describe_table(outcome: Outcome, parts: Parts) -> TableSummary:
    """Say which models were tried on how many particles, and which job has the best of them."""
    referral, winner = outcome.referral, outcome.winner
    return TableSummary(
        models=[
            ModelSummary(
                kind=own.kind,
                start=own.start,
                resolution_angstrom=round(own.resolution_angstrom, 1),
                gain_nats=round(own.gain_nats, 4),
                z_score=round(own.z_score, 1),
                tested=winner is not None and own == winner.entry,
            )
            for own in outcome.entries
        ],
        searched_particles=outcome.fitted,
        choosing_particles=len(parts.choosing),
        better_job=referral.job if referral else None,
        better_job_gain=two_digits(referral.factor) if referral and referral.factor else None,
        better_job_p_value=referral.p_value if referral else None,
    )
