"""Released import paths. The code is in `symstat.classes`."""
