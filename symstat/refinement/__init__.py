"""Gold-standard refinement of poses and mates, and what makes its map ready to publish. It works on arrays."""
