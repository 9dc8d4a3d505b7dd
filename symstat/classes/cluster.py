"""Evidence, balanced K-means and class averages within one orientation cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symstat.batches import batch_size, split
from symstat.classes import highlights
from symstat.classes.averages import Averages, class_averages
from symstat.classes.kmeans import balanced_kmeans, class_sums
from symstat.imaging.averaging import BlobFilter
from symstat.imaging.projection import Projector
from symstat.imaging.spectra import Aligned, Reader

_BOX_PER_SIGMA, _WIDEST_BOX_PIXELS = 7, 23.8


@dataclass(frozen=True)
class Cluster:
    """Its rows and their evidence. Boxes need the evidence to be `confirmed`, and lie where `allowed` says."""

    number: int
    rows: np.ndarray
    evidence: highlights.Evidence
    confirmed: bool
    allowed: np.ndarray | None = None


@dataclass(frozen=True)
class ClusterClasses:
    """(N,) labels from 0; (K, rounds + 1, S, S) filtered class means, round by round; and each class's highlights."""

    labels: np.ndarray
    rounds: np.ndarray
    highlights: list[list[highlights.Highlight]]
    box_pixels: float
    images: Averages


@dataclass(frozen=True)
class Classifier:
    """Without `subtract`, K-means sees the images themselves and not their residuals."""

    aligned: Reader[Aligned]
    symmetric: Projector
    mask_radius_angstrom: float
    class_count: int
    order: int
    rounds: int
    subtract: bool
    seed: int

    @property
    def blobs(self) -> BlobFilter:
        return BlobFilter(self.symmetric.grid, self.mask_radius_angstrom)

    def weigh(self, rows: np.ndarray, allowed: np.ndarray | None = None) -> highlights.Evidence:
        """Of a cluster's rows. `allowed` is (2, P): where among `blobs.points` added and missing density may lie."""
        blobs = self.blobs
        histograms = highlights.empty_histograms(len(blobs.points))
        for batch in split(rows, batch_size(blobs.grid.size)):
            spectra, weights, _ = self.aligned.read(batch)
            for sigma, counts in zip(highlights.blob_sigmas_pixels(blobs.grid), histograms):
                highlights.count_values(blobs(spectra, weights, sigma), counts)
        return highlights.weigh_evidence(histograms, blobs.points, blobs.grid, self.order, allowed)

    def classify(self, cluster: Cluster) -> ClusterClasses:
        rows, evidence, blobs = cluster.rows, cluster.evidence, self.blobs
        batches = split(np.arange(len(rows)), batch_size(blobs.grid.size))
        if not cluster.confirmed:
            evidence = evidence.dismissed(blobs.grid)
        elif cluster.allowed is not None and evidence.found:
            evidence = self.weigh(rows, cluster.allowed)

        values, features = np.empty((2, len(rows), len(blobs.points)), np.float32)
        for batch in batches:
            spectra, weights, poses = self.aligned.read(rows[batch])
            values[batch] = features[batch] = blobs(spectra, weights, evidence.sigma_pixels)
            if not self.subtract:
                features[batch] += blobs(self.symmetric.project(poses) * weights, weights, evidence.sigma_pixels)
        if self.subtract:
            features = highlights.clustering_features(features, evidence)
        found = balanced_kmeans(features, self.class_count, self.rounds, self.seed + cluster.number)

        sizes = np.bincount(found.labels)
        means = np.stack(
            [class_sums(values, labels, len(sizes)) / np.bincount(labels)[:, None] for labels in found.history], 1
        )
        means = np.pad(means, [(0, 0), (0, self.rounds + 1 - len(found.history)), (0, 0)], mode="edge")
        return ClusterClasses(
            found.labels,
            blobs.as_images(means.astype(np.float16)),
            [highlights.find_highlights(mean[-1], size, evidence, blobs.points) for mean, size in zip(means, sizes)],
            min(_BOX_PER_SIGMA * evidence.sigma_pixels, _WIDEST_BOX_PIXELS),
            class_averages(
                ((self.aligned.read(rows[batch]), found.labels[batch]) for batch in batches),
                self.class_count,
                self.symmetric,
            ),
        )
