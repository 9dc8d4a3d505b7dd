from symstat.classes.assignment import balanced_assignment

__all__ = ["balanced_assignment"]
