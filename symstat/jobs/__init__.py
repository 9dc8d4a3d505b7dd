"""Whole jobs: particles in, result out, with progress, checkpoints and an executor."""
