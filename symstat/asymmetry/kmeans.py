from symstat.classes.kmeans import BalancedClasses, balanced_kmeans

__all__ = ["BalancedClasses", "balanced_kmeans"]
