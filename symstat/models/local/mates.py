"""From correlations to probabilities, when a fraction of the particles carries the feature on exactly one mate."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize


def posteriors(scores: np.ndarray, norms: np.ndarray, scale: float, occupancy: float) -> tuple[np.ndarray, ...]:
    """Per particle: the (N, G) probability of each mate given the feature, the probability of the feature, and the
    log likelihood over that of no feature. The feature is `scale` times the template."""
    logs = np.float32(scale) * scores - np.float32(scale**2 / 2) * norms
    largest = logs.max(axis=1, keepdims=True)
    ratios = np.exp(np.maximum(logs - largest, -60))
    totals = ratios.sum(axis=1, keepdims=True)
    present = np.log(occupancy) + (largest + np.log(totals / scores.shape[1]))[:, 0].astype(float)
    likelihood = np.logaddexp(present, np.log1p(-occupancy))
    return ratios / totals, np.exp(present - likelihood), likelihood


def fit_scale_and_occupancy(scores: np.ndarray, norms: np.ndarray) -> tuple[float, float]:
    """Their joint maximum-likelihood values, from (N, G) correlations and squared norms."""

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        scale, occupancy = parameters
        mates, present, likelihood = posteriors(scores, norms, scale, occupancy)
        by_scale = present @ (mates * (scores - scale * norms)).sum(axis=1) / len(scores)
        by_occupancy = (present.mean() - occupancy) / (occupancy * (1 - occupancy))
        return -likelihood.mean(), -np.array([by_scale, by_occupancy])

    bounds = [(0.05, 20), (0.01, 0.999)]
    found = minimize(loss, [1.0, 0.5], jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-5})
    return float(found.x[0]), float(found.x[1])


def choose_mates(mates: np.ndarray, site_of_mate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (N, G) probabilities: (N,) the likeliest mate of the site's likeliest copy, and that copy's probability."""
    by_site = mates @ np.eye(site_of_mate.max() + 1)[site_of_mate]
    best = by_site.argmax(axis=1)
    return np.where(site_of_mate == best[:, None], mates, -1).argmax(axis=1), by_site.max(axis=1)
