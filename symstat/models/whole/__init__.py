"""One ordered structure of lower symmetry, or a few, over the whole particle."""
