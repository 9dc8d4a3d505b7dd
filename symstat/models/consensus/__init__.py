"""What every image has in common: the symmetric map, the noise, and small errors of contrast and pose."""
