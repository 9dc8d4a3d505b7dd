"""The quick set for `scipion test`."""
