"""STAR, cryoSPARC and image files, to and from one particle table."""

from symstat.io.angles import euler_degrees_to_poses, poses_to_euler_degrees
from symstat.io.arrays import new_particles
from symstat.io.cryosparc import symbol_for_source
from symstat.io.limits import MAX_BOX, MAX_ROWS, MIN_BOX
from symstat.io.maps import read_map, write_map, write_stack
from symstat.io.particles import Particles
from symstat.io.reading import read_particles
from symstat.io.stacks import ImageStacks, require_images
from symstat.io.writing import write_particles

__all__ = [
    "MAX_BOX",
    "MAX_ROWS",
    "MIN_BOX",
    "ImageStacks",
    "Particles",
    "euler_degrees_to_poses",
    "new_particles",
    "poses_to_euler_degrees",
    "read_map",
    "read_particles",
    "require_images",
    "symbol_for_source",
    "write_map",
    "write_particles",
    "write_stack",
]
