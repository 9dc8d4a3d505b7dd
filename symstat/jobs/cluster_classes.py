"""The tasks of `classify`: align a batch of residuals, and classify one orientation cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symstat.asymmetry import highlights
from symstat.asymmetry.kmeans import balanced_kmeans, class_sums
from symstat.imaging.averaging import BlobFilter, align
from symstat.imaging.projection import Projector
from symstat.imaging.residuals import fit_images
from symstat.jobs.averages import class_averages
from symstat.jobs.confirmation import Confirmation
from symstat.jobs.images import batch_size
from symstat.jobs.symmetric import SymmetricPart
from symstat.jobs.workspace import Arrays, RecordFile, split
from symstat.options import ClassifyOptions

_BOX_PER_SIGMA, _WIDEST_BOX_PIXELS = 7, 23.8


def store_aligned(source: RecordFile, target: RecordFile, part: SymmetricPart, batch: tuple[np.ndarray, ...]) -> Arrays:
    rows, operators, frames = batch
    spectra, ctfs, poses = source.read(rows)
    # The moved poses all lie near one direction, which keeps the projections within the cache.
    fit = fit_images(part.model, part.sign * spectra, ctfs, poses @ operators)
    target.write(rows, *align(fit.residuals, fit.ctfs, fit.poses, frames, part.model.projector.grid))
    return {}


@dataclass(frozen=True)
class ClusterTask:
    """Evidence, K-means and averages for one orientation cluster."""

    aligned: RecordFile
    symmetric: Projector
    mask_radius_angstrom: float
    class_count: int
    order: int
    options: ClassifyOptions

    def weigh(self, rows: np.ndarray, allowed: np.ndarray | None = None) -> highlights.Evidence:
        blobs = BlobFilter(self.symmetric.grid, self.mask_radius_angstrom)
        histograms = highlights.empty_histograms(len(blobs.points))
        for batch in split(rows, batch_size(blobs.grid)):
            spectra, weights, _ = self.aligned.read(batch)
            for sigma, counts in zip(highlights.blob_sigmas_pixels(blobs.grid), histograms):
                highlights.count_values(blobs(spectra, weights, sigma), counts)
        return highlights.weigh_evidence(histograms, blobs.points, blobs.grid, self.order, allowed)

    def classify(
        self, confirmation: Confirmation, cluster: tuple[int, np.ndarray, np.ndarray, highlights.Evidence]
    ) -> Arrays:
        number, rows, frame, evidence = cluster
        blobs = BlobFilter(self.symmetric.grid, self.mask_radius_angstrom)
        batches = split(np.arange(len(rows)), batch_size(blobs.grid))
        if not confirmation.holds:
            evidence = evidence.dismissed(blobs.grid)
        elif confirmation.sites and evidence.found:
            evidence = self.weigh(rows, confirmation.near_sites(blobs.points, frame))

        values, features = np.empty((2, len(rows), len(blobs.points)), np.float32)
        for batch in batches:
            spectra, weights, poses = self.aligned.read(rows[batch])
            values[batch] = features[batch] = blobs(spectra, weights, evidence.sigma_pixels)
            if self.options.no_subtract:
                features[batch] += blobs(self.symmetric.project(poses) * weights, weights, evidence.sigma_pixels)
        if not self.options.no_subtract:
            features = highlights.clustering_features(features, evidence)
        found = balanced_kmeans(features, self.class_count, self.options.rounds, self.options.seed + number)

        sizes = np.bincount(found.labels)
        means = np.stack(
            [class_sums(values, labels, len(sizes)) / np.bincount(labels)[:, None] for labels in found.history], 1
        )
        means = np.pad(means, [(0, 0), (0, self.options.rounds + 1 - len(found.history)), (0, 0)], mode="edge")
        boxes = [
            (
                label,
                box.x,
                box.y,
                box.score,
                box.height,
                min(_BOX_PER_SIGMA * evidence.sigma_pixels, _WIDEST_BOX_PIXELS),
            )
            for label, size in enumerate(sizes)
            for box in highlights.find_highlights(means[label, -1], size, evidence, blobs.points)
        ]
        labelled = ((*self.aligned.read(rows[batch]), found.labels[batch]) for batch in batches)
        return {
            "labels": found.labels,
            "rounds": blobs.as_images(means.astype(np.float16)),
            "boxes": np.array(boxes).reshape(-1, 6),
            **class_averages(labelled, self.class_count, self.symmetric),
        }


def describe_classes(outcome: Arrays, first_number: int, cluster_number: int, size: int) -> list[dict[str, Any]]:
    classes: list[dict[str, Any]] = [
        {"number": first_number + label, "cluster": cluster_number, "size": members, "highlights": []}
        for label, members in enumerate(np.bincount(outcome["labels"]))
    ]
    for label, x, y, score, height, width in outcome["boxes"].round(2):
        box = {
            "x": round(x + size // 2, 2),
            "y": round(y + size // 2, 2),
            "score": score,
            "height": height,
            "width": width,
        }
        classes[int(label)]["highlights"].append(box)
    return classes
