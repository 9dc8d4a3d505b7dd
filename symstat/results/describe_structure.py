"""From what `relax` found to the entries of summary.json."""

from __future__ import annotations

import numpy as np

from symstat.models.whole.final import Final
from symstat.models.whole.regions import OwnSymmetry, Peak
from symstat.models.whole.thresholds import REGION_ANGSTROM
from symstat.models.whole.verdict import NONE, Verdict
from symstat.results.summaries import AxisSummary, OwnSymmetrySummary, RegionSummary, StructureSummary, VerdictSummary
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import as_point_group


def describe_verdict(verdict: Verdict | None, group: PointGroup) -> VerdictSummary:
    """Without a verdict, nothing was looked for."""
    verdict = verdict or Verdict(NONE, 1.0, 1.0, 0)
    return VerdictSummary(
        verdict=verdict.kind,
        p_value=verdict.p_value,
        variation_p_value=verdict.variation_p_value,
        set_aside=verdict.cause or None,
        tested_particles=verdict.tested,
        true_symmetry=group.symbol,
        true_order=group.order,
        asymmetric_share=0.0,
        regions=[],
        detection_limit_kda=None,
    )


def describe_regions(peaks: list[Peak], group: PointGroup, signed: bool = True) -> list[RegionSummary]:
    described = []
    for number, peak in enumerate(peaks, 1):
        position = peak.position_angstrom
        direction, fold, degrees = group.nearest_axis(position)
        described.append(
            RegionSummary(
                number=number,
                kind="varying" if not signed else "added" if peak.height > 0 else "missing",
                strength=round(abs(peak.height), 2),
                position_angstrom=position.round(1),
                distance_angstrom=np.linalg.norm(position).round(1),
                feature_radius_angstrom=REGION_ANGSTROM,
                nearest_axis=fold,
                angle_to_axis=round(degrees, 1),
                on_axis=bool(np.linalg.norm(np.cross(direction, position)) < REGION_ANGSTROM / 3),
            )
        )
    return described


def describe_structure(
    final: Final, peaks: list[Peak], part: OwnSymmetry | None, counts: np.ndarray, confident: int
) -> StructureSummary:
    """`counts` are the symmetric particles, and then each structure's."""
    model = final.model
    true, rotation = as_point_group(model.group, final.subgroup)
    return StructureSummary(
        true_symmetry=true.symbol,
        true_order=true.order,
        best_symmetry=as_point_group(model.group, model.subgroup)[0].symbol,
        true_axes=[AxisSummary(fold=fold, direction=(rotation.T @ axis).round(6) + 0.0) for axis, fold in true.axes],
        standard_rotation=rotation,
        asymmetric_share=round(float(model.fractions.sum()), 3),
        structures=[
            {"number": number, "share": round(float(share), 3), "particles": int(counts[number])}
            for number, share in enumerate(model.fractions, 1)
        ],
        regions=describe_regions(peaks, model.group),
        own_symmetry=None
        if part is None
        else OwnSymmetrySummary(
            fold=part.fold,
            axis_fold=part.axis_fold,
            direction=part.direction,
            position_angstrom=part.position_angstrom.round(1),
        ),
        search_resolution_angstrom=round(2 * model.band.inner.pixel_angstrom, 1),
        shared_resolution_angstrom=round(final.shared_angstrom, 1) or None,
        confident_particles=confident,
    )
