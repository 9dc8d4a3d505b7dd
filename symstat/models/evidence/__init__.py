"""How well each map matches each image at each symmetry copy: all that a prior needs to know of the images."""
