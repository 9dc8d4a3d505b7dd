"""Distances, means and K-means of poses and directions under a point group.

A pose is a 3x3 matrix A with the mates `A @ g`; a direction is a unit vector n with the mates `n @ g`.
"""

from symstat.orientations.checks import METRICS
from symstat.orientations.clustering import Clustering, cluster_directions, cluster_rotations
from symstat.orientations.distances import direction_distance, rotation_distance
from symstat.orientations.means import METHODS, Mean, mean_direction, mean_rotation

__all__ = [
    "METHODS",
    "METRICS",
    "Clustering",
    "Mean",
    "cluster_directions",
    "cluster_rotations",
    "direction_distance",
    "mean_direction",
    "mean_rotation",
    "rotation_distance",
]
