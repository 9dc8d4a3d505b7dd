"""Subunits that each have a state of their own."""
