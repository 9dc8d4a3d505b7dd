"""The parts of summary.json that the image jobs write. docs/formats.md says what each key means."""

from __future__ import annotations

from typing import TypedDict

import numpy as np


class ImageSummary(TypedDict):
    working_size: int
    pixel_size_angstrom: float
    working_resolution_angstrom: float
    particle_radius_angstrom: float
    contrast: str
    image_filter: str | None
    left_out_rows: np.ndarray
    warnings: list[str]


class DoubtSummary(TypedDict):
    cause: str
    position_angstrom: np.ndarray
    distance_angstrom: float
    p_value: float


class _Box(TypedDict):
    x: float
    y: float
    width: float


class BoxSummary(_Box, total=False):
    """A box that only marks a known site has no score and no height."""

    score: float
    height: float


class _Class(TypedDict):
    number: int
    size: int
    highlights: list[BoxSummary]


class ClassSummary(_Class, total=False):
    """A class is seen as its `cluster` is, or from its own angles."""

    cluster: int
    euler_degrees: np.ndarray


class CopiesSummary(TypedDict):
    several: bool
    mean: float
    distribution: np.ndarray


class SiteSummary(TypedDict):
    number: int
    p_value: float
    z_score: float
    order_shown: bool
    mass_kda: float
    kind: str
    position_angstrom: np.ndarray
    distance_angstrom: float
    feature_radius_angstrom: float
    nearest_axis: int
    axis_direction: np.ndarray
    angle_to_axis: float
    on_axis: bool
    equivalent_mates: int
    ambiguity: str | None
    occupancy: float
    copies: CopiesSummary


class SearchSummary(TypedDict):
    detected: bool
    p_value: float
    z_score: float
    searched_particles: int
    tested_particles: int
    sites: list[SiteSummary]
    doubts: list[DoubtSummary]
    detection_limit_kda: float | None
    confident_particles: int
    crowded: bool


class RegionSummary(TypedDict):
    number: int
    kind: str
    strength: float
    position_angstrom: np.ndarray
    distance_angstrom: float
    feature_radius_angstrom: float
    nearest_axis: int
    angle_to_axis: float
    on_axis: bool


class VerdictSummary(TypedDict):
    verdict: str
    start: str
    one_feature: bool
    p_value: float
    variation_p_value: float
    set_aside: str | None
    tested_particles: int
    true_symmetry: str
    true_order: int
    asymmetric_share: float
    regions: list[RegionSummary]
    detection_limit_kda: float | None


class AxisSummary(TypedDict):
    fold: int
    direction: np.ndarray


class OwnSymmetrySummary(AxisSummary):
    axis_fold: int
    position_angstrom: np.ndarray


class ShareSummary(TypedDict):
    number: int
    share: float
    particles: int


class RungSummary(TypedDict):
    symmetry: str
    order: int
    axis: np.ndarray | None
    kept: float
    p_value: float | None
    rejected: bool


class StructureSummary(TypedDict):
    ladder: list[RungSummary]
    structures_p_value: float | None
    telling_resolution_angstrom: float
    true_symmetry: str
    true_order: int
    best_symmetry: str
    true_axes: list[AxisSummary]
    standard_rotation: np.ndarray
    asymmetric_share: float
    structures: list[ShareSummary]
    regions: list[RegionSummary]
    own_symmetry: OwnSymmetrySummary | None
    search_resolution_angstrom: float
    shared_resolution_angstrom: float | None
    confident_particles: int


class ModelSummary(TypedDict):
    kind: str
    start: str
    resolution_angstrom: float
    gain_nats: float
    z_score: float
    tested: bool


class TableSummary(TypedDict):
    models: list[ModelSummary]
    searched_particles: int
    choosing_particles: int
    better_job: str | None
    better_job_gain: float | None
    better_job_p_value: float | None


class StateSummary(TypedDict):
    number: int
    share: float
    subunits: int
    share_interval: np.ndarray
    counts: np.ndarray
    count_intervals: np.ndarray
    binomial: np.ndarray


class CouplingSummary(TypedDict):
    log_odds: float
    low: float
    high: float
    neighbours: int
    distance_angstrom: float


class ArrangementSummary(TypedDict):
    number: int
    states: np.ndarray
    label: str
    low: float
    high: float
    count: int
    adjacent_pairs: int
    share: float
    independent: float
    particles: int


class StateSearchSummary(TypedDict):
    kind: str
    detected: bool
    p_value: float
    variation_p_value: float
    set_aside: str | None
    tried_position_angstrom: np.ndarray | None
    tested_particles: int
    states: list[StateSummary]
    coupling: CouplingSummary | None
    detection_limit_kda: float | None


class CandidateSummary(TypedDict):
    symmetry: str
    holds: float
    error: float
    fit: str
    tilt_degrees: float
    offset_angstrom: float
    axis: np.ndarray


class _Frame(TypedDict):
    fitting_symmetry: str | None
    symmetry_elsewhere: str | None
    symmetry_holds: float | None
    tilt_degrees: float
    offset_angstrom: float
    frame_rotation: np.ndarray
    frame_centre_angstrom: np.ndarray
    mates_known: bool


class FrameSummary(_Frame, total=False):
    """Only a job that sought the symmetry has the rest."""

    symmetry: str
    symmetry_description: str
    candidates: list[CandidateSummary]


class SortingSummary(TypedDict):
    unfit_count: int
    unfit_share: float
    conformations: list[ShareSummary]
    symmetric_variation: bool
