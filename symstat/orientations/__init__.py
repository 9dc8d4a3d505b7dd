"""Distances, means and K-means of poses and directions under a point group.

A pose is a 3x3 matrix A with the mates `A @ g`; a direction is a unit vector n with the mates `n @ g`.
"""

from symstat.orientations.clustering import Clustering, cluster_directions, cluster_rotations
from symstat.orientations.distances import direction_distance, rotation_distance

__all__ = ["Clustering", "cluster_directions", "cluster_rotations", "direction_distance", "rotation_distance"]
