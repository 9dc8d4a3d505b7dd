"""Finds the point group of a map, its axes and its centre, from particles whose poses assume none."""
