"""From what `relax` found to the entries of summary.json."""

from __future__ import annotations

import numpy as np

from symstat.models.final.regions import REGION_ANGSTROM, OwnSymmetry, Peak
from symstat.models.final.structure import Structures
from symstat.models.search.kinds import FEATURE
from symstat.models.search.search import Outcome
from symstat.models.search.symmetry import Rung
from symstat.models.search.table import GIVEN
from symstat.models.testing.judgement import VARIATION
from symstat.results.summaries import (
    AxisSummary,
    OwnSymmetrySummary,
    RegionSummary,
    RungSummary,
    StructureSummary,
    VerdictSummary,
)
from symstat.symmetry import PointGroup
from symstat.symmetry.subgroups import as_point_group

ORDERED = "ordered"


def describe_verdict(outcome: Outcome, group: PointGroup) -> VerdictSummary:
    judgement, entry = outcome.judgement, outcome.winner.entry if outcome.winner else None
    doubt = outcome.doubt.judgement if outcome.doubt else judgement
    origins = (entry.kind, entry.start) if entry else ()
    return VerdictSummary(
        verdict=ORDERED if outcome.found else VARIATION if doubt.cause == VARIATION else "none",
        start="map" if GIVEN in origins else "feature" if FEATURE.name in origins else "spectral",
        one_feature=origins[:1] == (FEATURE.name,),
        p_value=judgement.p_value,
        variation_p_value=doubt.decoy_p_value,
        set_aside=None if doubt.cause in ("", VARIATION) else doubt.cause,
        tested_particles=judgement.tested or doubt.tested,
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
    found: Structures,
    peaks: list[Peak],
    part: OwnSymmetry | None,
    counts: np.ndarray,
    presence: np.ndarray,
    confident: int,
    p_value: float,
    significance: float,
) -> StructureSummary:
    """`counts` are the symmetric particles, and then each structure's. `presence` is each particle's probability of
    having a structure. `p_value` is against the imposed group."""
    # The prior's own total also has to fit the symmetric map, whose errors move it where the images are very clear.
    shares = found.shares * (presence.mean(dtype=float) / found.shares.sum() if found.shares.sum() < 1 else 1)
    final, model = found.final, found.final.model
    true, rotation = as_point_group(model.group, found.subgroup)
    return StructureSummary(
        ladder=[
            _rung(Rung(np.arange(model.group.order), 0.0, p_value), model.group, significance),
            *(_rung(rung, model.group, significance) for rung in found.ladder),
        ],
        structures_p_value=found.several_p_value,
        telling_resolution_angstrom=round(found.telling_angstrom, 1),
        true_symmetry=true.symbol,
        true_order=true.order,
        best_symmetry=as_point_group(model.group, model.copies.stabiliser)[0].symbol,
        true_axes=[AxisSummary(fold=fold, direction=(rotation.T @ axis).round(6) + 0.0) for axis, fold in true.axes],
        standard_rotation=rotation,
        asymmetric_share=round(float(shares.sum()), 3),
        structures=[
            {"number": number, "share": round(float(share), 3), "particles": int(counts[number])}
            for number, share in enumerate(shares, 1)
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


def _rung(rung: Rung, group: PointGroup, significance: float) -> RungSummary:
    own, rotation = as_point_group(group, rung.subgroup)
    return RungSummary(
        symmetry=group.symbol if own.order == group.order else own.symbol,
        order=own.order,
        axis=(rotation.T @ own.axes[0][0]).round(6) + 0.0 if own.order > 1 else None,
        kept=round(rung.kept, 3),
        p_value=rung.p_value,
        rejected=rung.p_value is not None and rung.p_value < significance,
    )
